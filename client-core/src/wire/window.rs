//! The frames by which one document crosses a connection without a round trip for each part.
//!
//! ```text
//! ask for windows   a Put of the announcement of round 0, whose records are another request
//! offer             that request's reply, with the version 2
//! Fetch             a Get of kind 5, and then end:4      every reply up to that record follows
//! QuietPut          a Put of kind 6                      no reply follows
//! ```
//!
//! An aggregator from before windows has no round 0, and says so. Only the two ends of a connection
//! know these frames: each is turned into plain ones before a state machine sees it.

use core::ops::Range;

use super::{Ask, Batch, Doc, HEADER, Reply, Request, Say, VERSION};

/// The first byte of a reply that offers windows.
const OFFER: u8 = 2;
const GET: u8 = 2;
const PUT: u8 = 3;
const FETCH: u8 = 5;
const QUIET_PUT: u8 = 6;

/// What a request asks beside what its plain form does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Nothing.
    Plain,
    /// Whether the aggregator offers windows.
    AsksForWindows,
    /// The rest of a document, up to this record.
    Fetch(u32),
    /// To get no reply, since more of the same document follows.
    QuietPut,
}

impl Framing {
    /// Turns the plain request `buffer[..len]` into one with this framing, and returns its length. A
    /// request that asks for windows has at most [`HEADER`] bytes before, and twice that after.
    pub fn apply(self, buffer: &mut [u8], len: usize) -> usize {
        match self {
            Self::Plain => len,
            Self::AsksForWindows => {
                buffer.copy_within(..len, HEADER);
                let frame = u16::from_le_bytes([buffer[10], buffer[11]]);
                Request { round: 0, frame, ask: Ask::Put(Doc::Announcement, 0, &[]) }.emit(buffer)
                    + len
            }
            Self::Fetch(end) => {
                buffer[1] = FETCH;
                buffer[len..][..4].copy_from_slice(&end.to_le_bytes());
                len + 4
            }
            Self::QuietPut => {
                buffer[1] = QUIET_PUT;
                len
            }
        }
    }

    /// The reverse: gives a request's framing, and where its plain form now is. What is malformed
    /// stays so.
    pub fn strip(frame: &mut [u8]) -> (Self, Range<usize>) {
        let len = frame.len();
        match frame {
            [VERSION, kind @ FETCH, .., a, b, c, d] => {
                *kind = GET;
                (Self::Fetch(u32::from_le_bytes([*a, *b, *c, *d])), 0..len - 4)
            }
            [VERSION, kind @ QUIET_PUT, ..] => {
                *kind = PUT;
                (Self::QuietPut, 0..len)
            }
            _ => match Request::parse(frame) {
                Ok(Request { round: 0, ask: Ask::Put(Doc::Announcement, 0, _), .. }) => {
                    (Self::AsksForWindows, HEADER..len)
                }
                _ => (Self::Plain, 0..len),
            },
        }
    }

    /// In a fetch, the record that follows those of `reply`, if another reply is due.
    pub fn next_record(self, reply: &[u8]) -> Option<(Doc, u32)> {
        let (Self::Fetch(end), Ok(Reply { say: Say::Data(batch), .. })) =
            (self, Reply::parse(reply))
        else {
            return None;
        };
        let Batch { doc, at, count, .. } = batch;
        at.checked_add(count.into()).filter(|&next| at < next && next < end).map(|next| (doc, next))
    }

    /// The plain request that the aggregator answers next, after `reply` to one for this round and
    /// frame size.
    pub fn next_request(self, round: u64, frame: u16, reply: &[u8]) -> Option<[u8; HEADER]> {
        let (doc, at) = self.next_record(reply)?;
        let mut next = [0; HEADER];
        Request { round, frame, ask: Ask::Get(doc, at) }.emit(&mut next);
        Some(next)
    }

    /// Readies the reply to the plain request, and says whether it is sent at all.
    pub fn prepare_reply(self, reply: &mut [u8]) -> bool {
        if let (Self::AsksForWindows, [version, ..]) = (self, reply) {
            *version = OFFER;
        }
        self != Self::QuietPut
    }
}

/// Whether a reply offers windows. It is then made plain.
pub fn take_offer(reply: &mut [u8]) -> bool {
    let [version @ OFFER, ..] = reply else { return false };
    *version = VERSION;
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_framing_has_the_specified_bytes_and_comes_off_again() {
        let get = Ask::Get(Doc::Model, 9);
        let cases: [(_, _, &[u8]); 3] = [
            (
                Framing::Fetch(700),
                get,
                &[1, 5, 7, 0, 0, 0, 0, 0, 0, 0, 0, 4, 3, 9, 0, 0, 0, 188, 2, 0, 0],
            ),
            (
                Framing::QuietPut,
                Ask::Put(Doc::Upload, 9, &[42]),
                &[1, 6, 7, 0, 0, 0, 0, 0, 0, 0, 0, 4, 18, 9, 0, 0, 0, 42],
            ),
            (
                Framing::AsksForWindows,
                get,
                &[
                    1, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4, 1, 0, 0, 0, 0, //
                    1, 2, 7, 0, 0, 0, 0, 0, 0, 0, 0, 4, 3, 9, 0, 0, 0,
                ],
            ),
        ];
        for (framing, ask, bytes) in cases {
            let (request, mut buffer) = (Request { round: 7, frame: 1024, ask }, [0; 64]);
            let len = request.emit(&mut buffer);
            let len = framing.apply(&mut buffer, len);
            assert_eq!(buffer[..len], *bytes);
            for cut in 0..len {
                let mut cut = bytes[..cut].to_vec();
                let (_, plain) = Framing::strip(&mut cut);
                assert!(Request::parse(&cut[plain]) != Ok(request));
            }
            let (stripped, plain) = Framing::strip(&mut buffer[..len]);
            assert_eq!((stripped, Request::parse(&buffer[plain])), (framing, Ok(request)));
        }
    }
}
