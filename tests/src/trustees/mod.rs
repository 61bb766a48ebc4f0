//! A fleet with trustees: devices that sleep, the real trustees on a mock disk, and the real aggregator.

mod keeper;
mod sleeper;

pub use keeper::Keeper;
pub use sleeper::{DEAD, Learner, Sleeper, Upload};

use crate::{SHAPES, Server};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use ringsum_aggregator::{Abort, Options, Phase, Plan, Policy, Spec};
use ringsum_client::{Outcome, Progress};

/// The default options of a trustee round, changed.
pub fn options(clients: u32, values: usize, change: impl FnOnce(&mut Options)) -> Options {
    crate::options(clients, values, |options| {
        options.policy = Policy::Trustee;
        change(options);
    })
}

/// Devices, whose index is their id, their trustees, and the server of their latest round.
pub struct Fleet {
    /// The devices. Those with an odd index use ML-KEM.
    pub devices: Vec<Sleeper>,
    /// The trustees, in the order of their keys. Each lists every device.
    pub keepers: Vec<Keeper>,
    /// The server.
    pub server: Server,
    /// The source of values and seeds.
    pub rng: ChaCha8Rng,
}

impl Fleet {
    /// As many devices as seats, with random updates, and their first round open.
    pub fn new(seed: u64, options: &Options) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut keepers: Vec<_> =
            (0..options.trustees).map(|_| Keeper::new(rng.random())).collect();
        keepers.sort_by_key(Keeper::key);
        let pins: Vec<_> = keepers.iter().map(Keeper::key).collect();
        let devices: Vec<_> =
            (0..options.clients).map(|i| Sleeper::new(rng.random(), &pins, i % 2 == 1)).collect();
        keepers
            .iter_mut()
            .for_each(|keeper| keeper.list(devices.iter().map(Sleeper::key).collect()));
        let server = Self::open(1, options, &mut keepers, |_| {}, &mut rng);
        let mut fleet = Self { devices, keepers, server, rng };
        fleet.deal_updates();
        fleet
    }

    fn open(
        number: u64,
        options: &Options,
        keepers: &mut [Keeper],
        change: impl FnOnce(&mut Spec),
        rng: &mut ChaCha8Rng,
    ) -> Server {
        let mut spec = Spec::new(number, Plan::new(options).expect("a plan"), SHAPES);
        (spec.layout, spec.model) = (b"a layout".into(), b"a model".into());
        spec.trustees = keepers.iter_mut().rev().map(Keeper::offer).collect();
        change(&mut spec);
        Server::open(spec, rng.random())
    }

    /// Opens the next round, with new updates.
    pub fn next_round(&mut self, options: &Options, change: impl FnOnce(&mut Spec)) {
        let number = self.server.round.announcement().round() + 1;
        self.server = Self::open(number, options, &mut self.keepers, change, &mut self.rng);
        self.deal_updates();
    }

    fn deal_updates(&mut self) {
        for device in &mut self.devices {
            device.outcome = None;
            device.learner_mut().update.deal(self.server.round.announcement(), &mut self.rng);
        }
    }

    /// Carries one question to a trustee, and its reply back. Returns whether there was one.
    pub fn consult_one(&mut self, trustee: usize) -> bool {
        let Self { devices, keepers, server, .. } = self;
        let question =
            server.round.question(trustee, |id| devices[id as usize].key(), &server.staging);
        server.commit();
        let Some(question) = question.expect("the staging works") else { return false };
        let reply = keepers[trustee].ask(question.bytes()).bytes;
        assert!(reply.len() <= question.reply_limit());
        server
            .round
            .answered(&question, &reply, server.now, &server.staging)
            .expect("the staging works");
        server.commit();
        true
    }

    /// Consults the trustees until there is nothing more to ask.
    pub fn consult(&mut self) {
        while (0..self.keepers.len()).any(|trustee| self.consult_one(trustee)) {}
    }

    /// Lets a device talk until it has nothing to say, or `frames` requests have been answered.
    pub fn talk(&mut self, index: usize, frames: usize) -> Progress {
        let mut reply = None;
        for _ in 0..frames {
            match self.devices[index].step(reply.as_deref()).expect("a true reply") {
                (Progress::Send(_), request) => reply = Some(self.server.exchange(index, &request)),
                (progress, _) => return progress,
            }
        }
        Progress::Busy
    }

    /// Wakes a device, lets it upload, and switches it off.
    pub fn visit(&mut self, index: usize) -> Progress {
        self.consult();
        self.devices[index].reboot();
        let progress = self.talk(index, 100_000);
        self.devices[index].reboot();
        progress
    }

    /// Visits these devices one after another, closes the round, runs it to its end, and checks it.
    pub fn run(&mut self, devices: impl IntoIterator<Item = usize>) -> Result<Vec<usize>, Abort> {
        devices.into_iter().for_each(|index| _ = self.visit(index));
        self.consult();
        self.server.round.close(self.server.now);
        self.consult();
        if self.server.round.phase() == Phase::Sum {
            self.server.move_on();
        }
        self.check()
    }

    /// The roster of a round that has ended.
    pub fn roster(&self) -> Result<Vec<usize>, Abort> {
        let status = self.server.round.status();
        assert!(status.phase.is_over(), "the round is in its {} phase", status.phase);
        let listed = status.clients.iter().filter(|client| client.on_roster);
        status.abort.map_or_else(|| Ok(listed.map(|client| client.client as usize).collect()), Err)
    }

    /// Checks that, noise aside, every result is the roster's plaintext sum. Returns the roster.
    pub fn check(&self) -> Result<Vec<usize>, Abort> {
        let (round, roster) = (&self.server.round, self.roster()?);
        let (mut total, mut sums) = (0, vec![0; round.announcement().values()]);
        for update in roster.iter().map(|&index| &self.devices[index].learner().update) {
            let (weight, limit) = (
                update.weight.min(round.announcement().max_weight()),
                round.plan().encoding().limit(),
            );
            total += u64::from(weight);
            let terms = sums.iter_mut().zip(&update.values);
            terms
                .for_each(|(sum, value)| *sum += value.clamp(&-limit, &limit) * i128::from(weight));
        }
        let slack = round.plan().slack(roster.len() as u32, total).into();
        let delivered = self
            .devices
            .iter()
            .filter(|d| d.outcome == Some((round.spec().number, Outcome::Delivered)));
        let results = delivered
            .map(|device| device.learner().update.result.clone())
            .chain(self.server.result());
        assert!(self.server.result().is_some() || self.server.is_damaged);
        for (weight, result) in results.filter(|_| round.plan().cost().is_none()) {
            assert_eq!((weight, result.len()), (total, sums.len()));
            assert!(
                result.iter().zip(&sums).all(|(got, sum)| (got - sum).abs() <= slack),
                "a wrong sum"
            );
        }
        Ok(roster)
    }
}
