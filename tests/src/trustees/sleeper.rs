//! One device that has nothing but RAM, and all that it lets out.

use crate::Update;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use ringsum_client::internals::keys::public_key;
use ringsum_client::internals::wire::{Ask, Doc, Request};
use ringsum_client::trustee::{Client, Credential, MlKem};
use ringsum_client::{
    Announcement, Application, Attachment, Clause, Error, Outcome, Participant, Progress, Reason,
    Settings, workspace_words,
};
use std::collections::BTreeMap;

/// A model or a layout from which training gives nothing but zeros.
pub const DEAD: &[u8] = b"dead";

/// An update that depends on the model and the layout, as a trained one does.
#[derive(Clone, Debug, Default)]
pub struct Learner {
    /// What training gives, unless the model or the layout starts as [`DEAD`].
    pub update: Update,
    layout: Vec<u8>,
}

impl Application for Learner {
    fn clause(&mut self, clause: Clause<'_>) -> bool {
        clause == Clause::Noise
    }

    fn accept(&mut self, round: &Announcement) -> bool {
        self.update.accept(round)
    }

    fn wants(&self, _: Attachment) -> bool {
        true
    }

    fn receive(&mut self, attachment: Attachment, offset: usize, bytes: &[u8]) {
        let kept =
            if attachment == Attachment::Model { &mut self.update.model } else { &mut self.layout };
        kept.truncate(offset);
        kept.extend(bytes);
    }

    fn prepare(&mut self, round: &Announcement) -> bool {
        self.update.prepare(round)
    }

    fn weight(&self) -> u32 {
        self.update.weight
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        let mut wide = vec![0; out.len()];
        self.wide_values(start, &mut wide);
        let narrow = |x: i128| x.clamp(i32::MIN.into(), i32::MAX.into()) as i32;
        out.iter_mut().zip(wide).for_each(|(out, x)| *out = narrow(x));
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        self.update.wide_values(start, out);
        if self.update.model.starts_with(DEAD) || self.layout.starts_with(DEAD) {
            out.fill(0);
        }
    }

    fn sums(&mut self, round: &Announcement, total_weight: u64, start: usize, sums: &[i128]) {
        self.update.sums(round, total_weight, start, sums);
    }
}

/// What a device has sent of one attempt.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Upload {
    /// Its ticket.
    pub ticket: Vec<u8>,
    /// Its `b_i`.
    pub b: Vec<u8>,
    /// Where each frame's records start, by document and first record.
    starts: BTreeMap<(Doc, u32), usize>,
}

enum Running {
    Classical(Box<Client<Vec<u32>, Learner>>),
    Hybrid(Box<Client<Vec<u32>, Learner, MlKem>>),
}

macro_rules! either {
    ($running:expr, $client:ident => $work:expr) => {
        match $running {
            Running::Classical($client) => $work,
            Running::Hybrid($client) => $work,
        }
    };
}

/// A device. It boots when it is stepped.
pub struct Sleeper {
    /// Its long-term secret.
    pub secret: [u8; 32],
    /// The trustees of its next boot.
    pub pins: Vec<[u8; 32]>,
    /// The least noise of its next boot.
    pub min_noise: u32,
    /// The settings of its next boot.
    pub settings: Settings,
    /// Whether it uses ML-KEM at its next boot.
    pub uses_kem: bool,
    /// Its frame size.
    pub frame: usize,
    /// The words of workspace at its next boot.
    pub workspace: usize,
    /// Its generator.
    pub rng: ChaCha8Rng,
    /// Its last round, and how that ended.
    pub outcome: Option<(u64, Outcome)>,
    /// Its attempts, in order, with their names.
    pub attempts: Vec<([u8; 8], Upload)>,
    /// Whether its frames are checked. That needs tasks that are true.
    pub audited: bool,
    key: [u8; 32],
    learner: Learner,
    running: Option<Running>,
}

impl Sleeper {
    /// A new device that pins these trustees.
    pub fn new(seed: u64, pins: &[[u8; 32]], uses_kem: bool) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let secret = rng.random();
        Self {
            secret,
            pins: pins.into(),
            min_noise: 0,
            settings: Settings::default(),
            uses_kem,
            frame: 1024,
            workspace: workspace_words(4096, 4),
            rng,
            outcome: None,
            attempts: Vec::new(),
            audited: true,
            key: public_key(&secret),
            learner: Learner::default(),
            running: None,
        }
    }

    /// Its public key `S`.
    pub fn key(&self) -> [u8; 32] {
        self.key
    }

    /// Its application.
    pub fn learner(&self) -> &Learner {
        self.running
            .as_ref()
            .map_or(&self.learner, |running| either!(running, client => client.app()))
    }

    /// Its application, to change.
    pub fn learner_mut(&mut self) -> &mut Learner {
        self.running
            .as_mut()
            .map_or(&mut self.learner, |running| either!(running, client => client.app_mut()))
    }

    /// Loses its RAM. The application comes back with the same update.
    pub fn reboot(&mut self) {
        self.learner = self.learner().clone();
        self.running = None;
    }

    fn running(&mut self) -> &mut Running {
        self.running.get_or_insert_with(|| {
            let credential = Credential::new(self.secret, [9; 32], &self.pins, self.min_noise);
            let workspace = vec![0; self.workspace];
            let client = Client::new(
                credential.expect("sound keys"),
                workspace,
                self.learner.clone(),
                self.settings,
            );
            if self.uses_kem {
                Running::Hybrid(client.with_ml_kem().into())
            } else {
                Running::Classical(client.into())
            }
        })
    }

    /// See [`Participant::withdraw`].
    pub fn withdraw(&mut self, reason: Reason) {
        either!(self.running(), client => client.withdraw(reason));
    }

    /// See [`Client::await_result`].
    pub fn await_result(&mut self, round: u64) {
        either!(self.running(), client => client.await_result(round));
    }

    /// See [`Client::clamped`].
    pub fn clamped(&mut self) -> bool {
        either!(self.running(), client => client.clamped())
    }

    /// Takes a reply, and works until it is no longer busy. Returns the request too, if there is one.
    pub fn step(&mut self, reply: Option<&[u8]>) -> Result<(Progress, Vec<u8>), Error> {
        let (mut request, mut progress) = (vec![0; self.frame], Progress::Busy);
        self.running();
        while let (Progress::Busy, Some(running)) = (progress, &mut self.running) {
            progress =
                either!(running, client => client.advance(reply, &mut request, &mut self.rng))?;
        }
        request.truncate(if let Progress::Send(len) = progress { len } else { 0 });
        match progress {
            Progress::Send(_) if self.audited => self.audit(&request),
            Progress::Done { round, outcome } => self.outcome = Some((round, outcome)),
            _ => {}
        }
        Ok((progress, request))
    }

    /// Notes what a request lets out. Under one key, a position never gets other bytes (rule 1).
    fn audit(&mut self, request: &[u8]) {
        let Ask::Put(doc, at, bytes) = Request::parse(request).expect("a valid request").ask else {
            return;
        };
        let (name, records) = bytes.split_first_chunk().expect("the attempt's name");
        if !self.attempts.iter().any(|(known, _)| known == name) {
            self.attempts.push((*name, Upload::default()));
        }
        let (_, upload) =
            self.attempts.iter_mut().find(|(known, _)| known == name).expect("just added");
        let sent = if doc == Doc::Ticket { &mut upload.ticket } else { &mut upload.b };
        let start = *upload.starts.entry((doc, at)).or_insert(sent.len());
        if start == sent.len() {
            sent.extend(records);
        }
        assert_eq!(
            sent[start..][..records.len()],
            *records,
            "rule 1: {doc:?} {at} differs from its first sending"
        );
    }
}
