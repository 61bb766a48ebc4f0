//! Adding a round up from what is staged.
//!
//! Nothing is added on arrival. The sum is a function of the journal and the staging alone, so each
//! `b_i` and `h_i` counts exactly once (rule 11), however often the aggregator restarts.

mod garbage;
mod jobs;
mod key;
mod sum;

pub use jobs::Cut;
pub(crate) use key::{Place, Secret, Term, sign};
pub use sum::PartialSum;

use crate::journal::Event;
use crate::phase::Phase;
use crate::staging::{self, Area, Checker, Damage, Fault, Staging, Stored};
use crate::status::Abort;
use key::Failure;
use ringsum_client::Announcement;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::params::STRIP;
use ringsum_client::internals::scheme::Engine;
use ringsum_client::internals::wire::Doc;
use std::borrow::Cow;
use std::io;
use std::ops::Range;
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

/// What `work` gives for each of `0..jobs`, in order, worked out on this many threads.
fn share_out<T: Send>(
    threads: usize,
    jobs: usize,
    work: impl Fn(usize) -> Result<T, Failure> + Sync,
) -> Result<Vec<T>, Failure> {
    let next = AtomicUsize::new(0);
    let run = || -> Result<Vec<_>, Failure> {
        let claim = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&job| job < jobs);
        std::iter::from_fn(claim).map(|job| Ok((job, work(job)?))).collect()
    };
    std::thread::scope(|scope| {
        let others: Vec<_> = (1..threads.min(jobs)).map(|_| scope.spawn(run)).collect();
        let mut done = run()?;
        for thread in others {
            done.extend(thread.join().unwrap_or_else(|panic| resume_unwind(panic))?);
        }
        done.sort_unstable_by_key(|(job, _)| *job);
        Ok(done.into_iter().map(|(_, value)| value).collect())
    })
}

/// Cuts strips into the runs that are summed at a time.
fn runs(strips: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    let end = strips.end;
    strips
        .step_by(PartialSum::STRIPS as usize)
        .map(move |first| first..end.min(first + PartialSum::STRIPS))
}

/// An engine for a round, with no key yet.
pub(crate) fn engine(round: &Announcement) -> Engine<Vec<u32>> {
    let params = &round.terms().params;
    let mut engine = Engine::new(vec![0; params.workspace_words()]);
    engine.configure(params, &round.context().a_seed()).expect("the workspace was made to fit");
    engine
}

impl Tally {
    fn terms(&self) -> &Terms {
        self.announcement.terms()
    }

    /// The round's end after a failure, unless trying again may help.
    fn abort(&self, failure: Failure) -> io::Result<Tallied> {
        let abort = match failure {
            Failure::Inconsistent => Abort::Inconsistent,
            Failure::Garbage => Abort::Garbage { budgets_spent: self.terms().is_noisy() },
            Failure::Staging(Fault::Damaged(damage)) => Abort::Damaged(damage),
            Failure::Staging(Fault::Io(error)) if staging::is_missing(&error) => Abort::StateLost,
            Failure::Staging(Fault::Io(error)) => return Err(error),
        };
        Ok(Tallied(vec![Event::Aborted(abort)]))
    }

    /// Adds everything up on this many threads, and stages the result. After an error of the staging,
    /// it can be run again.
    pub fn run(&self, staging: &impl Staging, threads: usize) -> io::Result<Tallied> {
        let cut = self.cut(threads);
        let partial = |job| self.partial(&cut, job, staging);
        // Where a span is one job, it is summed only as it is needed, so memory does not grow with the model.
        let early = if cut.groups == 1 { cut.keys } else { cut.jobs() };
        let tallied = share_out(threads, early, partial).and_then(|done| {
            let get = |job: usize| {
                done.get(job).map_or_else(|| partial(job).map(Cow::from), |done| Ok(done.into()))
            };
            self.combine(&cut, get, staging, threads)
        });
        tallied.or_else(|failure| self.abort(failure))
    }

    /// Does one job of a [cut](Self::cut), and gives its partial sum, or the round's end. Doing it again
    /// gives the same bytes. Not part of the stable interface.
    #[doc(hidden)]
    pub fn job(
        &self,
        cut: &Cut,
        job: usize,
        staging: &impl Staging,
    ) -> io::Result<Result<Vec<u8>, Tallied>> {
        self.partial(cut, job, staging).map(Ok).or_else(|failure| self.abort(failure).map(Err))
    }

    /// As [`Self::run`], from what each [job](Self::job) gave. A damaged partial sum is an error of the
    /// kind `InvalidData`. Not part of the stable interface.
    #[doc(hidden)]
    pub fn finish(
        &self,
        cut: &Cut,
        partial: impl Fn(usize) -> io::Result<Vec<u8>> + Sync,
        staging: &impl Staging,
        threads: usize,
    ) -> io::Result<Tallied> {
        // A partial sum that is gone can be made again, so it must not pass for a lost upload.
        let get =
            |job| Ok(partial(job).map_err(|error| Fault::Io(io::Error::other(error)))?.into());
        self.combine(cut, get, staging, threads).or_else(|failure| self.abort(failure))
    }

    /// Adds the partial sums and `a·key`, and stages the outcome.
    fn combine<'a>(
        &self,
        cut: &Cut,
        partial: impl Fn(usize) -> Result<Cow<'a, [u8]>, Failure> + Sync,
        staging: &impl Staging,
        threads: usize,
    ) -> Result<Tallied, Failure> {
        let terms = self.terms();
        let keys = (0..cut.keys).map(&partial).collect::<Result<Vec<_>, _>>()?;
        let checks = share_out(threads, cut.spans, |span| {
            let mut key = (cut.keys > 0).then(|| engine(&self.announcement));
            for (job, part) in keys.iter().enumerate() {
                let part = self.unwrap(cut, job, part).map_err(Fault::Io)?;
                key.iter_mut().for_each(|key| key.add_packed_key(part));
            }
            let parts = cut.jobs_of(span).map(&partial).collect::<Result<Vec<_>, _>>()?;
            let parts =
                cut.jobs_of(span).zip(&parts).map(|(job, part)| self.unwrap(cut, job, part));
            let parts = parts.collect::<io::Result<Vec<_>>>().map_err(Fault::Io)?;
            self.stage(self.strips(cut, span), &parts, key, staging)
        })?;
        let checks = checks.concat();
        if terms.output.is_some() {
            let name = Damage { doc: Doc::Seal, seat: None };
            return Ok(Tallied(vec![Event::Checked { name, checks }, Event::Entered(Phase::Seal)]));
        }
        let name = Damage { doc: Doc::Result, seat: None };
        let result = staging::stored(terms, name, terms.strips(), checks.clone());
        let total_weight = self.total_weight(&result, staging)?;
        Ok(Tallied(vec![Event::Checked { name, checks }, Event::Summed { total_weight }]))
    }

    /// Stages a span of `d`: decoded and tested, or as it is for the output client. Returns its checksums.
    fn stage(
        &self,
        strips: Range<u32>,
        parts: &[&[u8]],
        mut key: Option<Engine<Vec<u32>>>,
        staging: &impl Staging,
    ) -> Result<Vec<u32>, Failure> {
        let test = self.error_test();
        let (terms, strip) = (self.terms(), self.terms().params.strip_bytes());
        let (mut sum, mut bytes, mut checks) =
            (PartialSum::new(terms.params), Vec::new(), Vec::new());
        for run in runs(strips.clone()) {
            let (start, len) = ((run.start - strips.start) as usize * strip, run.len() * strip);
            sum.reset(run.len());
            sum.add_all(parts.iter().map(|part| &part[start..][..len]));
            key.iter_mut().for_each(|key| sum.add_product(key, run.start));
            let (area, offset) = if terms.output.is_some() {
                bytes.resize(len, 0);
                sum.pack(&mut bytes);
                (Area::Uploads, staging::rest(terms, run.start))
            } else {
                bytes.resize(run.len() * STRIP * terms.width(), 0);
                if !sum.decode_tested(&test, run.start, terms.width(), &mut bytes) {
                    return Err(Failure::Garbage);
                }
                staging::place(terms, Doc::Result, 0, run.start)
            };
            staging.write(area, offset, &bytes).map_err(Fault::Io)?;
            checks.extend(Checker::of(&bytes, bytes.len()));
        }
        Ok(checks)
    }
}
