//! Stands between the devices' prefix and the bridge's, and spoils an exchange by a script.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use rig::mqtt::{Bridge, Broker, PREFIX};
use ringsum_client::mqtt::packet::{Body, Packet};
use ringsum_mqtt::{Address, BrokerError, Connection, Delivery, Way};
use tokio::sync::oneshot;

/// The bridge's prefix.
const BEHIND: &str = "behind";

/// What happens at a packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Lost,
    Repeated,
    /// It comes after the next one that goes its way.
    Late,
    /// The bridge is killed and started again, and then the packet goes on.
    BridgeRestarts,
    /// The broker is killed and started again.
    BrokerRestarts,
}

/// Which packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum At {
    Upload(u32),
    Request,
    Answer(u32),
}

/// Each fault befalls the first such packet after the fault before.
pub type Script = VecDeque<(At, Fault)>;

/// A broker and a bridge with a meddler between them.
pub struct Meddler {
    script: Arc<Mutex<Script>>,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Meddler {
    pub fn start(broker: Broker, server: &str) -> Result<Self> {
        let bridge = Bridge::start(&broker.url(BEHIND), server)?;
        let (near, far) =
            (Address::parse(&broker.url(PREFIX))?, Address::parse(&broker.url(BEHIND))?);
        let (script, (stop, stopped)) = (Arc::<Mutex<Script>>::default(), oneshot::channel());
        let mut site = Site { broker, bridge, near, far, script: script.clone() };
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let thread = thread::spawn(move || {
            runtime.block_on(async {
                tokio::select! { () = site.run() => {}, _ = stopped => {} }
            });
        });
        Ok(Self { script, stop: Some(stop), thread: Some(thread) })
    }

    pub fn plan(&self, faults: &[(At, Fault)]) {
        self.script.lock().unwrap().extend(faults);
    }

    /// The faults whose packet has not come.
    pub fn faults_left(&self) -> Script {
        self.script.lock().unwrap().clone()
    }
}

impl Drop for Meddler {
    /// The thread owns the broker and the bridge, which must not outlive the test.
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(JoinHandle::join);
    }
}

struct Site {
    broker: Broker,
    bridge: Bridge,
    near: Address,
    far: Address,
    script: Arc<Mutex<Script>>,
}

impl Site {
    async fn run(&mut self) {
        loop {
            self.carry().await.ok();
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Carries packets until the broker is gone.
    async fn carry(&mut self) -> Result<(), BrokerError> {
        let mut far = Connection::open(&self.far, "far", Way::Down, None).await?;
        let mut near = Connection::open(&self.near, "near", Way::Up, None).await?;
        let mut late = None;
        loop {
            let (way, Delivery { device, payload }) = tokio::select! {
                delivery = near.receive() => (Way::Up, delivery?),
                delivery = far.receive() => (Way::Down, delivery?),
            };
            let onward = if way == Way::Up { &far } else { &near };
            match self.fault(&payload) {
                None => {}
                Some(Fault::Lost) => continue,
                Some(Fault::Repeated) => onward.publish(way, &device, payload.clone()).await?,
                Some(Fault::Late) => {
                    late = Some((way, device, payload));
                    continue;
                }
                Some(Fault::BridgeRestarts) => self.bridge.restart().unwrap(),
                Some(Fault::BrokerRestarts) => self.broker.restart().unwrap(),
            }
            onward.publish(way, &device, payload).await?;
            if let Some((_, device, payload)) = late.take_if(|(its_way, ..)| *its_way == way) {
                onward.publish(way, &device, payload).await?;
            }
        }
    }

    fn fault(&self, payload: &[u8]) -> Option<Fault> {
        let here = match Packet::parse(payload)?.body {
            Body::Upload { index, .. } => At::Upload(index),
            Body::Request { .. } => At::Request,
            Body::Answer { index, .. } => At::Answer(index),
            _ => return None,
        };
        let due = self.script.lock().unwrap().pop_front_if(|(at, _)| *at == here);
        due.map(|(_, fault)| fault)
    }
}

/// Scripts for one round each, of a device whose invitation and upload have three pieces or more.
pub const TRIALS: [&[(At, Fault)]; 3] = [
    &[
        (At::Answer(1), Fault::Lost),
        (At::Answer(1), Fault::Repeated),
        (At::Upload(0), Fault::Late),
        (At::Upload(1), Fault::Lost),
        (At::Upload(2), Fault::Repeated),
        (At::Request, Fault::Repeated),
        (At::Upload(1), Fault::Repeated),
        (At::Request, Fault::Lost),
    ],
    &[
        (At::Answer(1), Fault::Lost),
        (At::Answer(2), Fault::BridgeRestarts),
        (At::Answer(1), Fault::Late),
        (At::Upload(2), Fault::BridgeRestarts),
    ],
    &[(At::Answer(1), Fault::BrokerRestarts), (At::Upload(2), Fault::BrokerRestarts)],
];
