//! Frames. The client asks and the aggregator answers; `docs/formats/wire.md` has every byte.
//!
//! ```text
//! request  version:1 kind:1 round:8 frame:2 | Poll   live:1 hold_ms:2
//!                                           | Get    doc:1 at:4
//!                                           | Put    doc:1 at:4 records
//!                                           | Leave  reason:1
//! reply    version:1 kind:1 round:8         | Wait
//!                                           | Task   doc:1 at:4 count:2 records
//!                                           | Data   doc:1 at:4 count:2 records
//!                                           | Ended  ending:1
//!                                           | Later  ms:4
//!                                           | Stored
//! ```
//!
//! All else that travels is a [`Doc`]: an array of fixed-size records, addressed by index. So any
//! frame can be sent twice, and any transfer goes on from any record, at any frame size.
//!
//! Version 2 adds documents and replies, and leaves the frames' first byte at 1. A client meets one
//! only after it has asked for it, so clients and aggregators of either version work together.

pub mod announcement;
pub mod clause;
mod codes;
pub mod compression;
pub mod message;
mod reader;
pub mod window;

pub use codes::{Ending, Reason};
pub use reader::{Malformed, Reader, Writer};

/// The first byte of every frame.
pub const VERSION: u8 = 1;
/// The smallest frame size that a client may state.
pub const MIN_FRAME: usize = 256;
/// The largest frame: a Noise message less its tag.
pub const MAX_FRAME: usize = 65_519;
/// The bytes before the records of a `Put`, a `Task` or a `Data`.
pub const HEADER: usize = 17;
/// The record of round 0's announcement that stands for [`Ask::When`].
const WHEN: u32 = 2;

macro_rules! docs {
    ($($(#[$doc:meta])* $name:ident = $code:literal,)*) => {
        /// An array of records that one side sends the other.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Doc {
            $($(#[$doc])* $name = $code,)*
        }

        impl TryFrom<u8> for Doc {
            type Error = Malformed;

            fn try_from(code: u8) -> Result<Self, Malformed> {
                match code {
                    $($code => Ok(Self::$name),)*
                    _ => Err(Malformed::Field),
                }
            }
        }
    };
}

docs! {
    /// Fetched: the round's parameters.
    Announcement = 1,
    /// Fetched: the tensors' names and shapes.
    Layout = 2,
    /// Fetched: the model to train.
    Model = 3,
    /// Fetched: the client's seat and public weight.
    Place = 4,
    /// Fetched: the neighbours in the frozen set, with their mask keys.
    Frozen = 5,
    /// Fetched: the roster's size, and the neighbours on it.
    Roster = 6,
    /// Fetched: the key of a sealed result, wrapped for this client.
    ResultKey = 7,
    /// Fetched: the sums.
    Result = 8,
    /// Fetched: the clauses of an announcement of version 2. Its records differ in size.
    Clauses = 10,
    /// Fetched: each trustee's ML-KEM key for this round.
    KemKeys = 11,
    /// Sent: the client's public keys.
    Keys = 16,
    /// Sent: Shamir shares, sealed to each neighbour.
    Shares = 17,
    /// Sent: `b_i`.
    Upload = 18,
    /// Sent: what removes the masks shared with neighbours off the roster.
    Unmask = 19,
    /// Sent: `h_i`, or the key seed.
    Finish = 20,
    /// Sent: shares of the key seeds of silent neighbours on the roster.
    Recover = 21,
    /// Sent by an output client: the result's key, wrapped for each client.
    Wrap = 22,
    /// Sent by an output client: the sealed sums.
    Seal = 23,
    /// Sent in a trustee round, before `b_i`: what each trustee gets its seed from.
    Ticket = 25,
    /// Sent by a trustee: `R_j`, or with noise its share of the sum.
    Answer = 26,
}

/// What a client asks.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Ask<'a> {
    /// What next?
    Poll {
        /// Whether the client is in the round. If not, that round is the last it has dealt with.
        live: bool,
        /// How long the aggregator may wait for something to say.
        hold_ms: u16,
    },
    /// The records of a document, from this one on.
    Get(Doc, u32),
    /// Takes these records of a document, which start at this one.
    Put(Doc, u32, &'a [u8]),
    /// The client will say no more in this round.
    Leave(Reason),
    /// When should the client come back? On the wire it is a `Get` in round 0, which no aggregator
    /// has, so one of version 1 answers [`Ending::UnknownRound`].
    When,
}

/// A frame from a client.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Request<'a> {
    /// The round's number.
    pub round: u64,
    /// The largest frame that the client can take or send.
    pub frame: u16,
    /// What it asks.
    pub ask: Ask<'a>,
}

/// Consecutive records of a document.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Batch<'a> {
    /// The document.
    pub doc: Doc,
    /// The index of the first record.
    pub at: u32,
    /// The number of records.
    pub count: u16,
    /// The records.
    pub bytes: &'a [u8],
}

/// What the aggregator says.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Say<'a> {
    /// Nothing to do yet.
    Wait,
    /// Send these records next; the bytes are one input for each. For [`Doc::Result`]: fetch it.
    Task(Batch<'a>),
    /// The records asked for.
    Data(Batch<'a>),
    /// The round is over for this client.
    Ended(Ending),
    /// In a trustee round: the client's upload is stored, and there is no result yet.
    Stored,
    /// The answer to [`Ask::When`]: the client misses nothing if it sleeps this long.
    Later {
        /// The time, in milliseconds.
        ms: u32,
    },
}

/// A frame from the aggregator.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Reply<'a> {
    /// The round's number.
    pub round: u64,
    /// What it says.
    pub say: Say<'a>,
}

/// Reads what requests and replies start with: returns the kind, the round and the remainder.
fn open(frame: &[u8]) -> Result<(u8, u64, Reader<'_>), Malformed> {
    if frame.len() > MAX_FRAME {
        return Err(Malformed::Oversized);
    }
    let mut reader = Reader(frame);
    match reader.u8()? {
        VERSION => Ok((reader.u8()?, reader.u64()?, reader)),
        version => Err(Malformed::Version(version)),
    }
}

impl<'a> Request<'a> {
    /// Parses a whole frame.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (kind, round, mut r) = open(bytes)?;
        let frame = r.u16()?;
        if !(MIN_FRAME..=MAX_FRAME).contains(&frame.into()) {
            return Err(Malformed::Field);
        }
        let ask = match kind {
            1 => Ask::Poll { live: r.flag()?, hold_ms: r.u16()? },
            2 => match (round, r.u8()?.try_into()?, r.u32()?) {
                (0, Doc::Announcement, WHEN) => Ask::When,
                (_, doc, at) => Ask::Get(doc, at),
            },
            3 => Ask::Put(r.u8()?.try_into()?, r.u32()?, r.rest()),
            4 => Ask::Leave(r.u8()?.into()),
            _ => return Err(Malformed::Field),
        };
        r.end().map(|()| Self { round, frame, ask })
    }

    /// Writes the frame and returns its length. Records may also be put in place afterwards.
    pub fn emit(&self, out: &mut [u8]) -> usize {
        let kind = match self.ask {
            Ask::Poll { .. } => 1,
            Ask::Get(..) | Ask::When => 2,
            Ask::Put(..) => 3,
            Ask::Leave(_) => 4,
        };
        let round = if self.ask == Ask::When { 0 } else { self.round };
        let mut w = Writer::new(out);
        w.put(&[VERSION, kind]).put(&round.to_le_bytes()).put(&self.frame.to_le_bytes());
        match self.ask {
            Ask::Poll { live, hold_ms } => w.put(&[live.into()]).put(&hold_ms.to_le_bytes()),
            Ask::Get(doc, at) => w.put(&[doc as u8]).put(&at.to_le_bytes()),
            Ask::Put(doc, at, bytes) => w.put(&[doc as u8]).put(&at.to_le_bytes()).put(bytes),
            Ask::Leave(reason) => w.put(&[reason as u8]),
            Ask::When => w.put(&[Doc::Announcement as u8]).put(&WHEN.to_le_bytes()),
        }
        .written()
    }
}

impl<'a> Batch<'a> {
    fn parse(r: &mut Reader<'a>) -> Result<Self, Malformed> {
        Ok(Self { doc: r.u8()?.try_into()?, at: r.u32()?, count: r.u16()?, bytes: r.rest() })
    }
}

impl<'a> Reply<'a> {
    /// Parses a whole frame.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (kind, round, mut r) = open(bytes)?;
        let say = match kind {
            129 => Say::Wait,
            130 => Say::Task(Batch::parse(&mut r)?),
            131 => Say::Data(Batch::parse(&mut r)?),
            132 => Say::Ended(r.u8()?.into()),
            133 => Say::Later { ms: r.u32()? },
            134 => Say::Stored,
            _ => return Err(Malformed::Field),
        };
        r.end().map(|()| Self { round, say })
    }

    /// Writes the frame and returns its length. Records may also be put in place afterwards.
    pub fn emit(&self, out: &mut [u8]) -> usize {
        let kind = match self.say {
            Say::Wait => 129,
            Say::Task(_) => 130,
            Say::Data(_) => 131,
            Say::Ended(_) => 132,
            Say::Later { .. } => 133,
            Say::Stored => 134,
        };
        let mut w = Writer::new(out);
        w.put(&[VERSION, kind]).put(&self.round.to_le_bytes());
        match self.say {
            Say::Wait | Say::Stored => &mut w,
            Say::Task(batch) | Say::Data(batch) => w
                .put(&[batch.doc as u8])
                .put(&batch.at.to_le_bytes())
                .put(&batch.count.to_le_bytes())
                .put(batch.bytes),
            Say::Ended(ending) => w.put(&[ending as u8]),
            Say::Later { ms } => w.put(&ms.to_le_bytes()),
        }
        .written()
    }
}
