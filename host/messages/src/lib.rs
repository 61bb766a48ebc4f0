//! The aggregator's end of a trustee round by message, with no I/O of its own.
//!
//! A message is the frames of one side without the other's turns. So this crate stands in for the
//! device: it asks the aggregator what the device would have asked, and seals the replies as the
//! answer. The round's logic knows nothing of messages.
//!
//! | module | job |
//! |---|---|
//! | `request` | opens a [`Request`], and refuses it or answers it |
//! | `answer` | which frames an answer holds |
//! | `upload` | opens an [`Upload`] record by record, and says whether it can count |
//! | `memory` | a whole [`exchange`] in memory, for an aggregator in the same process |
//!
//! This crate serves the `ringsum` command, and is not a stable interface.

mod answer;
mod memory;
mod request;
mod upload;

use std::sync::Arc;

use ringsum_client::internals::wire::{self, Ask, HEADER, Malformed};

pub use memory::exchange;
pub use request::{Refusal, Request};
pub use ringsum_client::internals::wire::message::{
    LENGTH, REQUEST, REQUEST_LEN, UPLOAD, UPLOAD_HEADER_LEN,
};
pub use upload::{Prospect, Upload};

/// Why a message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It was altered, or was not sealed for this aggregator.
    #[error("the message was not sealed for this server, or was altered on its way")]
    Unauthentic,
    /// It is cut short or too long, or its sender has sealed something that the format does not allow.
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// The aggregator, as the device that sent a message would find it on a connection.
pub trait Aggregator: Send {
    /// Why it cannot answer.
    type Error: From<Error>;

    /// Answers one of the device's frames. For a request these are only polls and fetches, which must
    /// change nothing, since anyone can replay it (rule 23).
    fn handle(&mut self, frame: &[u8])
    -> impl Future<Output = Result<Vec<u8>, Self::Error>> + Send;

    /// The newest model, if there is one and no round is open.
    fn newest_model(&mut self) -> impl Future<Output = Result<Option<Model>, Self::Error>> + Send;

    /// Sends the device the next bytes of its answer.
    fn send(&mut self, bytes: &[u8]) -> impl Future<Output = Result<(), Self::Error>> + Send;
}

/// A model, as the bytes that a round would carry.
#[derive(Clone)]
pub struct Model {
    /// The SHA3-256 of the bytes.
    pub digest: [u8; 32],
    /// The bytes.
    pub bytes: Arc<[u8]>,
}

/// The ephemeral key of a request or an upload, which only its replays share. It is not sealed, and so
/// can be looked up before the message is opened.
pub fn ephemeral<const N: usize>(message: &[u8; N]) -> [u8; 32] {
    const { assert!(N > 32) };
    std::array::from_fn(|i| message[1 + i])
}

/// The reply to a poll or a fetch of a device whose records have `record` bytes.
async fn ask<A: Aggregator>(
    aggregator: &mut A,
    round: u64,
    record: u16,
    ask: Ask<'_>,
) -> Result<Vec<u8>, A::Error> {
    let mut frame = [0; HEADER];
    let len = wire::Request { round, frame: record, ask }.emit(&mut frame);
    aggregator.handle(&frame[..len]).await
}

/// Reads the first message of a handshake into `payload`. Returns the state, and the sender's key.
fn respond(
    protocol: &str,
    prologue: &[u8],
    secret: &[u8; 32],
    message: &[u8],
    payload: &mut [u8],
) -> Result<(snow::HandshakeState, [u8; 32]), Error> {
    let mut handshake = snow::Builder::new(protocol.parse().expect("a protocol that snow knows"))
        .prologue(prologue)
        .and_then(|builder| builder.local_private_key(secret))
        .and_then(snow::Builder::build_responder)
        .expect("the pattern needs no other key");
    handshake.read_message(message, payload).map_err(|_| Error::Unauthentic)?;
    let sender = handshake.get_remote_static().and_then(|key| key.try_into().ok());
    Ok((handshake, sender.ok_or(Error::Unauthentic)?))
}
