//! Adding a round up from what is staged.
//!
//! Nothing is added on arrival. The sum is a function of the journal and the staging alone, so each
//! `b_i` and `h_i` counts exactly once (rule 11), however often the aggregator restarts.

mod key;
mod sum;

pub(crate) use key::{Place, Secret, Term, sign};
pub use sum::PartialSum;

use crate::journal::Event;
use crate::phase::Phase;
use crate::staging::{self, Area, Checker, Damage, Fault, Staging, Stored};
use crate::status::Abort;
use key::Failure;
use ringsum_client::Announcement;
use ringsum_client::internals::params::STRIP;
use ringsum_client::internals::scheme::Engine;
use ringsum_client::internals::wire::Doc;
use std::io;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A staged `b_i` with its `λ_i`, or an `h_i`.
pub(crate) struct Message {
    pub stored: Arc<Stored>,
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
pub struct Tallied(pub(crate) Vec<Event>);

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

/// An engine for a round, with no key yet.
pub(crate) fn engine(round: &Announcement) -> Engine<Vec<u32>> {
    let params = &round.terms().params;
    let mut engine = Engine::new(vec![0; params.workspace_words()]);
    engine.configure(params, &round.context().a_seed()).expect("the workspace was made to fit");
    engine
}

struct Worker {
    engine: Engine<Vec<u32>>,
    sum: PartialSum,
    bytes: Vec<u8>,
    /// The runs that it has staged, with their checksums.
    checks: Vec<(usize, Vec<u32>)>,
}

impl Tally {
    /// Adds everything up on this many threads, and stages the result. After an error of the staging,
    /// it can be run again.
    pub fn run(&self, staging: &impl Staging, threads: usize) -> io::Result<Tallied> {
        let abort = match self.add_up(staging, threads.max(1)) {
            Ok(events) => return Ok(Tallied(events)),
            Err(Failure::Inconsistent) => Abort::Inconsistent,
            Err(Failure::Staging(Fault::Damaged(damage))) => Abort::Damaged(damage),
            Err(Failure::Staging(Fault::Io(error))) if staging::is_missing(&error) => {
                Abort::StateLost
            }
            Err(Failure::Staging(Fault::Io(error))) => return Err(error),
        };
        Ok(Tallied(vec![Event::Aborted(abort)]))
    }

    fn add_up(&self, staging: &impl Staging, threads: usize) -> Result<Vec<Event>, Failure> {
        let terms = self.announcement.terms();
        let mut workers = Vec::new();
        for _ in 0..threads {
            let engine = engine(&self.announcement);
            let (sum, bytes, checks) = (PartialSum::new(terms.params), Vec::new(), Vec::new());
            workers.push(Worker { engine, sum, bytes, checks });
        }

        // Each worker builds a part of the key, and then needs all of it.
        share_out(&mut workers, self.key.len(), |worker, term| {
            self.key[term].add(&self.announcement, staging, &mut worker.engine)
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
            let checks = self.add_run(run as u32 * PartialSum::STRIPS, staging, worker)?;
            worker.checks.push((run, checks));
            Ok(())
        })?;
        let mut runs: Vec<_> = workers.into_iter().flat_map(|worker| worker.checks).collect();
        runs.sort_unstable();
        let checks: Vec<_> = runs.into_iter().flat_map(|(_, checks)| checks).collect();
        if terms.output.is_some() {
            let name = Damage { doc: Doc::Seal, seat: None };
            return Ok(vec![Event::Checked { name, checks }, Event::Entered(Phase::Seal)]);
        }
        let name = Damage { doc: Doc::Result, seat: None };
        let result = staging::stored(terms, name, terms.strips(), checks.clone());
        let total_weight = self.total_weight(&result, staging)?;
        Ok(vec![Event::Checked { name, checks }, Event::Summed { total_weight }])
    }

    /// Sums one run of strips, and stages it: decoded, or as it is for the output client. Returns
    /// its checksum.
    fn add_run(
        &self,
        first: u32,
        staging: &impl Staging,
        worker: &mut Worker,
    ) -> Result<Vec<u32>, Fault> {
        let (terms, Worker { engine, sum, bytes, .. }) = (self.announcement.terms(), worker);
        let strips = PartialSum::STRIPS.min(terms.strips() - first) as usize;
        sum.reset(strips);
        let len = strips * terms.params.strip_bytes();
        bytes.resize(PartialSum::STREAMS * len, 0);
        let alike = self.messages.chunk_by(|a, b| a.lambda == 1 && b.lambda == 1);
        for group in alike.flat_map(|run| run.chunks(PartialSum::STREAMS)) {
            for (message, bytes) in group.iter().zip(bytes.chunks_mut(len)) {
                message.stored.read(
                    staging,
                    u64::from(first) * terms.params.strip_bytes() as u64,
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
        let (area, offset) = if terms.output.is_some() {
            bytes.truncate(len);
            sum.pack(bytes);
            (Area::Uploads, staging::rest(terms, first))
        } else {
            bytes.resize(strips * STRIP * terms.width(), 0);
            sum.decode(terms.width(), bytes);
            staging::place(terms, Doc::Result, 0, first)
        };
        staging.write(area, offset, bytes)?;
        Ok(Checker::of(bytes, bytes.len()))
    }

    /// The first sum, which must be a weight that this roster can have.
    fn total_weight(&self, result: &Stored, staging: &impl Staging) -> Result<u64, Failure> {
        let (terms, mut bytes, mut sum) = (self.announcement.terms(), [0; 16], [0]);
        result.read(staging, 0, &mut bytes[..terms.width()])?;
        terms.read_sums(&bytes, &mut sum);
        let ciphertexts =
            self.messages.iter().filter(|message| message.stored.name.doc == Doc::Upload);
        let lambdas: u64 = ciphertexts.map(|message| u64::from(message.lambda)).sum();
        let heaviest = lambdas.saturating_mul(self.announcement.max_weight().into());
        let weight = u64::try_from(self.announcement.encoding().integer(sum[0])).ok();
        weight.filter(|&weight| weight <= heaviest).ok_or(Failure::Inconsistent)
    }
}
