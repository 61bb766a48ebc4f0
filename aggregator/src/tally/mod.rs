//! Adding a round up from what is staged.
//!
//! Nothing is added on arrival. The sum is a function of the journal and the staging alone, so each
//! `b_i` and `h_i` counts exactly once (rule 11), however often the aggregator restarts.

mod sum;

pub use sum::PartialSum;

use crate::journal::Event;
use crate::phase::Phase;
use crate::staging::{self, Area, Staging};
use crate::status::Abort;
use ringsum_client::Announcement;
use ringsum_client::internals::keys::{Digest, public_key};
use ringsum_client::internals::params::STRIP;
use ringsum_client::internals::scheme::{Engine, Sign};
use ringsum_client::internals::secret::{KeySeed, MaskSecret, PairSeed};
use ringsum_client::internals::shamir;
use ringsum_client::internals::wire::Doc;
use std::io;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Where 32 secret bytes are staged.
pub(crate) enum Source {
    Whole(u64),
    Shares(Vec<(u8, u64)>),
}

/// One term of the key whose product with `a` the sum still lacks.
pub(crate) enum Term {
    /// `sk_j`, for a client on the roster without an `h_j`.
    Key { seed: Source, tag: Digest },
    /// The mask that a client on the roster shared with one off it.
    Mask { seed: Source, sign: Sign },
    /// All the masks that clients on the roster shared with this one, which is off it.
    Masks { secret: Source, seat: u32, key: [u8; 32], roster: Vec<(u32, [u8; 32])> },
}

/// A staged `b_i` with its `λ_i`, or an `h_i`.
pub(crate) struct Message {
    pub doc: Doc,
    pub seat: u32,
    pub lambda: u32,
}

/// The work of [`Phase::Sum`].
pub struct Tally {
    pub(crate) announcement: Announcement,
    pub(crate) messages: Vec<Message>,
    pub(crate) key: Vec<Term>,
}

/// The outcome of a [`Tally`], for [`Round::tallied`](crate::Round::tallied).
#[derive(Debug)]
pub struct Tallied(pub(crate) Event);

enum Failure {
    Inconsistent,
    Io(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// The sign that the mask of a pair has in the key of `seat`.
pub(crate) fn sign(seat: u32, other: u32) -> Sign {
    if seat < other { Sign::Plus } else { Sign::Minus }
}

/// Runs `work` on each of `0..jobs`, with one thread for each worker.
fn share_out<T: Send>(
    workers: &mut [T],
    jobs: usize,
    work: impl Fn(&mut T, usize) -> Result<(), Failure> + Sync,
) -> Result<(), Failure> {
    let next = AtomicUsize::new(0);
    let run = |worker: &mut T| {
        let claim = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&job| job < jobs);
        std::iter::from_fn(claim).try_for_each(|job| work(worker, job))
    };
    let Some((first, others)) = workers.split_first_mut() else { return Ok(()) };
    std::thread::scope(|scope| {
        let threads: Vec<_> = others.iter_mut().map(|worker| scope.spawn(|| run(worker))).collect();
        run(first)?;
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
    })
}

struct Worker {
    engine: Engine<Vec<u32>>,
    sum: PartialSum,
    bytes: Vec<u8>,
}

impl Tally {
    /// Adds everything up on this many threads, and stages the result. After an error of the staging,
    /// it can be run again.
    pub fn run(&self, staging: &impl Staging, threads: usize) -> io::Result<Tallied> {
        match self.add_up(staging, threads.max(1)) {
            Ok(event) => Ok(Tallied(event)),
            Err(Failure::Inconsistent) => Ok(Tallied(Event::Aborted(Abort::Inconsistent))),
            Err(Failure::Io(error)) if staging::is_missing(&error) => {
                Ok(Tallied(Event::Aborted(Abort::StateLost)))
            }
            Err(Failure::Io(error)) => Err(error),
        }
    }

    fn add_up(&self, staging: &impl Staging, threads: usize) -> Result<Event, Failure> {
        let terms = self.announcement.terms();
        let mut workers = Vec::new();
        for _ in 0..threads {
            let mut engine = Engine::new(vec![0; terms.params.workspace_words()]);
            let configured = engine.configure(&terms.params, &self.announcement.context().a_seed());
            configured.map_err(|_| Failure::Inconsistent)?;
            workers.push(Worker { engine, sum: PartialSum::new(terms.params), bytes: Vec::new() });
        }

        // Each worker builds a part of the key, and then needs all of it.
        share_out(&mut workers, self.key.len(), |worker, term| {
            self.add_term(&self.key[term], staging, &mut worker.engine)
        })?;
        if let [first, others @ ..] = &mut workers[..] {
            others.iter_mut().for_each(|other| first.engine.add_key(&mut other.engine));
            for other in others {
                other.engine.clear_key();
                other.engine.add_key(&mut first.engine);
            }
        }

        let runs = terms.strips().div_ceil(PartialSum::STRIPS) as usize;
        share_out(&mut workers, runs, |worker, run| {
            Ok(self.add_run(run as u32 * PartialSum::STRIPS, staging, worker)?)
        })?;
        if terms.output.is_some() {
            return Ok(Event::Entered(Phase::Seal));
        }
        self.total_weight(staging).map(|total_weight| Event::Summed { total_weight })
    }

    fn add_term(
        &self,
        term: &Term,
        staging: &impl Staging,
        engine: &mut Engine<Vec<u32>>,
    ) -> Result<(), Failure> {
        let context = self.announcement.context();
        match term {
            Term::Key { seed, tag } => {
                let seed = KeySeed::new(seed.read(staging)?);
                if context.tag(&seed) != *tag {
                    return Err(Failure::Inconsistent);
                }
                engine.add_secret_key(&seed);
            }
            Term::Mask { seed, sign } => {
                engine.add_mask(&PairSeed::new(seed.read(staging)?), *sign)
            }
            Term::Masks { secret, seat, key, roster } => {
                let secret = MaskSecret::new(secret.read(staging)?);
                if public_key(secret.expose()) != *key {
                    return Err(Failure::Inconsistent);
                }
                for (other, key) in roster {
                    let seed =
                        context.pair_seed(&context.pair_secret(&secret, key, [*seat, *other]));
                    engine.add_mask(&seed, sign(*other, *seat));
                }
            }
        }
        Ok(())
    }

    /// Sums one run of strips, and stages it: decoded, or as it is for the output client.
    fn add_run(&self, first: u32, staging: &impl Staging, worker: &mut Worker) -> io::Result<()> {
        let (terms, Worker { engine, sum, bytes }) = (self.announcement.terms(), worker);
        let strips = PartialSum::STRIPS.min(terms.strips() - first) as usize;
        sum.reset(strips);
        let len = strips * terms.params.strip_bytes();
        bytes.resize(PartialSum::STREAMS * len, 0);
        let alike = self.messages.chunk_by(|a, b| a.lambda == 1 && b.lambda == 1);
        for group in alike.flat_map(|run| run.chunks(PartialSum::STREAMS)) {
            for (message, bytes) in group.iter().zip(bytes.chunks_mut(len)) {
                staging::read(
                    staging,
                    staging::place(terms, message.doc, message.seat, first),
                    bytes,
                )?;
            }
            match group {
                [message] => sum.ext_add(message.lambda, &bytes[..len]),
                _ => sum.add_all(bytes.chunks(len).take(group.len())),
            }
        }
        if !self.key.is_empty() {
            sum.add_product(engine, first);
        }
        if terms.output.is_some() {
            sum.pack(&mut bytes[..len]);
            return staging.write(Area::Uploads, staging::rest(terms, first), &bytes[..len]);
        }
        bytes.resize(strips * STRIP * terms.width(), 0);
        sum.decode(terms.width(), bytes);
        staging.write(Area::Result, staging::place(terms, Doc::Result, 0, first).1, bytes)
    }

    /// The first sum, which must be a weight that this roster can have.
    fn total_weight(&self, staging: &impl Staging) -> Result<u64, Failure> {
        let (terms, mut bytes, mut sum) = (self.announcement.terms(), [0; 16], [0]);
        staging.read(Area::Result, 0, &mut bytes[..terms.width()])?;
        terms.read_sums(&bytes, &mut sum);
        let ciphertexts = self.messages.iter().filter(|message| message.doc == Doc::Upload);
        let lambdas: u64 = ciphertexts.map(|message| u64::from(message.lambda)).sum();
        let heaviest = lambdas.saturating_mul(self.announcement.max_weight().into());
        let weight = u64::try_from(self.announcement.encoding().integer(sum[0])).ok();
        weight.filter(|&weight| weight <= heaviest).ok_or(Failure::Inconsistent)
    }
}

impl Source {
    fn read(&self, staging: &impl Staging) -> io::Result<[u8; 32]> {
        let read = |offset: u64| {
            let mut bytes = [0; 32];
            staging.read(Area::Uploads, offset, &mut bytes).map(|()| bytes)
        };
        match self {
            Self::Whole(offset) => read(*offset),
            Self::Shares(places) => {
                let shares = places.iter().map(|&(x, offset)| Ok((x, read(offset)?)));
                Ok(shamir::rebuild(&shares.collect::<io::Result<Vec<_>>>()?))
            }
        }
    }
}
