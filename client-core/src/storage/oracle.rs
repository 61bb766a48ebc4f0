//! The noise oracle (the paper's definition of `Setup`, `Write` and `Read`), and with it all else
//! that a client must remember across a power cut.
//!
//! ```text
//! value  | round | live | context | seed | written | pins | neighbours | update | roster | zeros |
//! bytes      8      1       32       32       4       1         16         16       16      18
//! ```
//!
//! It keeps a seed and a count of positions, not polynomials, so its size does not depend on the
//! model. It holds one round. What must not change within a round is *pinned*: its keyed digest is
//! written once, before anything that depends on it leaves, and must match ever after.

use crate::error::Error;
use crate::keys::{Context, Digest, Keys};
use crate::sampling::secret::{NoiseSeed, RoundSeed};
use crate::storage::flash::log::{Found, Log, VALUE};
use crate::wire::{Malformed, Reader, Writer};
use embedded_storage::nor_flash::NorFlash;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// What can be pinned.
#[derive(Clone, Copy, Debug)]
pub enum Pin {
    /// The client's place, and its neighbours in the frozen set with their keys (rule 1).
    Neighbours = 0,
    /// The weight and the values (rule 1). It also marks precomputed pads as spent.
    Update = 1,
    /// The roster (rule 3).
    Roster = 2,
}

/// Why the oracle did not store something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It holds no round.
    NoRound,
    /// It already holds something else in that place, or a round as late.
    Conflict,
    /// The flash failed, or the oracle is full.
    Fault(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Fault(error)
    }
}

/// How far a round has come.
#[derive(Clone, Copy, Default, PartialEq)]
struct Marks {
    /// Strips `0..written` have been written.
    written: u32,
    pins: [Option<Digest>; 3],
}

/// The oracle of one client.
pub struct Oracle<F> {
    log: Log<F>,
    round: u64,
    keys: Option<Keys>,
    marks: Marks,
    /// The pages that are known to keep what should be erased.
    stuck: usize,
}

fn emit(round: u64, live: Option<(&Keys, &Marks)>) -> Zeroizing<[u8; VALUE]> {
    let mut value = Zeroizing::new([0; VALUE]);
    let mut w = Writer::new(&mut *value);
    w.put(&round.to_le_bytes()).put(&[live.is_some().into()]);
    if let Some((keys, Marks { written, pins })) = live {
        let pinned = pins.iter().rev().fold(0, |bits, pin| bits << 1 | u8::from(pin.is_some()));
        w.put(&keys.context.0).put(keys.seed.expose()).put(&written.to_le_bytes()).put(&[pinned]);
        for pin in pins {
            w.put(&pin.unwrap_or_default());
        }
    }
    value
}

fn parse(value: &[u8]) -> Result<(u64, Option<Keys>, Marks), Malformed> {
    let mut r = Reader(value);
    let (round, live) = (r.u64()?, r.flag()?);
    let keys = Keys { context: Context(*r.array()?), seed: RoundSeed::new(*r.array()?) };
    let (mut marks, pinned) = (Marks { written: r.u32()?, ..Marks::default() }, r.u8()?);
    for (index, pin) in marks.pins.iter_mut().enumerate() {
        *pin = (pinned >> index & 1 == 1).then_some(*r.array()?);
    }
    Ok((round, live.then_some(keys), marks))
}

impl<F: NorFlash> Oracle<F> {
    /// Opens a flash with any contents, and completes an erasure that a power cut broke off.
    pub fn open(flash: F) -> Result<Self, Error> {
        let mut value = Zeroizing::new([0; VALUE]);
        let has_ended = |value: &[u8]| !matches!(parse(value), Ok((_, Some(_), _)));
        let (log, found) = Log::open(flash, &mut value, has_ended)?;
        let (round, keys, marks) = parse(&*value).unwrap_or_default();
        let mut oracle = Self { log, round, keys, marks, stuck: 0 };
        // Rule 8: an earlier state would forget what has already left.
        match found {
            Found::Older => oracle.end_round(None)?,
            // That page is the only sign of the doubt, so it stays until the end is on record.
            Found::Doubtful(page) => oracle.end_round(Some(page))?,
            Found::Nothing | Found::Newest => {}
        }
        if oracle.keys.is_none() {
            oracle.log.purge()?;
        }
        Ok(oracle)
    }

    /// The number of the last round set up; 0 before the first.
    pub fn round(&self) -> u64 {
        self.round
    }

    /// The secrets of that round, until it is erased.
    pub fn keys(&self) -> Result<&Keys, Refusal> {
        self.keys.as_ref().ok_or(Refusal::NoRound)
    }

    /// `Setup`: an empty table for a round later than any before (rule 8).
    pub fn setup(&mut self, round: u64, keys: Keys) -> Result<(), Refusal> {
        if self.keys.is_some() {
            return Err(Error::OracleFull.into());
        }
        if round <= self.round {
            return Err(Refusal::Conflict);
        }
        self.log.write(&emit(round, Some((&keys, &Marks::default()))))?;
        (self.round, self.keys, self.marks) = (round, Some(keys), Marks::default());
        Ok(())
    }

    /// `Write`: defines the noise of strips `0..strips`, and in the same step pins the update that
    /// it will hide, if that exists yet.
    pub fn write(&mut self, strips: u32, update: Option<Digest>) -> Result<(), Refusal> {
        let marks = Marks { written: self.marks.written.max(strips), ..self.marks };
        match update {
            Some(digest) => self.store_pinned(marks, Pin::Update, digest),
            None => self.store(marks),
        }
    }

    /// `Read`: the noise of the strips before `end`, or ⊥ if one of them was never written.
    pub fn read(&self, end: u32) -> Option<NoiseSeed> {
        self.keys.as_ref().filter(|_| end <= self.marks.written).map(Keys::noise)
    }

    /// Stores a digest for the rest of the round, or checks it against the one stored.
    pub fn pin(&mut self, pin: Pin, digest: Digest) -> Result<(), Refusal> {
        self.store_pinned(self.marks, pin, digest)
    }

    /// Whether this round has stored such a digest.
    pub fn is_pinned(&self, pin: Pin) -> bool {
        self.marks.pins[pin as usize].is_some()
    }

    fn store_pinned(&mut self, mut marks: Marks, pin: Pin, digest: Digest) -> Result<(), Refusal> {
        let stored = marks.pins[pin as usize].get_or_insert(digest);
        if stored.ct_eq(&digest).into() { self.store(marks) } else { Err(Refusal::Conflict) }
    }

    fn store(&mut self, marks: Marks) -> Result<(), Refusal> {
        let value = emit(self.round, Some((self.keys()?, &marks)));
        let shape = |marks: &Marks| (marks.written, marks.pins.map(|pin| pin.is_some()));
        if shape(&marks) != shape(&self.marks) {
            self.log.write(&value)?;
            self.marks = marks;
        }
        Ok(())
    }

    /// Ends the round: only its number stays, in RAM and on flash (rule 9).
    pub fn erase(&mut self) -> Result<(), Error> {
        self.end_round(None)?;
        self.purge()
    }

    fn end_round(&mut self, spared: Option<usize>) -> Result<(), Error> {
        self.log.write_on_new_page(&emit(self.round, None), spared)?;
        (self.keys, self.marks) = (None, Marks::default());
        Ok(())
    }

    /// Erases what an ended round has left on flash, in case a power cut or a fault broke that off.
    ///
    /// A page that keeps its contents is an error once. To stop for good would not erase it either.
    pub fn purge(&mut self) -> Result<(), Error> {
        if self.keys.is_some() {
            return Ok(());
        }
        let known = self.stuck;
        self.stuck = self.log.purge()?;
        if self.stuck > known { Err(Error::Flash) } else { Ok(()) }
    }
}
