//! What an aggregator asks a trustee, and what it answers. `docs/formats/trustee.md` has every byte.
//!
//! ```text
//! request  version:1 kind:1 | Open
//!                           | Bind   announcement clauses
//!                           | Check  context:32 (S:32 length:2 ticket)…
//!                           | Close  context:32 S:32…
//! reply    version:1 verdict:1 | what was asked for, if the verdict is 0
//! ```

use ringsum_client::Malformed;
use ringsum_client::internals::clause::TrusteeKeys;
use ringsum_client::internals::keys::ticket::KEM_KEY;
use ringsum_client::internals::keys::{Context, model_digest};
use ringsum_client::internals::wire::Reader;

const VERSION: u8 = 1;
/// The most tickets in one request.
pub(crate) const BATCH: usize = 256;

macro_rules! refusals {
    ($($variant:ident = $code:literal: $text:literal,)*) => {
        /// Why a trustee refused a request, or one ticket.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
        #[non_exhaustive]
        pub enum Refusal {
            $(#[doc = $text] #[error($text)] $variant = $code,)*
        }

        impl Refusal {
            /// What a verdict says. 0 is no refusal.
            pub(crate) fn of(verdict: u8) -> Result<(), Self> {
                match verdict {
                    0 => Ok(()),
                    $($code => Err(Self::$variant),)*
                    _ => Err(Self::Other),
                }
            }
        }
    };
}

refusals! {
    Malformed = 1: "a message between it and the aggregator is not valid; are both of one release?",
    OtherRound = 2: "it has another round open, or has lost this one; a trustee serves one aggregator",
    BadAnnouncement = 3: "the announcement is unsafe, or does not name the trustee's keys",
    BelowFloor = 4: "the roster may be smaller than the trustee allows; raise `min_roster`",
    TooLarge = 5: "the round has more values than the trustee allows",
    NeedsNoise = 6: "it keeps a privacy budget, and so takes only rounds with `noise`",
    OtherRoster = 7: "the roster is not one of tickets that it accepted, or not the one that it answered for",
    NotListed = 8: "the device is not on its list",
    BadTicket = 9: "the ticket is not this device's for this round",
    SecondTicket = 10: "it has another ticket from this device",
    OverBudget = 11: "the device would pass its privacy budget",
    Other = 255: "a cause that this release does not know",
}

impl From<Malformed> for Refusal {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// A request to a trustee.
pub enum Request<'a> {
    /// Erase the open round, and make keys for another.
    Open,
    /// Tie those keys to this announcement, which its clauses follow.
    Bind(&'a [u8]),
    /// Say which of these tickets you accept. Each comes with its device's key.
    Check(Context, Vec<([u8; 32], &'a [u8])>),
    /// Answer for this roster, whose keys are in rising order.
    Close(Context, &'a [[u8; 32]]),
}

fn version(r: &mut Reader<'_>) -> Result<(), Malformed> {
    match r.u8()? {
        VERSION => Ok(()),
        other => Err(Malformed::Version(other)),
    }
}

impl<'a> Request<'a> {
    /// Parses a whole request.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut r = Reader(bytes);
        version(&mut r)?;
        let request = match r.u8()? {
            1 => Self::Open,
            2 => Self::Bind(r.rest()),
            3 => {
                let context = Context(*r.array()?);
                let mut tickets = Vec::new();
                while !r.0.is_empty() && tickets.len() < BATCH {
                    let device = *r.array()?;
                    let len = r.u16()?;
                    tickets.push((device, r.take(len.into())?));
                }
                Self::Check(context, tickets)
            }
            4 => Self::Close(Context(*r.array()?), r.take(r.0.len() / 32 * 32)?.as_chunks().0),
            _ => return Err(Malformed::Field),
        };
        r.end().map(|()| request)
    }

    /// Its bytes.
    pub fn emit(&self) -> Vec<u8> {
        match self {
            Self::Open => vec![VERSION, 1],
            Self::Bind(round) => [&[VERSION, 2], *round].concat(),
            Self::Check(context, tickets) => {
                let mut bytes = [&[VERSION, 3][..], &context.0].concat();
                for (device, ticket) in tickets {
                    bytes.extend(
                        [device, &(ticket.len() as u16).to_le_bytes()[..], ticket].concat(),
                    );
                }
                bytes
            }
            Self::Close(context, roster) => {
                [&[VERSION, 4][..], &context.0, roster.as_flattened()].concat()
            }
        }
    }
}

/// The bytes of a reply.
pub(crate) fn reply(answer: Result<&[u8], Refusal>) -> Vec<u8> {
    match answer {
        Ok(bytes) => [&[VERSION, 0], bytes].concat(),
        Err(refusal) => vec![VERSION, refusal as u8],
    }
}

/// What a reply holds.
pub fn answer(reply: &[u8]) -> Result<&[u8], Refusal> {
    let mut r = Reader(reply);
    version(&mut r)?;
    Refusal::of(r.u8()?).map(|()| r.rest())
}

/// A trustee's keys for one round, and what it asks of that round.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    pub(crate) keys: TrusteeKeys,
    pub(crate) kem_key: Vec<u8>,
    pub(crate) min_roster: u32,
    pub(crate) needs_noise: bool,
}

impl Offer {
    /// The request for an offer. It erases the round that the trustee has open.
    pub fn request() -> Vec<u8> {
        Request::Open.emit()
    }

    /// Reads the reply of the trustee whose long-term key is `key`.
    pub fn parse(key: [u8; 32], reply: &[u8]) -> Result<Self, Refusal> {
        let mut r = Reader(answer(reply)?);
        let round = *r.array()?;
        let kem_key = r.take(KEM_KEY)?.to_vec();
        let keys = TrusteeKeys { long_term: key, round, kem: model_digest(&kem_key) };
        let offer = Self { keys, kem_key, min_roster: r.u32()?, needs_noise: r.flag()? };
        Ok(r.end().map(|()| offer)?)
    }

    /// The reply that [`Self::parse`] reads.
    pub(crate) fn emit(&self) -> Vec<u8> {
        let asks = [&self.min_roster.to_le_bytes()[..], &[self.needs_noise.into()]].concat();
        reply(Ok(&[&self.keys.round[..], &self.kem_key, &asks].concat()))
    }

    /// The length of that reply.
    pub const LEN: usize = 2 + 32 + KEM_KEY + 5;

    /// The trustee's long-term key.
    pub fn key(&self) -> [u8; 32] {
        self.keys.long_term
    }
}
