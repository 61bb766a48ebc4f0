//! What the port for messages counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ringsum_service::metrics::{Counter, Exposition};

/// Why a message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageRefusal {
    /// It is cut short, or is no message.
    Malformed,
    /// It was altered, or sealed for another server.
    Unauthentic,
    /// Its key is not enrolled, or was revoked.
    Stranger,
    /// It is longer than it can be.
    Oversized,
    /// It came too slowly.
    Timeout,
    /// It is an upload that its round has no use for.
    Unwanted,
    /// It is a request that has had all its answers.
    Replayed,
    /// Too many messages have come in the last second.
    Rate,
    /// There is no room for it just now.
    Busy,
    /// The storage has failed.
    Storage,
}

/// The label of each [`MessageRefusal`], in order.
const REFUSALS: [&str; 10] = [
    "malformed",
    "unauthentic",
    "stranger",
    "oversized",
    "timeout",
    "unwanted",
    "replayed",
    "rate",
    "busy",
    "storage",
];

impl MessageRefusal {
    pub fn name(self) -> &'static str {
        REFUSALS[self as usize]
    }
}

#[derive(Default)]
pub struct MessageMetrics {
    pub exchanges: Counter,
    pub answers: Counter,
    pub uploads: Counter,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    /// The bytes that all spools hold now.
    pub spooled_bytes: AtomicU64,
    refusals: [Counter; REFUSALS.len()],
}

impl MessageMetrics {
    /// Counts a refusal, and returns how many of its kind there have been.
    pub fn count_refusal(&self, refusal: MessageRefusal) -> u64 {
        self.refusals[refusal as usize].add(1)
    }

    pub fn write(&self, text: &mut Exposition) {
        for (name, help, counter) in [
            ("message_exchanges_total", "Posts to the port for messages.", &self.exchanges),
            ("message_answers_total", "Requests that were answered in full.", &self.answers),
            ("message_uploads_total", "Uploads by message that were stored.", &self.uploads),
            ("message_received_bytes_total", "Bytes of messages read.", &self.received_bytes),
            ("message_sent_bytes_total", "Bytes of answers written.", &self.sent_bytes),
        ] {
            text.single(name, help, counter.get());
        }
        let help = "Bytes of uploads that are not whole yet.";
        text.single("message_spooled_bytes", help, self.spooled_bytes.load(Relaxed));
        let refusals = REFUSALS.into_iter().zip(self.refusals.iter().map(Counter::get));
        text.labelled("message_refusals_total", "Messages that were refused.", "reason", refusals);
    }
}
