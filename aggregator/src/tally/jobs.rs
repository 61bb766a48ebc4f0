//! A tally cut into jobs, by ranges of seats and of values, for threads or for machines.

use super::failure::Failure;
use super::key::KeyTerm;
use super::sum::PartialSum;
use super::{Summand, Tally};
use crate::base::engine;
use crate::staging::Staging;
use ringsum_client::internals::params::STRIP;
use std::io;
use std::ops::Range;

/// The most runs of strips in a job, whose partial sum is then a few megabytes.
const LONGEST: usize = 32;
/// The fewest summands that are worth a job of their own.
const FEWEST: usize = 4 * PartialSum::STREAMS;

/// How a tally is cut. Job `i` is a part of the key if `i < keys`; the rest go span by span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cut {
    pub(super) keys: usize,
    /// The ranges of summands.
    pub(super) groups: usize,
    /// The ranges of strips, and the length of each but the last.
    pub(super) spans: usize,
    span: u32,
}

impl Cut {
    /// The number of jobs.
    pub fn jobs(&self) -> usize {
        self.keys + self.spans * self.groups
    }

    /// The jobs whose partial sums make up a span.
    pub(super) fn jobs_of(&self, span: usize) -> Range<usize> {
        self.keys + span * self.groups..self.keys + (span + 1) * self.groups
    }
}

/// Cuts strips into the runs that are summed at a time.
pub(super) fn runs(strips: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    let end = strips.end;
    let firsts = strips.step_by(PartialSum::STRIPS as usize);
    firsts.map(move |first| first..end.min(first + PartialSum::STRIPS))
}

/// Part `index` of `parts` of a slice.
fn part<T>(all: &[T], index: usize, parts: usize) -> &[T] {
    &all[all.len() * index / parts..all.len() * (index + 1) / parts]
}

impl Tally {
    /// Cuts the work for about this many workers. Every tally of one round gives the same cut for the
    /// same number. Not part of the stable interface.
    #[doc(hidden)]
    pub fn cut(&self, workers: usize) -> Cut {
        let workers = workers.max(1);
        let runs = self.terms().ciphertext_strips().div_ceil(PartialSum::STRIPS) as usize;
        let span = (runs / workers).clamp(1, LONGEST);
        let spans = runs.div_ceil(span);
        let groups = workers.div_ceil(spans).min(self.summands.len() / FEWEST).max(1);
        Cut {
            keys: workers.min(self.key.len()),
            groups,
            spans,
            span: span as u32 * PartialSum::STRIPS,
        }
    }

    /// The strips of a span.
    pub(super) fn strips(&self, cut: &Cut, span: usize) -> Range<u32> {
        let first = span as u32 * cut.span;
        first..self.terms().ciphertext_strips().min(first + cut.span)
    }

    /// One job's part of the key or of the sum, packed, and its checksum.
    pub(super) fn partial(
        &self,
        cut: &Cut,
        job: usize,
        staging: &dyn Staging,
    ) -> Result<Vec<u8>, Failure> {
        let mut packed = match job.checked_sub(cut.keys) {
            None => self.partial_key(part(&self.key, job, cut.keys), staging)?,
            Some(index) => {
                let summands = part(&self.summands, index % cut.groups, cut.groups);
                self.partial_sum(summands, self.strips(cut, index / cut.groups), staging)?
            }
        };
        packed.extend(self.checksum(cut, job, &packed));
        Ok(packed)
    }

    fn partial_key(&self, terms: &[KeyTerm], staging: &dyn Staging) -> Result<Vec<u8>, Failure> {
        let params = self.terms().params;
        let mut engine = engine(&self.announcement);
        for term in terms {
            term.add(&self.announcement, staging, &mut engine)?;
        }
        let mut packed = vec![0; params.n() / STRIP * params.strip_bytes()];
        engine.pack_key(&mut packed);
        Ok(packed)
    }

    fn partial_sum(
        &self,
        summands: &[Summand],
        strips: Range<u32>,
        staging: &dyn Staging,
    ) -> Result<Vec<u8>, Failure> {
        let params = self.terms().params;
        let mut sum = PartialSum::new(params);
        let mut bytes = Vec::new();
        let mut packed = Vec::new();
        for run in runs(strips) {
            let at = u64::from(run.start) * params.strip_bytes() as u64;
            let len = run.len() * params.strip_bytes();
            sum.reset(run.len());
            bytes.resize(PartialSum::STREAMS * len, 0);
            // Those without a public weight are added several at a time.
            let alike = summands.chunk_by(|a, b| a.lambda == 1 && b.lambda == 1);
            for streams in alike.flat_map(|alike| alike.chunks(PartialSum::STREAMS)) {
                for (summand, bytes) in streams.iter().zip(bytes.chunks_mut(len)) {
                    summand.stored.read(staging, at, bytes)?;
                }
                match streams {
                    [summand] => sum.ext_add(summand.lambda, &bytes[..len]),
                    _ => sum.add_all(bytes.chunks(len).take(streams.len())),
                }
            }
            sum.pack(&mut bytes[..len]);
            packed.extend(&bytes[..len]);
        }
        Ok(packed)
    }

    /// The packed part in what a job gave, if it is intact and is that job's.
    pub(super) fn checked<'a>(
        &self,
        cut: &Cut,
        job: usize,
        partial: &'a [u8],
    ) -> io::Result<&'a [u8]> {
        let intact = partial
            .split_last_chunk()
            .filter(|(packed, check)| **check == self.checksum(cut, job, packed));
        let damaged =
            || io::Error::new(io::ErrorKind::InvalidData, format!("partial sum {job} is damaged"));
        intact.map(|(packed, _)| packed).ok_or_else(damaged)
    }

    fn checksum(&self, cut: &Cut, job: usize, packed: &[u8]) -> [u8; 4] {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&self.announcement.context().0);
        for number in [cut.keys, cut.groups, cut.span as usize, job] {
            crc.update(&(number as u64).to_le_bytes());
        }
        crc.update(packed);
        crc.finalize().to_le_bytes()
    }
}
