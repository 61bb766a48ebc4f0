//! A request, and the sealing of its answer.

use ringsum_client::channel::{PROTOCOL, TAG_LEN, WELCOME_LEN};
use ringsum_client::internals::wire::Malformed;
use ringsum_client::internals::wire::message::{self, LENGTH, REQUEST_PROLOGUE, Record};

use crate::{Aggregator, Error, REQUEST, REQUEST_LEN, answer, respond};

/// Why a request gets no answer but that. The codes are those of the channel's handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The device is not enrolled, or was revoked.
    NotEnrolled = 1,
    /// The aggregator has no room for it just now.
    Busy = 2,
}

/// A request that a device has sealed at some time. Anyone may have replayed it since.
pub struct Request {
    /// The device's long-term key.
    pub device: [u8; 32],
    fields: message::Request,
    handshake: snow::HandshakeState,
}

impl Request {
    /// Opens a request with the aggregator's secret key.
    pub fn open(secret: &[u8; 32], bytes: &[u8; REQUEST_LEN]) -> Result<Self, Error> {
        let [REQUEST, sealed @ ..] = bytes else { return Err(Malformed::Version(bytes[0]).into()) };
        let mut payload = [0; message::Request::LEN];
        let (handshake, device) =
            respond(PROTOCOL, REQUEST_PROLOGUE, secret, sealed, &mut payload)?;
        Ok(Self { device, fields: message::Request::parse(&payload)?, handshake })
    }

    /// The whole of an answer that refuses it.
    pub fn refuse(mut self, refusal: Refusal) -> [u8; WELCOME_LEN] {
        self.welcome(refusal as u8)
    }

    /// Sends the answer. If that fails on the way it has no last record, and the device asks again.
    pub async fn answer<A: Aggregator>(mut self, aggregator: &mut A) -> Result<(), A::Error> {
        let welcome = self.welcome(0);
        let channel = self.handshake.into_transport_mode().expect("both messages have passed");
        aggregator.send(&welcome).await?;
        let mut writer = Writer { aggregator, channel, record: self.fields.record };
        answer::write(&self.fields, &mut writer).await?;
        writer.write(Record::End).await
    }

    /// Rule 24: it has a fresh ephemeral key each time.
    fn welcome(&mut self, verdict: u8) -> [u8; WELCOME_LEN] {
        let mut welcome = [0; WELCOME_LEN];
        self.handshake.write_message(&[verdict], &mut welcome).expect("it is the responder's turn");
        welcome
    }
}

/// Seals the records of an answer, and sends them.
pub(crate) struct Writer<'a, A> {
    pub aggregator: &'a mut A,
    channel: snow::TransportState,
    record: u16,
}

impl<A: Aggregator> Writer<'_, A> {
    pub async fn write(&mut self, record: Record<'_>) -> Result<(), A::Error> {
        let mut content = vec![0; self.record.into()];
        if matches!(record, Record::Frame(frame) if frame.len() > content.len()) {
            return Err(Error::from(Malformed::Oversized).into());
        }
        let len = record.emit(&mut content);
        let mut sealed = vec![0; LENGTH + len + TAG_LEN];
        sealed[..LENGTH].copy_from_slice(&((len + TAG_LEN) as u16).to_be_bytes());
        self.channel.write_message(&content[..len], &mut sealed[LENGTH..]).expect("it has room");
        self.aggregator.send(&sealed).await
    }
}
