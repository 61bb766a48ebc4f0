//! The upload: the frames of the ticket and of `b_i`, each sealed as a record.
//!
//! Every byte follows from the client's attempt and from the record size. So the upload can be made
//! again after a broken link, and one key still seals only one plaintext (rule 25).

use noise_protocol::patterns::noise_x;
use rand_core::CryptoRng;
use zeroize::Zeroize;

use super::{Awaits, BUSY, Error, Event, Messenger, ModelStore, State, Step};
use crate::round::trustee::{Cursor, Kem};
use crate::transport::greeting::{self, Greeting, Opening};
use crate::wire::message::{UPLOAD, UPLOAD_HEADER_LEN, UPLOAD_PROLOGUE, UploadHeader};
use crate::wire::{Ask, Request};
use crate::{Application, Participant, Progress};

/// What a step of the client has come to.
enum Made {
    /// A frame of this length, in the room of the record buffer.
    Frame(usize),
    Other(Step),
}

impl<W: AsMut<[u32]>, A: Application, K: Kem, S: ModelStore> Messenger<'_, W, A, K, S> {
    /// Goes on until the client has its ticket. The upload's key derives from that.
    #[inline(never)]
    pub(super) fn train(&mut self, rng: &mut impl CryptoRng) -> Result<Step, Error> {
        if let Made::Other(step) = self.make_frame(&mut { Cursor::START }, rng)? {
            return Ok(step);
        }
        let format = [UPLOAD_PROLOGUE, &self.request.record.to_le_bytes()];
        let secret = self.client.message_secret(format).ok_or(Error::Incomplete)?;
        Greeting::new(&self.client.credential().channel(), self.scratch.0).begin_with(&secret);
        self.state = State::Opening(0);
        Ok(BUSY)
    }

    #[inline(never)]
    pub(super) fn open_upload(&mut self, done: u8) -> Result<Step, Error> {
        let credential = self.client.credential().channel();
        let greeting = Greeting::new(&credential, self.scratch.0);
        if done < greeting::BEFORE_HELLO {
            greeting.step(done, &[])?;
            self.state = State::Opening(done + 1);
            return Ok(BUSY);
        }
        let announcement = self.client.announcement().ok_or(Error::Incomplete)?;
        let (round, context) = (announcement.round(), announcement.context);
        let payload = &UploadHeader { record: self.request.record, round, context }.emit();
        let opening = Opening { pattern: noise_x, prologue: UPLOAD_PROLOGUE, payload };
        let out = self.record.first_mut(UPLOAD_HEADER_LEN);
        out[0] = UPLOAD;
        self.channel = Some(greeting.open_one_way(&opening, &mut out[1..])?);
        self.scratch.0.zeroize();

        // Rule 26: the update counts as sent before its first byte leaves. From here on the device
        // takes no other round until it has told its caller how this one ended.
        self.request.round = round;
        self.awaits = Awaits::ReceiptOrRepeat;
        self.state = State::Uploading(UPLOAD_HEADER_LEN, Cursor::START);
        Ok(Step::Upload { offset: 0, len: UPLOAD_HEADER_LEN })
    }

    #[inline(never)]
    pub(super) fn continue_upload(
        &mut self,
        offset: usize,
        mut cursor: Cursor,
        rng: &mut impl CryptoRng,
    ) -> Result<Step, Error> {
        let is_last = cursor == Cursor::End;
        let content = match is_last {
            true => 0,
            false => match self.make_frame(&mut cursor, rng)? {
                Made::Frame(len) => len,
                Made::Other(step) => return Ok(step),
            },
        };
        let len = self.record.seal(self.channel.as_mut().ok_or(Error::Incomplete)?, content);
        self.state = if is_last { State::Sealed } else { State::Uploading(offset + len, cursor) };
        Ok(Step::Upload { offset, len })
    }

    fn make_frame(&mut self, cursor: &mut Cursor, rng: &mut impl CryptoRng) -> Result<Made, Error> {
        let room = self.record.room();
        let mut progress = self.client.advance_upload(cursor, room, rng)?;
        if let Progress::Send(len) = progress {
            progress = match Request::parse(&room[..len])?.ask {
                Ask::Put(..) => return Ok(Made::Frame(len)),
                Ask::Leave(_) => self.client.advance(None, room, rng)?,
                _ => return Err(Error::Incomplete),
            };
        }
        Ok(Made::Other(match progress {
            Progress::Done { round, outcome } => {
                let done = self.finish(round, outcome);
                self.end_exchange();
                done
            }
            Progress::Busy => BUSY,
            _ => Step::Tell(Event::Wait),
        }))
    }
}
