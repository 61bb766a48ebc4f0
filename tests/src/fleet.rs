//! An aggregator with its durable state, and the devices around it.

use crate::{Device, Turn};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use ringsum_aggregator::{
    Abort, Area, Error, MemoryStaging, Options, Phase, Plan, Round, Spec, Staging,
};
use ringsum_client::Outcome;
use ringsum_client::internals::wire::{Ask, Batch, Doc, MAX_FRAME, Reply, Request, Say};
use std::collections::BTreeSet;
use std::time::Duration;

/// The shapes that every device has.
pub const SHAPES: [u8; 32] = [7; 32];

/// The default options, changed.
pub fn options(clients: u32, values: usize, change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::new(clients, values);
    change(&mut options);
    options
}

fn frame(round: u64, say: Say<'_>) -> Vec<u8> {
    let mut frame = vec![0; MAX_FRAME];
    let len = Reply { round, say }.emit(&mut frame);
    frame[..len].to_vec()
}

/// A made-up task of one record.
pub fn task(round: u64, doc: Doc, at: u32, input: &[u8]) -> Vec<u8> {
    frame(round, Say::Task(Batch { doc, at, count: 1, bytes: input }))
}

/// A made-up document of one record.
pub fn data(round: u64, doc: Doc, record: &[u8]) -> Vec<u8> {
    frame(round, Say::Data(Batch { doc, at: 0, count: 1, bytes: record }))
}

/// A round, and what of it survives a restart.
pub struct Server {
    /// The round.
    pub round: Round,
    /// Its durable entries.
    pub journal: Vec<Vec<u8>>,
    /// Its staging.
    pub staging: MemoryStaging,
    /// Its clock.
    pub now: Duration,
    /// Whether its staging has been [damaged](Self::damage).
    pub is_damaged: bool,
}

impl Server {
    pub(crate) fn open(spec: Spec, seed: [u8; 32]) -> Self {
        let (staging, now) = (MemoryStaging::default(), Duration::ZERO);
        let mut round = Round::open(spec, seed, now, &staging).expect("a valid round");
        Self { journal: round.take_journal(), round, staging, now, is_damaged: false }
    }

    /// Handles a frame, but does not make its effects durable.
    pub fn handle(&mut self, client: usize, frame: &[u8]) -> Result<Vec<u8>, Error> {
        let mut reply = Vec::new();
        self.round.handle(client as u64, frame, self.now, &self.staging, &mut reply)?;
        Ok(reply)
    }

    /// Answers a valid frame.
    pub fn exchange(&mut self, client: usize, frame: &[u8]) -> Vec<u8> {
        let reply = self.handle(client, frame).expect("a valid frame");
        self.commit();
        reply
    }

    /// Makes everything durable.
    pub fn commit(&mut self) {
        self.journal.extend(self.round.take_journal());
    }

    /// Loses all that is not durable.
    pub fn restart(&mut self) {
        self.round = Round::restore(&self.journal, self.now, &self.staging).expect("a journal");
        self.journal.truncate(self.round.journal_len());
        self.commit();
    }

    /// Adds up, or else lets the deadline pass.
    pub fn move_on(&mut self) {
        match self.round.tally() {
            Some(tally) => self.round.tallied(tally.run(&self.staging, 1).unwrap(), self.now),
            None => {
                self.now = self.round.deadline().unwrap_or(self.now);
                self.round.tick(self.now);
            }
        }
        self.commit();
    }

    /// Flips some bits of one byte in an area, if it has been written.
    pub fn damage(&mut self, area: Area, rng: &mut ChaCha8Rng) {
        let (at, mut byte) = (rng.random_range(0..self.round.spec().staged_bytes(area)), [0]);
        if self.staging.read(area, at, &mut byte).is_ok() {
            self.staging.write(area, at, &[byte[0] ^ rng.random_range(1..=255)]).unwrap();
            self.is_damaged = true;
        }
    }

    /// All that an area holds.
    pub fn staged(&self, area: Area) -> Vec<u8> {
        let mut bytes = vec![
            0;
            self.round.spec().staged_bytes(area) as usize
                + self.round.announcement().model_len()
        ];
        // The last places may never have been written.
        while self.staging.read(area, 0, &mut bytes).is_err() {
            bytes.pop();
        }
        bytes
    }

    /// The total weight and the sums.
    pub fn result(&self) -> Option<(u64, Vec<i128>)> {
        let mut sums = vec![0; self.round.announcement().values()];
        self.round.read_sums(&self.staging, 0, &mut sums).ok()?;
        Some((self.round.total_weight()?, sums))
    }
}

/// Devices, whose index is their id, and the server of their latest round.
pub struct Fleet {
    /// The devices.
    pub devices: Vec<Device>,
    /// The server.
    pub server: Server,
    /// The phase from which each device says nothing.
    pub silent_from: Vec<Option<Phase>>,
    /// The source of values and seeds.
    pub rng: ChaCha8Rng,
}

impl Fleet {
    /// As many devices as seats, with random updates, and their first round open.
    pub fn new(seed: u64, options: &Options) -> Self {
        Self::with(seed, options, |_| {})
    }

    /// As [`Self::new`], with the round changed.
    pub fn with(seed: u64, options: &Options, change: impl FnOnce(&mut Spec)) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let devices = (0..options.clients).map(|_| Device::new(rng.random())).collect();
        let server = Server::open(Self::spec(1, options, change), rng.random());
        let mut fleet = Self { devices, server, silent_from: Vec::new(), rng };
        fleet.deal_updates();
        fleet
    }

    fn spec(number: u64, options: &Options, change: impl FnOnce(&mut Spec)) -> Spec {
        let mut spec = Spec::new(number, Plan::new(options).expect("a plan"), SHAPES);
        change(&mut spec);
        spec
    }

    /// Opens the next round, with new updates.
    pub fn next_round(&mut self, options: &Options, change: impl FnOnce(&mut Spec)) {
        let number = self.server.round.announcement().round() + 1;
        self.server = Server::open(Self::spec(number, options, change), self.rng.random());
        self.deal_updates();
    }

    fn deal_updates(&mut self) {
        for device in &mut self.devices {
            device.outcome = None;
            device.update_mut().deal(self.server.round.announcement(), &mut self.rng);
        }
        self.silent_from = vec![None; self.devices.len()];
    }

    /// Lets a device talk from `first` on, with each reply passed through `tamper`, until it has
    /// nothing to say or `stop` holds its request back. Returns its last turn.
    pub fn talk(
        &mut self,
        index: usize,
        first: Option<Vec<u8>>,
        mut tamper: impl FnMut(&mut Vec<u8>),
        mut stop: impl FnMut(Ask<'_>) -> bool,
    ) -> Turn {
        let mut reply = first;
        for _ in 0..100_000 {
            match self.devices[index].step(reply.as_deref()) {
                Turn::Send(request) if !stop(Request::parse(&request).unwrap().ask) => {
                    tamper(reply.insert(self.server.exchange(index, &request)));
                }
                turn => return turn,
            }
        }
        panic!("device {index} never stops talking");
    }

    /// Lets a device do its part of `phase`, unless it is silent by then.
    pub fn act(&mut self, index: usize, phase: Phase) {
        if self.silent_from[index].is_some_and(|from| phase >= from) {
            return;
        }
        // A device that lost power, or was not ready, tries again before the deadline.
        let tries = |device: &Device| (device.power_cuts, device.update().delay);
        while self.server.round.phase() == phase {
            let before = tries(&self.devices[index]);
            let mut reply = None;
            while let Turn::Send(request) = self.devices[index].step(reply.as_deref()) {
                let answer = reply.insert(self.server.exchange(index, &request));
                assert!(answer.len() <= self.devices[index].frame);
                if self.server.round.phase() != phase {
                    return;
                }
            }
            if before == tries(&self.devices[index]) {
                return;
            }
        }
    }

    /// Runs until the round is in `phase`, or past it, and no device has acted on that.
    pub fn run_until(&mut self, phase: Phase) {
        while self.server.round.phase() < phase {
            let before = self.server.round.phase();
            for index in 0..self.devices.len() {
                self.act(index, before);
            }
            if self.server.round.phase() == before {
                self.server.move_on();
            }
        }
    }

    /// Runs the round to its end, lets every device hear of it, and checks it.
    pub fn run(&mut self) -> Result<Vec<usize>, Abort> {
        self.run_until(Phase::Done);
        self.silent_from.fill(None);
        for index in 0..self.devices.len() {
            self.act(index, self.server.round.phase());
        }
        self.check()
    }

    /// The roster's plaintext total weight and sums.
    pub fn expected(&self, roster: &[usize]) -> (u64, Vec<i128>) {
        let (mut total, mut sums) = (0, vec![0; self.server.round.announcement().values()]);
        for &index in roster {
            let (weight, values) = &self.devices[index].uploaded;
            let public = self.server.round.spec().public_weights.get(&(index as u64));
            let weight = weight * public.unwrap_or(&1);
            total += u64::from(weight);
            sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value * i128::from(weight));
        }
        (total, sums)
    }

    /// Checks an ended round: every result is the roster's plaintext sum, and the aggregator was never
    /// given both secrets of one client. Returns the roster.
    pub fn check(&self) -> Result<Vec<usize>, Abort> {
        let round = &self.server.round;
        let is_current = |device: &&Device| {
            device
                .audit
                .announcement
                .as_ref()
                .is_some_and(|seen| seen.round() == round.announcement().round())
        };
        let audits = || self.devices.iter().filter(is_current).map(|device| &device.audit);
        let unmasked: BTreeSet<_> = audits().flat_map(|audit| &audit.unmasked).collect();
        assert!(!audits().flat_map(|audit| &audit.unkeyed).any(|seat| unmasked.contains(seat)));

        let status = round.status();
        if let Some(abort) = status.abort {
            assert_eq!(self.server.result(), None);
            return Err(abort);
        }
        assert_eq!(status.phase, Phase::Done);
        let listed = status.clients.iter().filter(|client| client.on_roster);
        let roster: Vec<_> = listed.map(|client| client.client as usize).collect();
        let (total, sums) = self.expected(&roster);
        let slack = round.plan().slack(roster.len() as u32, total).into();
        let is_readable = round.spec().output_client.is_none();
        assert!(self.server.result().is_some() == is_readable || self.server.is_damaged);
        let delivered = self
            .devices
            .iter()
            .filter(is_current)
            .filter(|d| d.outcome == Some(Outcome::Delivered));
        for result in
            delivered.map(|device| device.update().result.clone()).chain(self.server.result())
        {
            assert_eq!((result.0, result.1.len()), (total, sums.len()));
            assert!(
                result.1.iter().zip(&sums).all(|(got, sum)| (got - sum).abs() <= slack),
                "a wrong sum"
            );
        }
        Ok(roster)
    }
}
