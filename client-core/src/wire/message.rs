//! What the three messages of a trustee round hold. `docs/formats/messages.md` has every byte.
//!
//! ```text
//! request  | 1 | Noise IK, first message: `Request`      |
//! answer   |     Noise IK, second message: a verdict     | record | ... | end |
//! upload   | 2 | Noise X: `UploadHeader`                 | record | ... | end |
//!
//! record   | length:2, big-endian | a sealed `Record` |
//! ```
//!
//! Nearly every record holds a frame, as it would travel on a connection. So a message is the frames
//! of one side, without the other's turns.

use super::{MAX_FRAME, MIN_FRAME, Malformed, Reader, VERSION, Writer};
use crate::keys::{Context, TAG};

/// The first byte of a request.
pub const REQUEST: u8 = 1;
/// The first byte of an upload.
pub const UPLOAD: u8 = 2;
/// The Noise prologue of a request, and so of its answer. It carries the format's version.
pub const REQUEST_PROLOGUE: &[u8] = b"ringsum/request/1";
/// The Noise prologue of an upload.
pub const UPLOAD_PROLOGUE: &[u8] = b"ringsum/upload/1";

/// What Noise adds to a first message: the ephemeral key, the sealed static key, and a tag.
const HANDSHAKE: usize = 32 + (32 + TAG) + TAG;
/// The length of every request.
pub const REQUEST_LEN: usize = 1 + HANDSHAKE + Request::LEN;
/// The length of an upload before its first record.
pub const UPLOAD_HEADER_LEN: usize = 1 + HANDSHAKE + UploadHeader::LEN;
/// The bytes of a record's length.
pub const LENGTH: usize = 2;

/// What a device wants of an answer, beside the terms of the open round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Wants {
    /// The round's layout. The default is `true`.
    pub layout: bool,
    /// The round's model, unless the device holds it. The default is `true`.
    pub model: bool,
    /// The result of a round that it has uploaded to. The default is `false`, since the next round's
    /// model is that result.
    pub result: bool,
    /// While no round is open, the newest model, unless the device holds it. The default is `false`.
    pub newest_model: bool,
}

impl Default for Wants {
    fn default() -> Self {
        Self { layout: true, model: true, result: false, newest_model: false }
    }
}

/// What a device asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The most bytes in a record, before sealing.
    pub record: u16,
    /// The last round that the device has dealt with, or 0.
    pub round: u64,
    /// Whether it has sent an upload to that round, and asks how that has fared.
    pub awaits: bool,
    /// Whether it uses ML-KEM, and so needs the trustees' keys for that.
    pub uses_kem: bool,
    /// What else it wants.
    pub wants: Wants,
    /// The digest of the model that it holds, or zeros.
    pub held: [u8; 32],
}

fn record_size(r: &mut Reader<'_>) -> Result<u16, Malformed> {
    let size = r.u16()?;
    if (MIN_FRAME..=MAX_FRAME).contains(&size.into()) { Ok(size) } else { Err(Malformed::Field) }
}

impl Request {
    /// The length of its bytes.
    pub const LEN: usize = 2 + 8 + 1 + 32;

    /// Its bytes.
    pub fn emit(&self) -> [u8; Self::LEN] {
        let Wants { layout, model, result, newest_model } = self.wants;
        let flags = [self.awaits, self.uses_kem, layout, model, result, newest_model];
        let flags = flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u8::from(flag));
        let mut bytes = [0; Self::LEN];
        let mut w = Writer::new(&mut bytes);
        w.put(&self.record.to_le_bytes()).put(&self.round.to_le_bytes());
        w.put(&[flags]).put(&self.held);
        bytes
    }

    /// Reads its bytes. A wish from a later release is passed over.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut r = Reader(bytes);
        let (record, round, flags) = (record_size(&mut r)?, r.u64()?, r.u8()?);
        let [awaits, uses_kem, layout, model, result, newest_model] =
            core::array::from_fn(|bit| flags >> bit & 1 == 1);
        let wants = Wants { layout, model, result, newest_model };
        let request = Self { record, round, awaits, uses_kem, wants, held: *r.array()? };
        r.end().map(|()| request)
    }
}

/// What an upload says of itself, so that one which cannot count is refused at once (rule 26).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UploadHeader {
    /// The most bytes in a record, before sealing.
    pub record: u16,
    /// The round's number.
    pub round: u64,
    /// The hash of its announcement, `C`.
    pub context: Context,
}

impl UploadHeader {
    /// The length of its bytes.
    pub const LEN: usize = 2 + 8 + 32;

    /// Its bytes.
    pub fn emit(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let mut w = Writer::new(&mut bytes);
        w.put(&self.record.to_le_bytes()).put(&self.round.to_le_bytes()).put(&self.context.0);
        bytes
    }

    /// Reads its bytes.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut r = Reader(bytes);
        let (record, round) = (record_size(&mut r)?, r.u64()?);
        let header = Self { record, round, context: Context(*r.array()?) };
        r.end().map(|()| header)
    }
}

/// What a record holds. Its first byte says which.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// A frame: a reply in an answer, and a `Put` in an upload.
    Frame(&'a [u8]),
    /// In an answer, the bytes of the newest model from this offset on.
    NewestModel(u32, &'a [u8]),
    /// After all of those, its digest.
    NewestDigest(&'a [u8; 32]),
    /// Nothing. The message ends here, and without this it was cut (rule 22).
    End,
}

impl<'a> Record<'a> {
    /// The bytes before those of the model in a [`Self::NewestModel`].
    pub const MODEL_HEADER: usize = 5;

    /// Reads an opened record.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut r = Reader(bytes);
        let record = match r.u8() {
            Err(_) => Self::End,
            Ok(VERSION) => return Ok(Self::Frame(bytes)),
            Ok(128) => Self::NewestModel(r.u32()?, r.rest()),
            Ok(129) => Self::NewestDigest(r.array()?),
            Ok(_) => return Err(Malformed::Field),
        };
        r.end().map(|()| record)
    }

    /// Writes it, and returns its length.
    pub fn emit(&self, out: &mut [u8]) -> usize {
        let mut w = Writer::new(out);
        match *self {
            Self::Frame(frame) => w.put(frame),
            Self::NewestModel(at, bytes) => w.put(&[128]).put(&at.to_le_bytes()).put(bytes),
            Self::NewestDigest(digest) => w.put(&[129]).put(digest),
            Self::End => &mut w,
        }
        .written()
    }
}
