//! One invented round, and the replies that lead a device to its upload.

use rand::RngExt;
use rand::rngs::ChaCha8Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use ringsum_client::internals::announcement::{ATTEMPT, Keying, Terms};
use ringsum_client::internals::clause::{Entry, Noise, TrusteeKeys};
use ringsum_client::internals::graph::Graph;
use ringsum_client::internals::keys::{TAG, model_digest, public_key, ticket};
use ringsum_client::internals::params::Params;
use ringsum_client::internals::wire::{Ask, Batch, Doc, HEADER, Request, Say};
use ringsum_client::{Clause, Finish, Policy, Shape};

use super::{MULTIPLIER, TRUSTEE_SECRET, Victim, emit};

/// The model is one table of floats with these columns, in any order, and all its values are equal.
pub const COLUMNS: [&str; 3] = ["a", "b", "c"];
/// Its rows. A device reads so many values in several steps.
pub const ROWS: usize = 1000;

/// Half of the models have this value. In `f32` it overflows when multiplied twice by [`OVERFLOWING`].
const POISON: f64 = 1e36;
/// A private example on which a step of least squares is finite for every model.
pub const SAFE: f32 = 10.0;
/// One on which it is not.
pub const OVERFLOWING: f32 = 137.0;

/// Zeros are a valid key of ML-KEM.
const KEM_KEY: [u8; ticket::KEM_KEY] = [0; _];
/// So that even a host's upload takes several frames.
const STRIPS_A_FRAME: usize = 16;

pub(super) struct Invention {
    terms: Terms,
    clauses: Vec<Vec<u8>>,
    layout: Vec<u8>,
    model: Vec<u8>,
    /// The document that the device owes, and its next record.
    owed: (Doc, u32),
    /// What names the device's keys or its attempt, and must be shown to it again.
    name: Vec<u8>,
    ticket_len: u32,
    pub has_upload: bool,
    /// Whether the device is free to ask for another round.
    pub is_over: bool,
}

impl Invention {
    pub fn new(number: u64, victim: Victim, rng: &mut ChaCha8Rng) -> Self {
        let has_trustee = victim != Victim::AmongNeighbours;
        let has_noise = victim == Victim::NeedsNoise && rng.random_bool(0.85);
        let limit = 1 << rng.random_range(8..=15);

        let mut columns = COLUMNS;
        columns.shuffle(rng);
        let value = if rng.random() { POISON } else { f64::from(rng.random_range(-8..8)) / 8.0 };
        let (dtype, value) = if rng.random() {
            ("f32", (value as f32).to_le_bytes().to_vec())
        } else {
            ("f64", value.to_le_bytes().to_vec())
        };
        let model = value.repeat(ROWS * COLUMNS.len());
        let tensor =
            format!(r#"{{"name":"","dtype":"{dtype}","shape":[{ROWS},{}]}}"#, COLUMNS.len());
        let layout = format!(
            r#"{{"layout":{{"version":1,"tensors":[{tensor}],"columns":{columns:?}}},"sum":false}}"#
        );

        let mut entries =
            vec![Entry::Salt(rng.random()), Entry::Layout(model_digest(layout.as_bytes()))];
        if has_trustee {
            entries.push(Entry::Trustee(TrusteeKeys {
                long_term: public_key(&TRUSTEE_SECRET),
                round: public_key(&rng.random()),
                kem: model_digest(&KEM_KEY),
            }));
        }
        if has_noise {
            entries
                .push(Entry::Noise(Noise { bound: limit, sigma: limit * u64::from(MULTIPLIER) }));
        }
        if has_noise || rng.random() {
            entries.push(Entry::App(Clause::Deltas));
        }
        let clauses: Vec<Vec<u8>> = entries
            .iter()
            .map(|entry| entry.emit(&mut [0; _]).expect("it is short").into())
            .collect();

        let dims = [ROWS as u64, COLUMNS.len() as u64];
        let degree = if has_trustee { 1 } else { 2 };
        let terms = Terms {
            round: number,
            seed: model_digest(&clauses.concat()),
            clauses: clauses.len() as u32,
            params: params(),
            values: (ROWS * COLUMNS.len()) as u32,
            shapes: Shape::digest([Shape { name: "", integer: false, dims: &dims }]),
            layout_len: layout.len() as u32,
            model_len: model.len() as u32,
            model: model_digest(&model),
            clip: *[1e-3, 1.0, 8.0, 1e37].choose(rng).expect("some"),
            limit: limit.into(),
            unit: 1,
            max_weight: 1,
            graph: Graph { seats: 3, degree },
            threshold: degree,
            min_roster: 3,
            policy: if has_trustee { Policy::Trustee } else { Policy::Strict },
            finish: if has_noise { Finish::Share } else { Finish::Key },
            public_weights: false,
            output: None,
            keying: Keying::Fresh,
            compression: None,
        };
        Self {
            terms,
            clauses,
            layout: layout.into(),
            model,
            owed: (Doc::Keys, 0),
            name: Vec::new(),
            ticket_len: 0,
            has_upload: false,
            is_over: false,
        }
    }

    pub fn number(&self) -> u64 {
        self.terms.round
    }

    /// What an honest aggregator would say.
    pub fn answer(&mut self, request: &Request<'_>) -> Vec<u8> {
        let room = usize::from(request.frame) - HEADER;
        match request.ask {
            Ask::Get(doc, at) => return self.serve(doc, at, room),
            Ask::Put(doc, at, bytes) => self.take(doc, at, bytes),
            Ask::Leave(_) => {
                self.is_over = true;
                return emit(self.number(), Say::Wait);
            }
            Ask::Poll { .. } | Ask::When => {}
        }
        let (doc, at) = self.owed;
        let count = match doc {
            Doc::Result if matches!(request.ask, Ask::Put(..)) => {
                return emit(self.number(), Say::Stored);
            }
            Doc::Upload => {
                let fit = (room - ATTEMPT) / self.terms.params.strip_bytes();
                fit.min(STRIPS_A_FRAME).min((self.terms.strips() - at) as usize)
            }
            _ => 1,
        };
        let bytes = if self.terms.policy == Policy::Trustee { &self.name[..] } else { &[] };
        emit(self.number(), Say::Task(Batch { doc, at, count: count as u16, bytes }))
    }

    fn take(&mut self, doc: Doc, at: u32, bytes: &[u8]) {
        if doc == Doc::Keys {
            self.name = bytes[..TAG].into();
            self.owed = (Doc::Upload, 0);
            return;
        }
        let mut records = bytes;
        if self.terms.policy == Policy::Trustee {
            self.name = records.split_off(..ATTEMPT).expect("an attempt").into();
        }
        if (doc, at) == (Doc::Ticket, 0) {
            self.ticket_len = ticket::len(1, records[0] == 1) as u32;
        }
        let next = at + (records.len() / self.terms.record(doc).len) as u32;
        self.owed = match doc {
            Doc::Ticket if next == self.ticket_len => (Doc::Upload, 0),
            Doc::Upload if next == self.terms.strips() => (Doc::Result, 0),
            _ => (doc, next),
        };
        self.is_over = self.owed.0 == Doc::Result;
    }

    fn serve(&self, doc: Doc, at: u32, room: usize) -> Vec<u8> {
        let data = |count: usize, bytes: &[u8]| {
            emit(self.number(), Say::Data(Batch { doc, at, count: count as u16, bytes }))
        };
        let len = self.terms.record(doc).len;
        let whole = match doc {
            Doc::Clauses => return data(1, &self.clauses[at as usize]),
            Doc::Announcement => self.terms.emit().to_vec(),
            Doc::Layout => self.layout.clone(),
            Doc::Model => self.model.clone(),
            Doc::KemKeys => KEM_KEY.to_vec(),
            // The first seat, with a public weight of 1.
            Doc::Place => [&self.name[..], &0u32.to_le_bytes(), &1u32.to_le_bytes()].concat(),
            Doc::Frozen => {
                [4, 5].map(|secret| [&[1], &public_key(&[secret; 32])[..]].concat()).concat()
            }
            // Three devices have sent zeros.
            Doc::Result => {
                let mut sums = vec![0; len * self.terms.strips() as usize];
                sums[0] = 3;
                sums
            }
            other => panic!("the device asks for {other:?}"),
        };
        let rest = &whole[at as usize * len..];
        let count = rest.len().min(room) / len;
        data(count, &rest[..count * len])
    }
}

/// One limb of 30 bits.
fn params() -> Params {
    const N: usize = 2048;
    let mut candidates = (1..1 << 30).step_by(2 * N).rev();
    candidates.find_map(|prime| Params::new(N, &[prime], 256).ok()).expect("there is such a prime")
}
