//! The server's records: who is enrolled, which rounds are kept, and the standing cohort.

use std::time::Duration;

use ringsum_operator::api::Member;
use serde::{Deserialize, Serialize};

use crate::base::Error;

/// What the server knows of a round beside its journal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RoundRecord {
    /// Seconds since 1970.
    pub opened_at: u64,
    /// The milliseconds beyond those.
    pub opened_millis: u32,
    /// Whether the result is the sum in place of the mean.
    pub sum: bool,
    /// The number of the client that had been enrolled last.
    pub last_client: u64,
    /// How many clients could have joined.
    pub invited: usize,
    /// The round before it whose sum may have been open when it was aborted, with none done since.
    pub follows_abort: Option<u64>,
    /// The `δ` at which `ε` is reported, if the operator named one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dp_delta: Option<f64>,
    /// Whether the operator deleted the result.
    pub deleted: bool,
}

impl RoundRecord {
    /// How long the round has been open at `unix_time`.
    pub fn age(&self, unix_time: Duration) -> Duration {
        let opened =
            Duration::from_secs(self.opened_at) + Duration::from_millis(self.opened_millis.into());
        unix_time.saturating_sub(opened)
    }
}

/// Where the records are kept. Every call may block, and every change is durable when it returns.
pub trait Records: Send + Sync {
    /// Every client, by its number.
    fn members(&self) -> Result<Vec<(u64, Member)>, Error>;
    /// Adds clients, or replaces them.
    fn put_members(&self, members: &[(u64, Member)]) -> Result<(), Error>;
    /// Every round that is kept, oldest first.
    fn rounds(&self) -> Result<Vec<(u64, RoundRecord)>, Error>;
    /// Replaces the record of a round.
    fn put_round(&self, round: u64, record: &RoundRecord) -> Result<(), Error>;
    /// Deletes these rounds' records and journals.
    fn delete_rounds(&self, rounds: &[u64]) -> Result<(), Error>;
    /// The standing cohort that was founded last.
    fn cohort(&self) -> Result<Option<Vec<u8>>, Error>;
}
