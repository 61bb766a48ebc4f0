//! The payloads that a device and a bridge publish. `docs/formats/mqtt.md` specifies them.
//!
//! ```text
//! 0      1          5      6       10
//! | kind | exchange | pass | index | the rest, by kind
//! ```

use core::ops::Range;

use crate::wire::message::REQUEST_LEN;

/// The bytes that every packet begins with.
pub const HEADER: usize = 10;
/// The bytes of an [`Body::Answer`] before its piece.
pub const ANSWER_HEADER: usize = HEADER + 8;
/// The least packet size, which has room for a request.
pub const MIN_PACKET: usize = 160;
/// The greatest packet size.
pub const MAX_PACKET: usize = 16_384;

const UPLOAD: u8 = 1;
const SYNC: u8 = 2;
const REQUEST: u8 = 3;
const FETCH: u8 = 4;
const ANSWER: u8 = 129;
const SYNCED: u8 = 130;
const MISSING: u8 = 131;
const FAILED: u8 = 132;

/// The payload of one MQTT message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The device's number for the exchange.
    pub exchange: u32,
    /// How many times the device has gone back to the start of its upload.
    pub pass: u8,
    /// What it says.
    pub body: Body<'a>,
}

/// What a packet says. A device sends the first four, and a bridge the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Body<'a> {
    /// A piece of the upload.
    Upload { index: u32, bytes: &'a [u8] },
    /// Asks to hear that the bridge has caught up with this many pieces.
    Sync { pieces: u32 },
    /// Follows an upload of this many pieces, and asks for the answer in packets of `size` bytes,
    /// `window` at a time.
    Request { pieces: u32, size: u16, window: u8, request: &'a [u8; REQUEST_LEN] },
    /// Asks for a window of the answer, from this piece on.
    Fetch { index: u32 },
    /// One of the pieces of the answer that has this tag.
    Answer { index: u32, pieces: u32, tag: u32, bytes: &'a [u8] },
    /// The reply to a `Sync`.
    Synced { pieces: u32 },
    /// All the pieces of the upload that the bridge lacks are among these.
    Missing(Range<u32>),
    /// The exchange is over without an answer, with this status of HTTP.
    Failed { status: u16 },
}

impl<'a> Packet<'a> {
    /// Reads a payload. Whoever gets a malformed one ignores it.
    pub fn parse(payload: &'a [u8]) -> Option<Self> {
        if payload.len() > MAX_PACKET {
            return None;
        }
        let (&kind, rest) = payload.split_first()?;
        let (exchange, rest) = word(rest)?;
        let (&pass, rest) = rest.split_first()?;
        let (index, rest) = word(rest)?;
        let body = match (kind, rest) {
            (UPLOAD, bytes @ [_, ..]) => Body::Upload { index, bytes },
            (SYNC, []) => Body::Sync { pieces: index },
            (REQUEST, &[low, high, window @ 1..=255, ref request @ ..]) => {
                let size = u16::from_le_bytes([low, high]);
                if !(MIN_PACKET..=MAX_PACKET).contains(&size.into()) {
                    return None;
                }
                Body::Request { pieces: index, size, window, request: request.try_into().ok()? }
            }
            (FETCH, []) => Body::Fetch { index },
            (ANSWER, rest) => {
                let (pieces, rest) = word(rest)?;
                let (tag, bytes) = word(rest)?;
                if index >= pieces || bytes.is_empty() {
                    return None;
                }
                Body::Answer { index, pieces, tag, bytes }
            }
            (SYNCED, []) => Body::Synced { pieces: index },
            (MISSING, end) => {
                let end = u32::from_le_bytes(end.try_into().ok()?);
                Body::Missing((index < end).then_some(index..end)?)
            }
            (FAILED, []) => Body::Failed { status: index.try_into().ok()? },
            _ => return None,
        };
        Some(Self { exchange, pass, body })
    }

    /// Writes the payload, and returns its length.
    ///
    /// # Panics
    /// If `out` is too short.
    pub fn emit(&self, out: &mut [u8]) -> usize {
        let mut write = |kind: u8, index: u32, rest: &[&[u8]]| {
            let header: [&[u8]; 4] =
                [&[kind], &self.exchange.to_le_bytes(), &[self.pass], &index.to_le_bytes()];
            let mut len = 0;
            for field in header.iter().chain(rest) {
                out[len..len + field.len()].copy_from_slice(field);
                len += field.len();
            }
            len
        };
        match self.body {
            Body::Upload { index, bytes } => write(UPLOAD, index, &[bytes]),
            Body::Sync { pieces } => write(SYNC, pieces, &[]),
            Body::Request { pieces, size, window, request } => {
                write(REQUEST, pieces, &[&size.to_le_bytes(), &[window], request])
            }
            Body::Fetch { index } => write(FETCH, index, &[]),
            Body::Answer { index, pieces, tag, bytes } => {
                write(ANSWER, index, &[&pieces.to_le_bytes(), &tag.to_le_bytes(), bytes])
            }
            Body::Synced { pieces } => write(SYNCED, pieces, &[]),
            Body::Missing(Range { start, end }) => write(MISSING, start, &[&end.to_le_bytes()]),
            Body::Failed { status } => write(FAILED, status.into(), &[]),
        }
    }
}

fn word(bytes: &[u8]) -> Option<(u32, &[u8])> {
    bytes.split_first_chunk().map(|(word, rest)| (u32::from_le_bytes(*word), rest))
}
