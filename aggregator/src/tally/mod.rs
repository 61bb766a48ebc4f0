//! Adding a round up from what is staged.
//!
//! Nothing is added on arrival. The sum is a function of the journal and the staging alone, so each
//! `b_i` and `h_i` counts exactly once (rule 11), however often the aggregator restarts.

mod checks;
mod failure;
mod garbage;
mod jobs;
mod key;
mod sum;

pub(crate) use checks::append_rest;
pub use jobs::Cut;
pub(crate) use key::{KeyTerm, Peer, Secret, SecretRecord, Share, sign};
pub use sum::PartialSum;

use crate::base::{Phase, engine};
use crate::journal::Event;
use crate::staging::{self, Checker, DocId, Staging, Stored};
use checks::Checks;
use failure::Failure;
use jobs::runs;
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

/// A staged `b_i` with its `λ_i`, an `h_i`, or a trustee's answer with DP noise.
pub(crate) struct Summand {
    pub stored: Arc<Stored>,
    pub lambda: u32,
}

/// The work of [`Phase::Sum`].
pub struct Tally {
    announcement: Announcement,
    summands: Vec<Summand>,
    key: Vec<KeyTerm>,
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

impl Tally {
    /// The work of finding `d = Σ summands + a·Σ key`.
    pub(crate) fn new(
        announcement: Announcement,
        summands: Vec<Summand>,
        key: Vec<KeyTerm>,
    ) -> Self {
        Self { announcement, summands, key }
    }

    fn terms(&self) -> &Terms {
        self.announcement.terms()
    }

    /// The round's end after a failure, unless trying again may help.
    fn abort(&self, failure: Failure) -> io::Result<Tallied> {
        Ok(Tallied(vec![Event::Aborted(failure.abort(self.terms())?)]))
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
        match self.partial(cut, job, staging) {
            Ok(partial) => Ok(Ok(partial)),
            Err(failure) => self.abort(failure).map(Err),
        }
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
        let get = |job| Ok(partial(job).map_err(io::Error::other)?.into());
        self.combine(cut, get, staging, threads).or_else(|failure| self.abort(failure))
    }

    /// Adds the partial sums and `a·key`, and stages the outcome.
    fn combine<'a>(
        &self,
        cut: &Cut,
        partial: impl Fn(usize) -> Result<Cow<'a, [u8]>, Failure> + Sync,
        staging: &dyn Staging,
        threads: usize,
    ) -> Result<Tallied, Failure> {
        let terms = self.terms();
        let keys = (0..cut.keys).map(&partial).collect::<Result<Vec<_>, _>>()?;
        let checks = self.checks();
        let checksums = share_out(threads, cut.spans, |span| {
            let key = self.whole_key(cut, &keys)?;
            let partials = cut.jobs_of(span).map(&partial).collect::<Result<Vec<_>, _>>()?;
            let mut parts = Vec::new();
            for (job, partial) in cut.jobs_of(span).zip(&partials) {
                parts.push(self.checked(cut, job, partial)?);
            }
            self.stage(self.strips(cut, span), &parts, key, checks.as_ref(), staging)
        })?;
        let checksums = checksums.concat();
        if terms.output.is_some() {
            let staged = Event::Checked { doc: Doc::Seal, checks: checksums };
            return Ok(Tallied(vec![staged, Event::Entered(Phase::Seal)]));
        }
        checks.map_or(Ok(()), Checks::test)?;
        let result =
            staging::stored(terms, DocId::own(Doc::Result), terms.strips(), checksums.clone());
        let total_weight = self.total_weight(&result, staging)?;
        let staged = Event::Checked { doc: Doc::Result, checks: checksums };
        Ok(Tallied(vec![staged, Event::Summed { total_weight }]))
    }

    /// An engine with the sum of what the key's jobs gave, if there are any.
    fn whole_key(
        &self,
        cut: &Cut,
        partials: &[Cow<'_, [u8]>],
    ) -> io::Result<Option<Engine<Vec<u32>>>> {
        if partials.is_empty() {
            return Ok(None);
        }
        let mut key = engine(&self.announcement);
        for (job, partial) in partials.iter().enumerate() {
            key.add_packed_key(self.checked(cut, job, partial)?);
        }
        Ok(Some(key))
    }

    /// Stages a span of `d`: decoded and tested, or as it is for the output client. Returns its checksums.
    fn stage(
        &self,
        strips: Range<u32>,
        parts: &[&[u8]],
        mut key: Option<Engine<Vec<u32>>>,
        checks: Option<&Checks<'_>>,
        staging: &dyn Staging,
    ) -> Result<Vec<u32>, Failure> {
        let terms = self.terms();
        let test = self.error_test();
        let mut sum = PartialSum::new(terms.params);
        let mut bytes = Vec::new();
        let mut checksums = Vec::new();
        for run in runs(strips.clone()) {
            let start = (run.start - strips.start) as usize * terms.params.strip_bytes();
            let len = run.len() * terms.params.strip_bytes();
            sum.reset(run.len());
            sum.add_all(parts.iter().map(|part| &part[start..][..len]));
            if let Some(key) = &mut key {
                sum.add_product(key, run.start);
            }
            if let Some(checks) = checks {
                checks.take(run.clone(), &mut sum);
            }
            let location = if terms.output.is_some() {
                bytes.resize(len, 0);
                sum.pack(&mut bytes);
                staging::rest(terms, run.start)
            } else {
                // Checks are no part of the result.
                let strips = (run.start..run.end.min(terms.strips())).len();
                if strips == 0 {
                    continue;
                }
                sum.truncate(strips);
                bytes.resize(strips * STRIP * terms.width(), 0);
                if !sum.decode(&test, run.start, terms.width(), &mut bytes) {
                    return Err(Failure::Garbage);
                }
                staging::locate(terms, Doc::Result, 0, run.start)
            };
            location.write(staging, &bytes)?;
            checksums.extend(Checker::of(&bytes, bytes.len()));
        }
        Ok(checksums)
    }
}
