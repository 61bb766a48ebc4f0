//! A client's end of [windows](crate::wire::window).
//!
//! The client's state machine still asks for one frame at a time. In a download, its next request is
//! not sent, because the reply is on its way. In an upload, it is given the task that the aggregator
//! would have answered with. So replies never pile up unread: while a client sends, none comes, and
//! while they come, it sends nothing.

use crate::wire::announcement::{ATTEMPT, Policy, Terms};
use crate::wire::window::{Framing, take_offer};
use crate::wire::{Ask, Batch, Doc, HEADER, Reply, Request, Say};

/// What a connection does next. A length is that of the frame in the request buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// Send the frame, and wait for a reply.
    Exchange(usize),
    /// Send the frame. [`Pacing::implied_reply`] gives its reply.
    Send(usize),
    /// Send nothing, and wait for a reply.
    Receive,
}

/// How a connection paces a client's frames. It starts as its default on each new one.
pub trait Pacing: Default {
    /// Takes the client's request, `buffer[..len]`, in a round with these terms.
    #[inline(always)]
    fn request(&mut self, _terms: Option<&Terms>, _buffer: &mut [u8], len: usize) -> Transfer {
        Transfer::Exchange(len)
    }

    /// Takes a reply. Returns nothing if it is for the client, and otherwise what to do in its place.
    #[inline(always)]
    fn reply(&mut self, _reply: &mut [u8], _request: &mut [u8]) -> Option<Transfer> {
        None
    }

    /// After a [`Transfer::Send`], writes the reply for the client and returns its length.
    #[inline(always)]
    fn implied_reply(&mut self, _out: &mut [u8]) -> usize {
        0
    }
}

/// One frame at a time, as a serial line needs.
#[derive(Default)]
pub struct Lockstep;

impl Pacing for Lockstep {}

/// Whole documents at a time, once the aggregator has offered that.
#[derive(Default)]
pub struct Windows {
    /// Whether it has, if it has been asked.
    is_offered: Option<bool>,
    state: State,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Idle,
    /// This plain request has asked for windows. It is sent again if the aggregator has not understood.
    Asking { request: [u8; HEADER], len: u8 },
    /// The replies of a fetch are coming, and the next begins at `next`.
    Fetching { next: (Doc, u32), end: u32 },
    /// They are dropped, since the client has a request of `len` bytes for something else.
    Draining { end: u32, len: u16 },
    /// A `Put` is going out, whose reply would be this task.
    Putting { task: [u8; HEADER + ATTEMPT], len: u8 },
}

impl Pacing for Windows {
    #[inline(never)]
    fn request(&mut self, terms: Option<&Terms>, buffer: &mut [u8], len: usize) -> Transfer {
        let Ok(request) = Request::parse(&buffer[..len]) else { return Transfer::Exchange(len) };
        if let State::Fetching { next: (doc, at), end } = self.state {
            if request.ask != Ask::Get(doc, at) {
                self.state = State::Draining { end, len: len as u16 };
            }
            return Transfer::Receive;
        }
        let framing = match (self.is_offered, request.ask, terms) {
            // A device that only waits for a round does not ask.
            (None, Ask::Get(..) | Ask::Poll { live: true, .. }, _) => {
                let mut request = [0; HEADER];
                request[..len].copy_from_slice(&buffer[..len]);
                self.state = State::Asking { request, len: len as u8 };
                Framing::AsksForWindows
            }
            (Some(true), Ask::Get(doc, at), Some(terms)) if at + 1 < terms.records(doc) => {
                let end = terms.records(doc);
                self.state = State::Fetching { next: (doc, at), end };
                Framing::Fetch(end)
            }
            (Some(true), Ask::Put(..), Some(terms)) => {
                let mut task = [0; HEADER + ATTEMPT];
                let Some(task_len) = next_task(terms, &request, &mut task) else {
                    return Transfer::Exchange(len);
                };
                self.state = State::Putting { task, len: task_len as u8 };
                return Transfer::Send(Framing::QuietPut.apply(buffer, len));
            }
            _ => Framing::Plain,
        };
        Transfer::Exchange(framing.apply(buffer, len))
    }

    #[inline(never)]
    fn reply(&mut self, reply: &mut [u8], buffer: &mut [u8]) -> Option<Transfer> {
        match core::mem::take(&mut self.state) {
            State::Asking { request, len } => {
                let is_offered = take_offer(reply);
                self.is_offered = Some(is_offered);
                (!is_offered).then(|| {
                    buffer[..HEADER].copy_from_slice(&request);
                    Transfer::Exchange(len.into())
                })
            }
            State::Fetching { end, .. } => {
                if let Some(next) = Framing::Fetch(end).next_record(reply) {
                    self.state = State::Fetching { next, end };
                }
                None
            }
            draining @ State::Draining { end, len } => {
                if Framing::Fetch(end).next_record(reply).is_none() {
                    return Some(Transfer::Exchange(len.into()));
                }
                self.state = draining;
                Some(Transfer::Receive)
            }
            State::Idle | State::Putting { .. } => None,
        }
    }

    fn implied_reply(&mut self, out: &mut [u8]) -> usize {
        let State::Putting { task, len } = core::mem::take(&mut self.state) else { return 0 };
        out[..task.len()].copy_from_slice(&task);
        len.into()
    }
}

/// Writes the task that follows a full `Put`, if that is more of the same document and needs nothing
/// from the aggregator. Returns its length.
fn next_task(terms: &Terms, put: &Request<'_>, out: &mut [u8]) -> Option<usize> {
    let Ask::Put(doc, at, bytes) = put.ask else { return None };
    let (name, records) =
        bytes.split_at_checked(if terms.policy == Policy::Trustee { ATTEMPT } else { 0 })?;
    let (end, room) = (terms.records(doc), usize::from(put.frame) - HEADER - name.len());
    let next = at + u32::from(terms.fit(doc, at..end, room));
    let is_full = terms.sent_len(doc, at..next) == records.len();
    (is_full && next < end && terms.record(doc).input == 0).then(|| {
        let task = Batch { doc, at: next, count: terms.fit(doc, next..end, room), bytes: name };
        Reply { round: put.round, say: Say::Task(task) }.emit(out)
    })
}
