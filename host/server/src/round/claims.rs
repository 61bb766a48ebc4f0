//! The parts of a round's storage that are being written outside the round's lock.

use std::{
    ops::Range,
    sync::{Condvar, Mutex},
};

use ringsum_aggregator::Area;
use ringsum_service::sync::lock;

/// Some bytes of a round's storage.
#[derive(Clone, PartialEq, Eq)]
pub struct Span {
    pub area: Area,
    pub range: Range<u64>,
}

impl Span {
    pub fn new(area: Area, offset: u64, len: usize) -> Self {
        Self { area, range: offset..offset + len as u64 }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.area == other.area
            && self.range.start < other.range.end
            && other.range.start < self.range.end
    }
}

/// Each span stays claimed until the round has heard of its write, so a slow write never lands on top
/// of a later one.
#[derive(Default)]
pub struct Claims {
    held: Mutex<Vec<Span>>,
    freed: Condvar,
}

impl Claims {
    /// Claims a span, unless part of it is claimed.
    pub fn try_claim(&self, span: &Span) -> bool {
        let mut held = lock(&self.held);
        let is_free = !held.iter().any(|other| other.overlaps(span));
        if is_free {
            held.push(span.clone());
        }
        is_free
    }

    pub fn release(&self, span: &Span) {
        lock(&self.held).retain(|other| other != span);
        self.freed.notify_all();
    }

    /// Waits until no part of a span is claimed.
    pub fn wait_for(&self, span: &Span) {
        let is_claimed = |held: &mut Vec<Span>| held.iter().any(|other| other.overlaps(span));
        drop(self.freed.wait_while(lock(&self.held), is_claimed));
    }

    /// Waits for every write that is under way.
    pub fn wait_for_all(&self) {
        drop(self.freed.wait_while(lock(&self.held), |held| !held.is_empty()));
    }
}
