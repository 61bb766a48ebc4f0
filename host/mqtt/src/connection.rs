//! One connection to a broker, with one subscription.
//!
//! It speaks MQTT 5, in which a broker can be told to keep back what is too long, and what is retained.
//! Anyone at the broker could otherwise break every connection with one message.

use std::time::Duration;

use ringsum_client::mqtt::MAX_PACKET;
use rumqttc::NetworkOptions;
use rumqttc::v5::mqttbytes::QoS;
use rumqttc::v5::mqttbytes::v5::{Filter, Packet, RetainForwardRule, SubscribeReasonCode};
use rumqttc::v5::{AsyncClient, ConnectionError, Event, EventLoop, MqttOptions};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::address::{Address, Way, device_of};

/// The packets that may wait to be read. Later ones are dropped, and their senders repeat them.
const INCOMING: usize = 4096;
/// The packets that may wait to be written.
const OUTGOING: usize = 64;
/// Room for a topic and for MQTT's own header.
const ENVELOPE: usize = 512;
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// The time to connect and subscribe, or to take a packet.
const PATIENCE: Duration = Duration::from_secs(20);

/// Why a connection could not be made, or has ended.
#[derive(Debug, thiserror::Error)]
pub enum BrokerError {
    /// It would not have this client.
    #[error("the broker refused the connection ({0}); are the user and the password right?")]
    Refused(String),
    /// It would not have the subscription.
    #[error("the broker refused the subscription to {0}")]
    Forbidden(String),
    /// The network or the broker failed.
    #[error("no connection to the broker: {0}")]
    Lost(String),
}

impl From<ConnectionError> for BrokerError {
    fn from(error: ConnectionError) -> Self {
        match error {
            ConnectionError::ConnectionRefused(code) => Self::Refused(format!("{code:?}")),
            ConnectionError::Io(error) => Self::Lost(error.to_string()),
            error => Self::Lost(error.to_string()),
        }
    }
}

/// A packet from the broker.
pub struct Delivery {
    /// The device that it is from, or for.
    pub device: String,
    /// Its bytes.
    pub payload: Vec<u8>,
}

/// A connection. After an error it is of no more use.
pub struct Connection {
    address: Address,
    client: AsyncClient,
    incoming: mpsc::Receiver<Delivery>,
    /// The one task that does its I/O, and ends with it.
    task: JoinSet<BrokerError>,
}

impl Connection {
    /// Connects under this client identifier, and subscribes to the packets that go one `way`: those of
    /// one device, or of all.
    pub async fn open(
        address: &Address,
        identifier: &str,
        way: Way,
        device: Option<&str>,
    ) -> Result<Self, BrokerError> {
        let mut options = MqttOptions::new(identifier, &address.host, address.port);
        let mut network = NetworkOptions::new();
        network.set_tcp_nodelay(true);
        options
            .set_network_options(network)
            .set_connection_timeout(PATIENCE.as_secs())
            .set_keep_alive(KEEP_ALIVE)
            .set_max_packet_size(Some((MAX_PACKET + ENVELOPE) as u32));
        if let Some(user) = &address.user {
            options.set_credentials(user, address.password.as_deref().unwrap_or_default());
        }
        let (client, mut events) = AsyncClient::new(options, OUTGOING);
        let topic = address.topic(way, device.unwrap_or("+"));
        let subscribed = timeout(PATIENCE, subscribe(&client, &mut events, topic)).await;
        subscribed.map_err(|_| BrokerError::Lost("it does not answer".into()))??;

        let (deliveries, incoming) = mpsc::channel(INCOMING);
        let mut task = JoinSet::new();
        task.spawn(carry(events, deliveries));
        Ok(Self { address: address.clone(), client, incoming, task })
    }

    /// Publishes a packet. If the connection has ended, [`Self::receive`] says why.
    pub async fn publish(
        &self,
        way: Way,
        device: &str,
        payload: Vec<u8>,
    ) -> Result<(), BrokerError> {
        let topic = self.address.topic(way, device);
        let queued = timeout(PATIENCE, self.client.publish(topic, QoS::AtMostOnce, false, payload));
        queued.await.map(drop).map_err(|_| BrokerError::Lost("it takes no more packets".into()))
    }

    /// The next packet. Nothing is lost if this is cancelled.
    pub async fn receive(&mut self) -> Result<Delivery, BrokerError> {
        match self.incoming.recv().await {
            Some(delivery) => Ok(delivery),
            None => Err(match self.task.join_next().await {
                Some(Ok(error)) => error,
                _ => BrokerError::Lost("it has ended".into()),
            }),
        }
    }
}

async fn subscribe(
    client: &AsyncClient,
    events: &mut EventLoop,
    topic: String,
) -> Result<(), BrokerError> {
    let mut filter = Filter::new(&topic, QoS::AtMostOnce);
    filter.retain_forward_rule = RetainForwardRule::Never;
    client.try_subscribe_many([filter]).map_err(|error| BrokerError::Lost(error.to_string()))?;
    loop {
        if let Event::Incoming(Packet::SubAck(ack)) = events.poll().await? {
            return match ack.return_codes[..] {
                [SubscribeReasonCode::Success(_)] => Ok(()),
                _ => Err(BrokerError::Forbidden(topic)),
            };
        }
    }
}

async fn carry(mut events: EventLoop, deliveries: mpsc::Sender<Delivery>) -> BrokerError {
    loop {
        match events.poll().await {
            Ok(Event::Incoming(Packet::Publish(publish))) => {
                let Some(device) = device_of(&publish.topic) else { continue };
                let payload = publish.payload.to_vec();
                deliveries.try_send(Delivery { device: device.into(), payload }).ok();
            }
            Ok(_) => {}
            Err(error) => return error.into(),
        }
    }
}
