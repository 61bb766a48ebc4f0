//! The same device in a fleet with trustees, by message through an MQTT broker. It needs no flash, and
//! holds one packet of a message at a time.
#![no_std]
#![no_main]

use core::convert::Infallible;

use defmt::{Format, expect, info, unwrap, warn};
use embassy_executor::Spawner;
use embassy_net::tcp::{self, TcpSocket};
use embassy_net::{Config, Ipv4Address, Ipv4Cidr, Runner, StackResources, StaticConfigV4};
use embassy_time::{Duration, Timer, WithTimeout};
use embedded_io_async::{ErrorType, Read, Write};
use heapless::{String, format};
use minimq::{Buffers, ConfigBuilder, Connection, Publication, Session, TopicFilter};
use rand_core::{CryptoRng, Rng};
use ringsum_board::{self as board, Board, Ethernet, Led};
use ringsum_client::message::{self, Event, Messenger, Wants, buffer_len};
use ringsum_client::mqtt::{self, Action, Carrier};
use ringsum_client::tensors::{Metric, Tensors};
use ringsum_client::trustee::{Client, Credential, workspace_words};
use ringsum_client::{Settings, driver};
use ringsum_digits::{ACCURACY, Learner, Weights};
use ringsum_firmware::{App, report, samples};
use static_cell::StaticCell;

/// Addresses on QEMU's own network.
const ADDRESS: Ipv4Address = Ipv4Address::new(10, 0, 2, 15);
const BROKER: (Ipv4Address, u16) = (Ipv4Address::new(10, 0, 2, 100), 1883);
const PREFIX: &str = "ringsum";
/// The longest payload, and room for it with its topic and MQTT's header.
const PACKET: usize = 512;
const MQTT_BUFFER: usize = PACKET + 128;
/// How long the broker may take to accept a connection, or a packet.
const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_secs(1);

#[embassy_executor::main]
async fn main(spawner: Spawner) {
    static RESOURCES: StaticCell<StackResources<1>> = StaticCell::new();

    let Board { ethernet, mut entropy, led, .. } = Board::take();
    let address = Ipv4Cidr::new(ADDRESS, 24);
    let config = StaticConfigV4 { address, gateway: None, dns_servers: Default::default() };
    let (config, resources) = (Config::ipv4_static(config), RESOURCES.init(StackResources::new()));
    let (stack, runner) = embassy_net::new(ethernet, config, resources, entropy.next_u64());
    spawner.spawn(unwrap!(network(runner).ok()));
    let (mut received, mut sent) = ([0; 1500], [0; 1500]);
    let mut socket = TcpSocket::new(stack, &mut received, &mut sent);

    let credential = Credential::parse(&board::credential()[..Credential::LEN]);
    let credential = expect!(credential, "provision a credential");
    let names = Names::of(&credential);
    let (mut incoming, mut outgoing) = ([0; MQTT_BUFFER], [0; MQTT_BUFFER]);
    let config = ConfigBuilder::new(Buffers::new(&mut incoming, &mut outgoing));
    let mut session = Session::new(unwrap!(config.client_id(&names.device).ok()));

    let mut workspace = [0; workspace_words(board::MAX_DEGREE, board::MAX_LIMBS)];
    let (mut weights, mut copy) = (Weights::ZERO, [0; board::MODEL_COPY]);
    let (mut tensors, mut metrics) = ([weights.tensor()], [Metric::new(ACCURACY)]);
    let app = Tensors::new(&mut tensors, Learner::new(samples()));
    let app = app.with_copy(&mut copy).with_metrics(&mut metrics);
    let client = Client::new(credential, &mut workspace[..], app, Settings::default());
    let mut wants = Wants::default();
    wants.result = true;
    let (mut records, mut packet) = ([0; buffer_len(board::FRAME)], [0; PACKET]);
    let mut device = Device {
        messenger: Messenger::new(client, wants, &mut records),
        carrier: Carrier::new(&mut packet, mqtt::Settings::default(), entropy.next_u32()),
        entropy,
        led,
    };

    loop {
        let Err(error) = device.connect_and_run(&mut socket, &mut session, &names).await;
        warn!("{}; trying again", error);
        device.carrier.reset();
        device.messenger.restart();
        socket.abort();
        Timer::after(PAUSE).await;
    }
}

#[embassy_executor::task]
async fn network(mut runner: Runner<'static, Ethernet>) -> ! {
    runner.run().await
}

/// Why an exchange was given up.
#[derive(Format)]
enum Error {
    Broker,
    Bridge(mqtt::Error),
    Message(message::Error),
}

/// The device's name at the broker, which is the start of its public key, and its topics.
struct Names {
    device: String<16>,
    up: String<64>,
    down: String<64>,
}

impl Names {
    fn of(credential: &Credential) -> Self {
        let key = credential.channel().public_key();
        let start = u64::from_be_bytes(*unwrap!(key.first_chunk()));
        Self {
            device: unwrap!(format!("{:016x}", start).ok()),
            up: unwrap!(format!("{}/up/{:016x}", PREFIX, start).ok()),
            down: unwrap!(format!("{}/down/{:016x}", PREFIX, start).ok()),
        }
    }
}

struct Device<'a, R> {
    messenger: Messenger<'a, &'a mut [u32], App<'a>>,
    carrier: Carrier<'a>,
    entropy: R,
    led: Led,
}

impl<R: CryptoRng> Device<'_, R> {
    async fn connect_and_run(
        &mut self,
        socket: &mut TcpSocket<'_>,
        session: &mut Session<'_>,
        names: &Names,
    ) -> Result<Infallible, Error> {
        in_time(socket.connect(BROKER)).await?;
        let mut connection = in_time(session.connect(Stream(socket))).await?;
        // The broker takes this before anything that is published later.
        in_time(connection.subscribe(&[TopicFilter::new(&names.down)], &[])).await?;
        info!("connected to the broker");
        let mut broker = Broker { connection, topic: &names.up };
        loop {
            self.advance(&mut broker).await?;
        }
    }

    async fn advance(&mut self, broker: &mut Broker<'_, '_, impl minimq::Io>) -> Result<(), Error> {
        let Self { messenger, carrier, entropy, led } = self;
        match messenger.advance(entropy).map_err(Error::Message)? {
            Event::Upload { offset, bytes } => {
                let mut taken = 0;
                while taken < bytes.len() {
                    taken += carrier.write(offset + taken, &bytes[taken..]);
                    broker.drive(carrier).await?;
                }
            }
            Event::Request(request) => carrier.request(request),
            Event::Read => {
                broker.drive(carrier).await?;
                match carrier.answer() {
                    // The answer was cut short, or the carrier wants the upload again.
                    [] => messenger.restart(),
                    piece => carrier.consume(messenger.feed(piece)),
                }
            }
            Event::Sleep { ms } => drop(broker.receive(ms, |_| false).await?),
            Event::Uploaded { round } => {
                report(Ok(driver::Event::Uploaded { round }), messenger.app(), led);
            }
            Event::Done { round, outcome } => {
                report(Ok(driver::Event::Done { round, outcome }), messenger.app(), led);
            }
            _ => {}
        }
        Ok(())
    }
}

struct Broker<'a, 'buffers, S> {
    connection: Connection<'a, 'buffers, S>,
    topic: &'a str,
}

impl<S: minimq::Io> Broker<'_, '_, S> {
    /// Does as the carrier says, until it needs the messenger.
    async fn drive(&mut self, carrier: &mut Carrier<'_>) -> Result<(), Error> {
        loop {
            match carrier.poll().map_err(Error::Bridge)? {
                Action::Publish(payload) => {
                    in_time(self.connection.publish(Publication::bytes(self.topic, payload)))
                        .await?;
                }
                Action::Receive { ms } => {
                    if !self.receive(ms, |payload| carrier.receive(payload)).await? {
                        carrier.time_out();
                    }
                }
                Action::Ready | Action::Rewind => return Ok(()),
            }
        }
    }

    /// Keeps the connection alive until a payload is taken, or for `ms`. Says whether one was.
    async fn receive(
        &mut self,
        ms: u32,
        mut take: impl FnMut(&[u8]) -> bool,
    ) -> Result<bool, Error> {
        let taking = async {
            while !take(self.connection.recv().await.map_err(|_| Error::Broker)?.payload()) {}
            Ok(true)
        };
        taking.with_timeout(Duration::from_millis(ms.into())).await.unwrap_or(Ok(false))
    }
}

async fn in_time<T, E>(work: impl Future<Output = Result<T, E>>) -> Result<T, Error> {
    work.with_timeout(PATIENCE).await.ok().and_then(Result::ok).ok_or(Error::Broker)
}

/// A socket whose `flush` does not wait for an acknowledgement, which would cost each packet a round
/// trip. The stack sends by itself.
struct Stream<'a, 'buffers>(&'a mut TcpSocket<'buffers>);

impl ErrorType for Stream<'_, '_> {
    type Error = tcp::Error;
}

impl Read for Stream<'_, '_> {
    async fn read(&mut self, out: &mut [u8]) -> Result<usize, tcp::Error> {
        self.0.read(out).await
    }
}

impl Write for Stream<'_, '_> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, tcp::Error> {
        self.0.write(bytes).await
    }

    async fn flush(&mut self) -> Result<(), tcp::Error> {
        Ok(())
    }
}
