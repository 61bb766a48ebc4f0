//! One client with its flash, which outlives its reboots.

use crate::{Audit, MockFlash, SHAPES};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use ringsum_client::internals::oracle::Oracle;
use ringsum_client::internals::wire::{Ask, Doc, Request};
use ringsum_client::{
    Announcement, Application, Attachment, Clause, Client, Error, Outcome, Participant, Progress,
    Settings, Step, workspace_words,
};
use std::cell::Cell;

/// Plaintexts to contribute, and what comes back.
#[derive(Clone, Debug, Default)]
pub struct Update {
    /// The plaintexts.
    pub values: Vec<i128>,
    /// The private weight.
    pub weight: u32,
    /// How often to say that the update is not ready yet.
    pub delay: u32,
    /// The clauses received, if it takes any.
    pub clauses: Option<Vec<String>>,
    /// The model received.
    pub model: Vec<u8>,
    /// The total weight and the sums received.
    pub result: (u64, Vec<i128>),
    /// How many values, bytes and sums it has given and taken.
    pub handled: Cell<u64>,
}

impl Update {
    fn handle(&self, count: usize) {
        self.handled.update(|handled| handled + count as u64);
    }

    /// Draws values and a weight for a round.
    pub(crate) fn deal(&mut self, round: &Announcement, rng: &mut ChaCha8Rng) {
        let limit = round.encoding().limit();
        self.values = (0..round.values()).map(|_| rng.random_range(-limit..=limit)).collect();
        self.weight = rng.random_range(1..=round.max_weight());
        self.result = Default::default();
    }
}

impl Application for Update {
    fn begin(&mut self, _: &Announcement) {
        self.clauses.iter_mut().for_each(Vec::clear);
    }

    fn clause(&mut self, clause: Clause<'_>) -> bool {
        self.clauses.as_mut().map(|clauses| clauses.push(format!("{clause:?}"))).is_some()
    }

    fn accept(&mut self, round: &Announcement) -> bool {
        *round.shapes() == SHAPES && round.values() == self.values.len()
    }

    fn wants(&self, attachment: Attachment) -> bool {
        attachment == Attachment::Model
    }

    fn receive(&mut self, _: Attachment, offset: usize, bytes: &[u8]) {
        self.handle(bytes.len());
        self.model.truncate(offset);
        self.model.extend(bytes);
    }

    fn prepare(&mut self, _: &Announcement) -> bool {
        let ready = self.delay == 0;
        self.delay = self.delay.saturating_sub(1);
        ready
    }

    fn weight(&self) -> u32 {
        self.weight
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        self.handle(out.len());
        out.iter_mut().zip(&self.values[start..]).for_each(|(out, &value)| *out = value as i32);
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        self.handle(out.len());
        out.copy_from_slice(&self.values[start..][..out.len()]);
    }

    fn sums(&mut self, _: &Announcement, total_weight: u64, start: usize, sums: &[i128]) {
        self.handle(sums.len());
        self.result.0 = total_weight;
        self.result.1.truncate(start);
        self.result.1.extend(sums);
    }
}

/// What one step of a device gave.
#[derive(Clone, Debug, PartialEq)]
pub enum Turn {
    /// A request.
    Send(Vec<u8>),
    /// Nothing to do, or the power failed and the device has to boot again.
    Wait,
    /// The end of a round.
    Done(Outcome),
    /// The reply was refused.
    Refused(Error),
}

/// The client of a device that is on.
pub type Running = Client<MockFlash, Vec<u32>, Update, MockFlash, MockFlash>;

/// Sees a client after each call, and whether it is busy. If it says no to that, the reply is lost.
pub type Onlooker = Box<dyn FnMut(&mut Running, bool) -> bool>;

/// A device. It boots when it is stepped.
pub struct Device {
    /// The oracle's flash.
    pub flash: MockFlash,
    /// The storage for pads.
    pub pads: MockFlash,
    /// The storage for a standing cohort.
    pub standing: MockFlash,
    /// What it has seen and sent.
    pub audit: Audit,
    /// Whether the audit runs. It needs replies that are well formed.
    pub audited: bool,
    /// Whether a cut takes its RAM too. If not, it is a passing fault of the flash.
    pub reboots: bool,
    /// The settings of its next boot.
    pub settings: Settings,
    /// The words of workspace at its next boot.
    pub workspace: usize,
    /// Its frame size.
    pub frame: usize,
    /// The weight and plaintexts that it had when it last sent part of `b_i`.
    pub uploaded: (u32, Vec<i128>),
    /// How its last round ended.
    pub outcome: Option<Outcome>,
    /// How often its power has failed in a write or an erase.
    pub power_cuts: u32,
    /// What happens between two calls.
    pub after_call: Option<Onlooker>,
    update: Update,
    client: Option<Box<Running>>,
    rng: ChaCha8Rng,
}

impl Device {
    /// A new device, with erased flash.
    pub fn new(seed: u64) -> Self {
        Self {
            flash: MockFlash::erased(3, seed),
            pads: MockFlash::erased(16, seed),
            standing: MockFlash::erased(3, seed),
            audit: Audit::default(),
            audited: true,
            reboots: true,
            settings: Settings::default(),
            workspace: workspace_words(4096, 4),
            frame: 1024,
            uploaded: Default::default(),
            outcome: None,
            power_cuts: 0,
            after_call: None,
            update: Update { weight: 1, ..Update::default() },
            client: None,
            rng: ChaCha8Rng::seed_from_u64(seed),
        }
    }

    /// Its application.
    pub fn update(&self) -> &Update {
        self.client.as_ref().map_or(&self.update, |client| client.app())
    }

    /// Its application, to change.
    pub fn update_mut(&mut self) -> &mut Update {
        self.client.as_mut().map_or(&mut self.update, |client| client.app_mut())
    }

    /// Loses its RAM. The application comes back with the same update.
    pub fn reboot(&mut self) {
        self.update = self.update().clone();
        self.client = None;
    }

    /// Loses its RAM and its oracle.
    pub fn lose_state(&mut self) {
        self.reboot();
        self.flash.damage(|bytes| bytes.fill(0xff));
        // Keys that never got a seat may be replaced.
        self.audit.sent.retain(|(doc, ..), _| *doc != Doc::Keys);
    }

    /// Its oracle, opened on a copy of its flash.
    pub fn oracle(&self) -> Oracle<MockFlash> {
        Oracle::open(MockFlash::with(self.flash.dump(), 0)).expect("any contents open")
    }

    fn try_step(&mut self, mut reply: Option<&[u8]>, request: &mut [u8]) -> Result<Step, Error> {
        let client = match &mut self.client {
            Some(client) => client,
            none => {
                let (workspace, update) = (vec![0; self.workspace], self.update.clone());
                let client = Client::new(self.flash.clone(), workspace, update, self.settings)?;
                let client =
                    client.with_pads(self.pads.clone()).with_standing(self.standing.clone());
                none.insert(Box::new(client))
            }
        };
        let Some(after_call) = &mut self.after_call else {
            return client.step(reply, request, &mut self.rng);
        };
        loop {
            let progress = client.advance(reply, request, &mut self.rng)?;
            let goes_on = after_call(client, progress == Progress::Busy);
            return Ok(match progress {
                Progress::Busy => {
                    reply = reply.filter(|_| goes_on);
                    continue;
                }
                Progress::Send(len) => Step::Send(len),
                Progress::Done { round, outcome } => Step::Done { round, outcome },
                _ => Step::Wait,
            });
        }
    }

    /// Takes a reply, under audit.
    pub fn step(&mut self, reply: Option<&[u8]>) -> Turn {
        reply.filter(|_| self.audited).inspect(|reply| self.audit.see(reply));
        let mut request = vec![0; self.frame];
        match self.try_step(reply, &mut request) {
            Ok(Step::Send(len)) => {
                request.truncate(len);
                if self.audited {
                    self.audit.check(reply, &request);
                }
                if let Ok(Request { ask: Ask::Put(Doc::Upload, ..), .. }) = Request::parse(&request)
                {
                    self.uploaded = (self.update().weight, self.update().values.clone());
                }
                Turn::Send(request)
            }
            Ok(Step::Wait) => Turn::Wait,
            Ok(Step::Done { outcome, .. }) => Turn::Done(*self.outcome.insert(outcome)),
            Err(Error::Flash)
                if self.flash.power_on() | self.pads.power_on() | self.standing.power_on() =>
            {
                self.power_cuts += 1;
                if self.reboots {
                    self.reboot();
                }
                Turn::Wait
            }
            Err(error) => Turn::Refused(error),
        }
    }
}
