//! A server that has no ports, and real clients that call it.

use std::{sync::Arc, time::Duration};

use ringsum_aggregator::Phase;
use ringsum_client::{
    Announcement, Application, Client, MemoryFlash, Settings, Step,
    internals::wire::{Ask, HEADER, Request},
};
use ringsum_operator::{DeadlineSeconds, RoundRequest, RoundStatus, options::Policy};
use ringsum_service::retry;
use ringsum_tensors::files::{Dtype, Layout, TensorInfo};
use tempfile::TempDir;
use tokio::task::JoinHandle;

use super::fake_clock::FakeClock;
use crate::{
    admin::Admin,
    backends::{Setup, Storage},
    base::{Context, Limits, Refusal, blocking},
    net::FrameHandler,
    rounds::{RoundManager, driver},
    storage::Directory,
};

const VALUES: usize = 4;
const FRAME: usize = 1024;
/// A deadline that no test reaches.
pub const FAR_OFF: f64 = 30.0 * 86_400.0;

pub fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Fails a test that would otherwise wait for ever, as on a clock that nobody moves.
pub async fn eventually<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(seconds(120), future).await.expect("it never happened")
}

/// A strict round that sums four integers, with `deadline` seconds for each phase.
pub fn request(deadline: f64) -> RoundRequest {
    let tensor = TensorInfo { name: String::new(), dtype: Dtype::I32, shape: vec![VALUES] };
    let mut request = RoundRequest::new(Layout::new(vec![tensor]).unwrap());
    request.options.policy = Some(Policy::Strict);
    request.options.sum = true;
    request.deadlines = DeadlineSeconds::each(deadline);
    request
}

/// A frame that belongs to no round.
pub fn frame(ask: Ask) -> Vec<u8> {
    let mut frame = vec![0; 2 * HEADER];
    let len = Request { round: 0, frame: FRAME as u16, ask }.emit(&mut frame);
    frame.truncate(len);
    frame
}

pub struct TestServer {
    pub manager: Arc<RoundManager>,
    pub admin: Admin,
    pub frames: FrameHandler,
    drivers: JoinHandle<()>,
    machine: Machine,
}

/// What outlives a server.
pub struct Machine {
    state: TempDir,
    storage: Storage,
    clock: Arc<FakeClock>,
}

impl Machine {
    pub async fn start(self) -> TestServer {
        let context = Context::new(Limits::default(), self.clock.clone());
        let state = self.state.path().to_owned();
        let storage = self.storage.clone();
        let opened = blocking(move || {
            // The last server's threads may still be letting go.
            let schedule = retry::every(Duration::from_millis(1), seconds(120));
            let directory = Arc::new(retry::poll(schedule, || Directory::lock(&state))?.unwrap());
            let setup = Setup { context, directory: directory.clone(), trustees: Vec::new() };
            Ok((setup.open(storage)?, directory))
        });
        let (manager, directory) = opened.await.unwrap();
        TestServer {
            admin: Admin { manager: manager.clone(), directory },
            frames: FrameHandler::new(manager.clone()),
            drivers: tokio::spawn(driver::run(manager.clone())),
            manager,
            machine: self,
        }
    }
}

impl TestServer {
    pub async fn start(storage: Storage, clock: &Arc<FakeClock>) -> Self {
        Machine { state: tempfile::tempdir().unwrap(), storage, clock: clock.clone() }.start().await
    }

    /// Stops it. Stopping commits nothing, so storage is left as a crash would leave it.
    pub async fn stop(self) -> Machine {
        self.manager.context.shutdown.request();
        self.drivers.await.unwrap();
        self.machine
    }

    /// Enrolls clients named `c1`, `c2`, …
    pub async fn enroll(&self, count: u64) -> Vec<TestClient> {
        let names: Vec<_> = (1..=count).map(|id| format!("c{id}")).collect();
        self.admin.issue(&names).await.unwrap();
        (1..=count).map(TestClient::new).collect()
    }

    pub async fn open(&self, deadline: f64) {
        self.admin.open(request(deadline), Vec::new()).await.unwrap();
    }

    /// The newest round, as the HTTP API would give it.
    pub async fn status(&self) -> RoundStatus {
        self.manager.backend.refresh().await.unwrap();
        self.admin.status(self.manager.table.newest()).await.unwrap()
    }

    /// Waits until the newest round has left `phase`.
    pub async fn leaves(&self, phase: Phase) {
        eventually(self.manager.table.latest().unwrap().phase_left(phase)).await;
    }

    /// Has the clients work until the round is at its sum, and gives that.
    pub async fn finish(&self, clients: &mut [TestClient]) -> Vec<i128> {
        let work = async {
            while self.status().await.phase < Phase::Sum {
                for client in &mut *clients {
                    client.work(self).await.unwrap();
                }
            }
        };
        eventually(work).await;
        self.sums().await
    }

    /// Waits for the newest round's sums.
    pub async fn sums(&self) -> Vec<i128> {
        let round = self.manager.table.newest();
        self.machine.clock.run_until(self.admin.wait(round)).await.unwrap();
        self.admin.sums(round).await.unwrap().1
    }
}

/// An update in which each client has a decimal digit of its own, so a sum shows who counted how often.
struct Digit(u64);

impl Application for Digit {
    fn accept(&mut self, _: &Announcement) -> bool {
        true
    }

    fn values(&self, _start: usize, out: &mut [i32]) {
        out.fill(10_i32.pow(self.0 as u32 - 1));
    }
}

/// The sums that have these digits.
pub fn digits(digits: i128) -> Vec<i128> {
    vec![digits; VALUES]
}

pub struct TestClient {
    id: u64,
    client: Client<MemoryFlash, Vec<u32>, Digit>,
}

impl TestClient {
    fn new(id: u64) -> Self {
        let workspace = vec![0; ringsum_client::workspace_words(2048, 2)];
        let client = Client::new(MemoryFlash::new(2), workspace, Digit(id), Settings::default());
        Self { id, client: client.unwrap() }
    }

    /// As on a new connection, sends frames until it must wait.
    pub async fn work(&mut self, server: &TestServer) -> Result<(), Refusal> {
        server.manager.backend.refresh().await?;
        let mut request = [0; FRAME];
        let mut reply = None::<Vec<u8>>;
        loop {
            let step = self.client.step(reply.as_deref(), &mut request, &mut rand::rng()).unwrap();
            let Step::Send(len) = step else { return Ok(()) };
            reply =
                Some(server.frames.answer(self.id, request[..len].to_vec(), false).await?.frame);
        }
    }
}
