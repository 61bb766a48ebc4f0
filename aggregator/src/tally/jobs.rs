//! A tally cut into jobs, by ranges of seats and of values, for threads or for machines.

use super::key::Failure;
use super::{PartialSum, Tally, engine};
use crate::staging::Staging;
use ringsum_client::internals::params::STRIP;
use std::io;
use std::ops::Range;

/// The most runs of strips in a job, whose partial sum is then a few megabytes.
const LONGEST: usize = 32;
/// The fewest messages that are worth a job of their own.
const FEWEST: usize = 4 * PartialSum::STREAMS;

/// How a tally is cut. Job `i` is a part of the key if `i < keys`; the rest go span by span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cut {
    pub(super) keys: usize,
    /// The ranges of messages.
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

/// Part `index` of `parts` of a slice.
fn part<T>(all: &[T], index: usize, parts: usize) -> &[T] {
    &all[all.len() * index / parts..all.len() * (index + 1) / parts]
}

impl Tally {
    /// Cuts the work for about this many workers. Every tally of one round gives the same cut for the
    /// same number. Not part of the stable interface.
    #[doc(hidden)]
    pub fn cut(&self, workers: usize) -> Cut {
        let (workers, runs) =
            (workers.max(1), self.terms().strips().div_ceil(PartialSum::STRIPS) as usize);
        let span = (runs / workers).clamp(1, LONGEST);
        let spans = runs.div_ceil(span);
        let groups = workers.div_ceil(spans).min(self.messages.len() / FEWEST).max(1);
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
        first..self.terms().strips().min(first + cut.span)
    }

    /// One job's part of the key or of the sum, packed, and its checksum.
    pub(super) fn partial(
        &self,
        cut: &Cut,
        job: usize,
        staging: &impl Staging,
    ) -> Result<Vec<u8>, Failure> {
        let params = self.terms().params;
        let mut packed = Vec::new();
        if job < cut.keys {
            let mut engine = engine(&self.announcement);
            for term in part(&self.key, job, cut.keys) {
                term.add(&self.announcement, staging, &mut engine)?;
            }
            packed.resize(params.n() / STRIP * params.strip_bytes(), 0);
            engine.pack_key(&mut packed);
        } else {
            let (span, group) = ((job - cut.keys) / cut.groups, (job - cut.keys) % cut.groups);
            let (messages, mut sum, mut bytes) =
                (part(&self.messages, group, cut.groups), PartialSum::new(params), Vec::new());
            for run in super::runs(self.strips(cut, span)) {
                let (at, len) = (
                    u64::from(run.start) * params.strip_bytes() as u64,
                    run.len() * params.strip_bytes(),
                );
                sum.reset(run.len());
                bytes.resize(PartialSum::STREAMS * len, 0);
                let alike = messages.chunk_by(|a, b| a.lambda == 1 && b.lambda == 1);
                for streams in alike.flat_map(|alike| alike.chunks(PartialSum::STREAMS)) {
                    for (message, bytes) in streams.iter().zip(bytes.chunks_mut(len)) {
                        message.stored.read(staging, at, bytes)?;
                    }
                    match streams {
                        [message] => sum.ext_add(message.lambda, &bytes[..len]),
                        _ => sum.add_all(bytes.chunks(len).take(streams.len())),
                    }
                }
                sum.pack(&mut bytes[..len]);
                packed.extend(&bytes[..len]);
            }
        }
        packed.extend(self.checksum(cut, job, &packed));
        Ok(packed)
    }

    /// The packed part in what a job gave, if it is intact and is that job's.
    pub(super) fn unwrap<'a>(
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
