//! An upload, opened record by record.

use ringsum_client::channel::TAG_LEN;
use ringsum_client::internals::announcement::ATTEMPT;
use ringsum_client::internals::compression::GROUP;
use ringsum_client::internals::wire::message::{Record, UPLOAD_PROLOGUE, UploadHeader};
use ringsum_client::internals::wire::{self, Ask, Doc, HEADER, Malformed, Reply, Say};
use ringsum_client::{Announcement, Policy};

use crate::{Aggregator, Error, LENGTH, UPLOAD, UPLOAD_HEADER_LEN, ask, respond};

const PROTOCOL: &str = "Noise_X_25519_ChaChaPoly_BLAKE2s";

/// Whether an upload can count (rule 26).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prospect {
    /// It can.
    Wanted {
        /// The most bytes that its frames can have together.
        most_bytes: u64,
    },
    /// Its round has an upload from the device.
    Stored,
    /// Its round has no seat for it now, and may have one later.
    NoRoom,
    /// Its round is over, is not for the device, or is another than the device was shown.
    Unwanted,
}

/// An upload whose header a device has sealed.
///
/// Ask for its [`prospect`](Self::prospect), and keep its frames only if it is wanted. Hand
/// them to the aggregator only after its last record, so that one which is cut changes nothing (rule 22).
pub struct Upload {
    /// The device's long-term key.
    pub device: [u8; 32],
    header: UploadHeader,
    channel: snow::TransportState,
}

impl Upload {
    /// Opens the start of an upload with the aggregator's secret key.
    pub fn open(secret: &[u8; 32], bytes: &[u8; UPLOAD_HEADER_LEN]) -> Result<Self, Error> {
        let [UPLOAD, sealed @ ..] = bytes else { return Err(Malformed::Version(bytes[0]).into()) };
        let mut payload = [0; UploadHeader::LEN];
        let (handshake, device) = respond(PROTOCOL, UPLOAD_PROLOGUE, secret, sealed, &mut payload)?;
        let channel = handshake.into_transport_mode().expect("the pattern has one message");
        Ok(Self { device, header: UploadHeader::parse(&payload)?, channel })
    }

    /// The number of the round that it is for.
    pub fn round(&self) -> u64 {
        self.header.round
    }

    /// Whether it can count, as things stand.
    pub async fn prospect<A: Aggregator>(&self, aggregator: &mut A) -> Result<Prospect, A::Error> {
        let UploadHeader { record, round, context } = self.header;
        let reply = ask(aggregator, round, record, Ask::Poll { live: true, hold_ms: 0 }).await?;
        match Reply::parse(&reply).map_err(Error::from)?.say {
            Say::Task(task) if task.doc != Doc::Result => {}
            Say::Task(_) | Say::Stored => return Ok(Prospect::Stored),
            Say::Wait => return Ok(Prospect::NoRoom),
            _ => return Ok(Prospect::Unwanted),
        }
        let reply = ask(aggregator, round, record, Ask::Get(Doc::Announcement, 0)).await?;
        let Say::Data(batch) = Reply::parse(&reply).map_err(Error::from)?.say else {
            return Ok(Prospect::Unwanted);
        };
        let announcement = Announcement::parse(batch.bytes).map_err(Error::from)?;
        let terms = announcement.terms();
        if *announcement.context() != context || terms.policy != Policy::Trustee {
            return Ok(Prospect::Unwanted);
        }
        // Only a clause says whether there are checks, so there is room for them in any round.
        let strips = terms.strips() + terms.strips().div_ceil(GROUP);
        // No device cuts its upload finer than into a strip, or a hundred bytes of its ticket.
        let strips = u64::from(strips) * (HEADER + ATTEMPT + terms.params.strip_bytes()) as u64;
        let ticket = 2 * u64::from(terms.records(Doc::Ticket));
        Ok(Prospect::Wanted { most_bytes: strips + ticket })
    }

    /// How many bytes follow a record's length.
    pub fn record_len(&self, length: [u8; LENGTH]) -> Result<usize, Error> {
        match usize::from(u16::from_be_bytes(length)) {
            len if len > usize::from(self.header.record) + TAG_LEN => {
                Err(Malformed::Oversized.into())
            }
            len => Ok(len),
        }
    }

    /// Opens the next record, and gives its frame; `None` for the last.
    pub fn open_record(&mut self, sealed: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let mut content = vec![0; sealed.len()];
        let len =
            self.channel.read_message(sealed, &mut content).map_err(|_| Error::Unauthentic)?;
        content.truncate(len);
        let request = match Record::parse(&content)? {
            Record::End => return Ok(None),
            Record::Frame(frame) => wire::Request::parse(frame)?,
            _ => return Err(Malformed::Field.into()),
        };
        let is_put = matches!(request.ask, Ask::Put(Doc::Ticket | Doc::Upload, ..));
        let is_ours = request.round == self.header.round && request.frame == self.header.record;
        if is_put && is_ours { Ok(Some(content)) } else { Err(Malformed::Field.into()) }
    }
}
