//! What the server counts.

use std::{sync::Mutex, time::Duration};

use ringsum_aggregator::Phase;
use ringsum_service::{
    metrics::{Counter, Exposition},
    sync::lock,
};

use super::message_metrics::MessageMetrics;

/// The phases in which a round spends time, and clients are lost.
const RUNNING: [Phase; 7] = {
    use Phase::*;
    [Join, Cohort, Upload, Finish, Recover, Sum, Seal]
};

/// Why the server closed a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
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
    /// It had proved nothing, and a newcomer needed its room.
    Unproved,
    /// Another holder of its credential is connected.
    Cloned,
}

/// The label of each [`Refusal`], in order.
const REFUSALS: [&str; 10] = [
    "handshake",
    "stranger",
    "busy",
    "unauthentic",
    "oversized",
    "malformed",
    "timeout",
    "storage",
    "unproved",
    "cloned",
];

impl Refusal {
    pub fn name(self) -> &'static str {
        REFUSALS[self as usize]
    }
}

/// The time spent in each of [`RUNNING`].
#[derive(Clone, Copy, Default)]
struct PhaseTimes {
    newest_round: [Duration; RUNNING.len()],
    all_rounds: [Duration; RUNNING.len()],
}

#[derive(Default)]
pub struct Metrics {
    pub frames: Counter,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    pub commits: Counter,
    pub storage_errors: Counter,
    pub rounds_done: Counter,
    pub rounds_aborted: Counter,
    pub trustee_errors: Counter,
    pub jobs: Counter,
    pub absent: Counter,
    pub messages: MessageMetrics,
    lost: [Counter; RUNNING.len()],
    times: Mutex<PhaseTimes>,
    refusals: [Counter; REFUSALS.len()],
}

impl Metrics {
    /// Counts a refusal, and returns how many of its kind there have been.
    pub fn count_refusal(&self, refusal: Refusal) -> u64 {
        self.refusals[refusal as usize].add(1)
    }

    /// Counts a client that was lost in `phase`.
    pub fn count_loss(&self, phase: Phase) {
        if let Some(lost) = self.lost.get(phase as usize) {
            lost.add(1);
        }
    }

    /// Forgets the times of the last round.
    pub fn begin_round(&self) {
        lock(&self.times).newest_round.fill(Duration::ZERO);
    }

    /// Counts the time of a phase that has ended.
    pub fn add_phase_time(&self, phase: Phase, time: Duration) {
        if RUNNING.contains(&phase) {
            let mut times = lock(&self.times);
            times.newest_round[phase as usize] += time;
            times.all_rounds[phase as usize] += time;
        }
    }

    pub fn write(&self, text: &mut Exposition) {
        for (name, help, counter) in [
            ("frames_total", "Frames answered.", &self.frames),
            ("received_bytes_total", "Bytes read from clients.", &self.received_bytes),
            ("sent_bytes_total", "Bytes written to clients.", &self.sent_bytes),
            ("commits_total", "Commits of a round's journal.", &self.commits),
            ("absent_clients_total", "Clients that were invited and never answered.", &self.absent),
            (
                "trustee_errors_total",
                "Questions that a trustee did not answer.",
                &self.trustee_errors,
            ),
            ("sum_jobs_total", "Jobs of a cluster's sums that this node has done.", &self.jobs),
            ("storage_errors_total", "Failures of the disk during a round.", &self.storage_errors),
        ] {
            text.single(name, help, counter.get());
        }
        let ended = [("done", self.rounds_done.get()), ("aborted", self.rounds_aborted.get())];
        text.labelled("rounds_total", "Rounds that ended.", "outcome", ended);
        let phases = || RUNNING.into_iter().map(Phase::name);
        let lost = phases().zip(self.lost.iter().map(Counter::get));
        text.labelled("lost_clients_total", "Clients lost in rounds that ended.", "phase", lost);
        let times = *lock(&self.times);
        let newest = times.newest_round.map(|time| time.as_secs_f64());
        let all = times.all_rounds.map(|time| time.as_secs_f64());
        let help = "The time of each phase that the newest round has ended.";
        text.labelled("round_phase_seconds", help, "phase", phases().zip(newest));
        let help = "The time that rounds have spent in each phase.";
        text.labelled("phase_seconds_total", help, "phase", phases().zip(all));
        let refusals = REFUSALS.into_iter().zip(self.refusals.iter().map(Counter::get));
        text.labelled("refusals_total", "Connections that the server closed.", "reason", refusals);
        self.messages.write(text);
    }
}
