//! An aggregator, a clock, and two hosts that keep the device under test company.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use ringsum_aggregator::{Deadlines, MemoryStaging, Options, Plan, Round, Spec};
use ringsum_client::credential::Credential;
use ringsum_client::embedded_storage::nor_flash::NorFlash;
use ringsum_client::internals::wire::{Ask, Reply, Request, Say};
use ringsum_client::{Client, Ending, Error, MemoryFlash, Policy, Settings, Step, workspace_words};
use ringsum_tests::{MockFlash, SHAPES, Update};

pub const AGGREGATOR_SECRET: [u8; 32] = [7; 32];
pub const VALUES: usize = 200;

pub type Shared = Rc<RefCell<World>>;
pub type Member<F> = Client<F, Vec<u32>, Update>;

pub struct World {
    pub now: Duration,
    /// The answer to `When` between rounds; `None` for an aggregator of version 1.
    pub sleep_ms: Option<u32>,
    /// The chance that the network spoils a transfer.
    pub fault: f64,
    pub is_down: bool,
    /// Whether the aggregator offers windows on TCP, as released ones do not.
    pub offers_windows: bool,
    pub round_trips: usize,
    pub rng: ChaCha8Rng,
    /// What the device has sent and received.
    pub bytes: usize,
    pub connections: usize,
    /// How often a delay has ended.
    pub wakes: usize,
    /// Each frame of the device's, with what its `flash` held just then.
    pub frames: Vec<(Vec<u8>, Vec<u8>)>,
    pub flash: MockFlash,
    /// The id of the device that is talking.
    pub device: u64,
    pub round: Option<(Round, MemoryStaging)>,
    hosts: [Member<MemoryFlash>; 2],
}

pub fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub fn credential() -> Credential {
    Credential::new([3; 32], Credential::new(AGGREGATOR_SECRET, [0; 32]).public_key())
}

pub fn workspace() -> Vec<u32> {
    vec![0; workspace_words(2048, 2)]
}

/// The update of the device, which is member 0, or of a host.
pub fn update(member: i128) -> Update {
    let values = (0..VALUES as i128).map(|index| (member + 1) * index - 100).collect();
    Update { values, weight: 1, ..Update::default() }
}

pub fn member<F: NorFlash>(index: i128, flash: F) -> Result<Member<F>, Error> {
    Client::new(flash, workspace(), update(index), Settings::default())
}

/// The sums of all three updates.
pub fn sums() -> (u64, Vec<i128>) {
    (3, (0..VALUES as i128).map(|index| 6 * index - 300).collect())
}

impl World {
    pub fn new(seed: u64) -> Shared {
        Rc::new(RefCell::new(Self {
            now: Duration::ZERO,
            sleep_ms: Some(1000),
            fault: 0.0,
            is_down: false,
            offers_windows: true,
            round_trips: 0,
            rng: rng(seed),
            bytes: 0,
            connections: 0,
            wakes: 0,
            frames: Vec::new(),
            flash: MockFlash::erased(3, seed),
            device: 0,
            round: None,
            hosts: [1, 2].map(|index| member(index, MemoryFlash::new(2)).unwrap()),
        }))
    }

    /// Opens a round of three whose deadlines never pass, since nothing here ticks it.
    pub fn open(&mut self, number: u64) {
        let mut spec = Spec::new(number, Plan::new(&Options::new(3, VALUES)).unwrap(), SHAPES);
        spec.deadlines = Deadlines::each(Duration::from_secs(400));
        let staging = MemoryStaging::default();
        self.round = Some((Round::open(spec, [1; 32], self.now, &staging).unwrap(), staging));
    }

    /// Lets time pass, in which the hosts do what they can.
    pub fn pass(&mut self, time: Duration) {
        (self.now, self.wakes) = (self.now + time, self.wakes + 1);
        let Some((round, staging)) = self.round.as_mut().filter(|_| time.as_millis() > 1) else {
            return;
        };
        if round.plan().policy() == Policy::Trustee {
            return;
        }
        let (mut request, mut reply) = ([0; 1024], Vec::new());
        for (id, host) in (1..).zip(&mut self.hosts) {
            let mut rng = rng(id + 10 * round.spec().number);
            let mut step = host.step(None, &mut request, &mut rng).unwrap();
            while let Step::Send(len) = step {
                round.handle(id, &request[..len], self.now, staging, &mut reply).unwrap();
                step = host.step(Some(&reply), &mut request, &mut rng).unwrap();
            }
        }
        if let Some(tally) = round.tally() {
            round.tallied(tally.run(staging, 1).unwrap(), self.now);
        }
    }

    /// Answers a frame of the device's.
    pub fn answer(&mut self, frame: &[u8]) -> Vec<u8> {
        self.frames.push((frame.to_vec(), self.flash.dump()));
        let mut reply = vec![0; 32];
        let say = match (Request::parse(frame).unwrap().ask, &mut self.round, self.sleep_ms) {
            (Ask::When, _, None) => Say::Ended(Ending::UnknownRound),
            (Ask::When, round, Some(ms)) => {
                let soon = round.as_ref().and_then(|(round, _)| round.return_in(self.device));
                Say::Later { ms: soon.map_or(ms, |soon| soon.as_millis() as u32) }
            }
            (_, None, _) => Say::Wait,
            (_, Some((round, staging)), _) => {
                round.handle(self.device, frame, self.now, staging, &mut reply).unwrap();
                return reply;
            }
        };
        let len = Reply { round: 0, say }.emit(&mut reply);
        reply[..len].to_vec()
    }
}
