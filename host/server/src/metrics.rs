//! Counters, and their Prometheus text form. No label holds anything that a user wrote.

use std::{
    fmt::Write,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

/// Why the server closed a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    /// The first message was not a handshake for this server.
    Handshake,
    /// The key is not enrolled, or was revoked.
    Stranger,
    /// Every connection is taken.
    Busy,
    /// A message was altered or replayed.
    Unauthentic,
    /// A message passed `--max-frame`.
    Oversized,
    /// An authentic message held no valid frame.
    Malformed,
    /// The peer stalled.
    Timeout,
    /// The frame could not be stored.
    Storage,
}

const REFUSALS: [&str; 8] = [
    "handshake",
    "stranger",
    "busy",
    "unauthentic",
    "oversized",
    "malformed",
    "timeout",
    "storage",
];

impl Refusal {
    pub fn name(self) -> &'static str {
        REFUSALS[self as usize]
    }
}

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    /// Adds `n`, and returns the new count.
    pub fn add(&self, n: usize) -> u64 {
        self.0.fetch_add(n as u64, Relaxed) + n as u64
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Metrics {
    pub frames: Counter,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    pub commits: Counter,
    pub storage_errors: Counter,
    pub rounds_done: Counter,
    pub rounds_aborted: Counter,
    refusals: [Counter; REFUSALS.len()],
}

impl Metrics {
    /// Counts a refusal, and returns how many of its kind there have been.
    pub fn refused(&self, refusal: Refusal) -> u64 {
        self.refusals[refusal as usize].add(1)
    }

    pub fn write(&self, text: &mut Exposition) {
        for (name, help, counter) in [
            ("frames_total", "Frames answered.", &self.frames),
            ("received_bytes_total", "Bytes read from clients.", &self.received_bytes),
            ("sent_bytes_total", "Bytes written to clients.", &self.sent_bytes),
            ("commits_total", "Commits of a round's journal.", &self.commits),
            ("storage_errors_total", "Failures of the disk during a round.", &self.storage_errors),
        ] {
            text.single(name, help, counter.get());
        }
        let ended = [("done", self.rounds_done.get()), ("aborted", self.rounds_aborted.get())];
        text.labelled("rounds_total", "Rounds that ended.", "outcome", ended);
        let refusals = REFUSALS.into_iter().zip(self.refusals.iter().map(Counter::get));
        text.labelled("refusals_total", "Connections that the server closed.", "reason", refusals);
    }
}

/// A page of metrics. A name that ends in `_total` is a counter, and any other a gauge.
#[derive(Default)]
pub(super) struct Exposition(pub String);

impl Exposition {
    pub fn single(&mut self, name: &str, help: &str, value: u64) {
        self.head(name, help);
        let _ = writeln!(self.0, "ringsum_{name} {value}");
    }

    pub fn labelled(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'static str, u64)>,
    ) {
        self.head(name, help);
        for (text, value) in values {
            let _ = writeln!(self.0, "ringsum_{name}{{{label}=\"{text}\"}} {value}");
        }
    }

    fn head(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP ringsum_{name} {help}\n# TYPE ringsum_{name} {kind}");
    }
}
