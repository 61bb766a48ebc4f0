//! What an operator can see of a round.

use crate::base::trustee_message::Refusal;
use crate::base::{ClientId, Phase};
use crate::staging::Damage;
use ringsum_client::Reason;

/// Why a client is out of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Loss {
    /// It had not answered when the phase ended.
    #[error("it missed the deadline")]
    Deadline,
    /// See [`Round::expel`](crate::Round::expel).
    #[error("it is known to be gone")]
    Expelled,
    /// It declined or withdrew.
    #[error("it left: {0}")]
    Left(Reason),
    /// See [`Round::revoke`](crate::Round::revoke).
    #[error("it was revoked")]
    Revoked,
    /// It declined an announcement of a version that it does not know.
    #[error(
        "it declined: the round needs wire version 2, and the client's release has only version 1; update the client, or leave out the newer options"
    )]
    Outdated,
    /// A trustee did not accept its ticket.
    #[error("trustee {} refused its ticket: {refusal}", u32::from(*trustee) + 1)]
    Refused {
        /// Which, by its index in [`Round::trustees`](crate::Round::trustees).
        trustee: u8,
        /// Why.
        refusal: Refusal,
    },
    /// Its staged ticket failed its checksum.
    #[error("its stored ticket is damaged; check the aggregator's disk")]
    Damaged,
}

/// Why a round has no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum Abort {
    #[error("the operator aborted the round")]
    Operator,
    #[error(
        "too many clients were lost: {have} were left after the {phase} phase, and a sum needs {need}"
    )]
    TooFewClients { phase: Phase, have: u32, need: u32 },
    #[error(
        "too many clients were lost: after the {phase} phase a client had {have} neighbours left, below the threshold of {need}; plan for fewer clients or a larger lost fraction, or allow more time"
    )]
    TooFewNeighbours { phase: Phase, have: u32, need: u32 },
    #[error("too many clients were lost: the rest fall into groups whose sums would show apart")]
    Disconnected,
    #[error(
        "a client was lost after its upload, which a strict round cannot recover; `policy` resilient can"
    )]
    StrictLoss,
    #[error("the output client was lost, and nobody else can finish")]
    OutputLost,
    #[error("a client's keys, shares or ciphertexts do not fit together")]
    Inconsistent,
    #[error(
        "the aggregator restarted without part of the round's state, and a roster may have been shown"
    )]
    StateLost,
    #[error("{0}")]
    Damaged(Damage),
    #[error("trustee {} refused the round: {refusal}", u32::from(*trustee) + 1)]
    Trustee { trustee: u8, refusal: Refusal },
    #[error(
        "the sum is garbage, so something that went into it was wrong; nobody can be named, because only the sum is ever opened{}",
        if *budgets_spent { BUDGETS_SPENT } else { "" }
    )]
    Garbage { budgets_spent: bool },
}

const BUDGETS_SPENT: &str =
    ". The round was charged to the privacy budget of every device on the roster all the same";

/// One client that has answered the announcement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientStatus {
    /// Who.
    pub client: ClientId,
    /// The phase that it is in, or was lost in.
    pub phase: Phase,
    /// Whether it has sent all that this phase needs.
    pub answered: bool,
    /// Whether its update is in the sum. It can be, though the client was lost later.
    pub on_roster: bool,
    /// Why it is out, if it is.
    pub lost: Option<Loss>,
}

/// A round at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The phase.
    pub phase: Phase,
    /// Why the round was aborted, if it was.
    pub abort: Option<Abort>,
    /// Whether it was aborted when its sum may already have been open to the aggregator. The clients
    /// must then train again: a second sum over the same updates, less one, gives that one away.
    pub train_again: bool,
    /// Those who joined or declined, by their id.
    pub clients: Vec<ClientStatus>,
}

/// One trustee of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TrusteeStatus {
    /// Its long-term key.
    pub key: [u8; 32],
    /// What it is doing.
    pub state: TrusteeState,
    /// The uploads whose tickets it has yet to judge.
    pub unchecked: u32,
    /// The tickets that it was the first to refuse.
    pub refused: u32,
}

/// What a round wants of a trustee.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TrusteeState {
    /// To bind its keys to the announcement.
    Binding,
    /// To judge tickets as they come.
    Checking,
    /// To answer for the roster.
    Answering,
    /// Nothing: it has answered.
    Answered,
    /// Nothing: the round was aborted first.
    Dismissed,
}

/// How many clients a [`Status`] would list as each. It costs the same however many there are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Those with a seat that are not lost.
    pub active: usize,
    /// Those of them that have sent all that this phase needs.
    pub answered: usize,
    /// Those that declined or were lost.
    pub lost: usize,
}
