//! The channel between an aggregator and a trustee: Noise, with each side's key pinned by the other.
//! It carries messages of any length.

use std::{io, time::Duration};

use ringsum_client::channel::{HELLO_LEN, TAG_LEN, WELCOME_LEN};
use tokio::net::TcpStream;

use super::{ACCEPTED, Channel, Responder, Socket, handshake::Initiator};
use crate::dial;

const PROLOGUE: &[u8] = b"ringsum-trustee/1";
/// The most plaintext in one Noise message.
const PIECE: usize = u16::MAX as usize - TAG_LEN;
/// The verdict on a caller that is not the pinned aggregator.
const STRANGER: u8 = 1;

/// How long the trustee may stall in the handshake, or within a message.
const DIAL_STALL: Duration = Duration::from_secs(20);

/// Why a channel could not be made, or is of no more use.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The network failed, or the other side hung up.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// The other side stalled.
    #[error("it did not answer in time")]
    Timeout,
    /// The trustee hung up on the handshake, as one with another key does.
    #[error(
        "it closed the connection at the handshake; compare its key with `ringsum trustee key`"
    )]
    Unanswered,
    /// The trustee pins another aggregator.
    #[error("the trustee serves another aggregator; compare its --server-key with `ringsum key`")]
    Refused,
    /// The caller has this key, which is not the pinned one.
    #[error("the caller is not this trustee's aggregator")]
    Stranger([u8; 32]),
    /// A message was altered, replayed or meant for another key.
    #[error("a message failed to authenticate")]
    Unauthentic,
    /// A message is longer than the receiver takes.
    #[error("a message of {0} bytes is past the limit")]
    Oversized(u64),
}

impl From<super::Error> for Error {
    fn from(error: super::Error) -> Self {
        match error {
            super::Error::Io(error) => Self::Io(error),
            super::Error::Timeout => Self::Timeout,
            // The receiver always knows how long the next piece must be.
            super::Error::Length | super::Error::Unauthentic => Self::Unauthentic,
        }
    }
}

/// One end of the channel. After an error, or a call that was cancelled, drop it.
pub struct TrusteeChannel(Channel);

impl TrusteeChannel {
    /// The aggregator's end. `address` is `HOST:PORT`.
    pub async fn dial(address: &str, secret: &[u8; 32], trustee: &[u8; 32]) -> Result<Self, Error> {
        let mut socket = Socket::new(dial::connect(address, 0, DIAL_STALL).await?, DIAL_STALL);
        let (initiator, hello) = Initiator::new(PROLOGUE, secret, trustee)?;
        socket.write(&hello).await?;
        let welcome = match read_exactly(&mut socket, DIAL_STALL, WELCOME_LEN).await {
            Err(Error::Io(e)) if e.kind() == io::ErrorKind::UnexpectedEof => Err(Error::Unanswered),
            read => read,
        }?;
        let keys = initiator.finish(&welcome)?.ok_or(Error::Refused)?;
        Ok(Self(Channel::new(socket, keys)))
    }

    /// The trustee's end. The other may stall for `stall` in the handshake, or within a message.
    /// Anyone can replay a handshake: only the first message proves that the aggregator is there.
    pub async fn accept(
        stream: TcpStream,
        secret: &[u8; 32],
        aggregator: &[u8; 32],
        stall: Duration,
    ) -> Result<Self, Error> {
        let mut socket = Socket::new(stream, stall);
        let hello = read_exactly(&mut socket, stall, HELLO_LEN).await?;
        let responder = Responder::new(PROLOGUE, secret, &hello)?;
        let caller = responder.caller();
        let verdict = if caller == *aggregator { ACCEPTED } else { STRANGER };
        let (welcome, keys) = responder.welcome(verdict)?;
        socket.write(&welcome).await?;
        if verdict != ACCEPTED {
            return Err(Error::Stranger(caller));
        }
        Ok(Self(Channel::new(socket, keys)))
    }

    /// Sends a request, and waits up to `wait` for a reply of at most `limit` bytes to begin.
    pub async fn exchange(
        &mut self,
        request: &[u8],
        wait: Duration,
        limit: u64,
    ) -> Result<Vec<u8>, Error> {
        self.send(request).await?;
        self.receive(wait, limit).await
    }

    /// Sends a message: its length, and then its pieces.
    pub async fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        self.0.send(&mut (message.len() as u64).to_le_bytes()).await?;
        for piece in message.chunks(PIECE) {
            self.0.send(&mut piece.to_vec()).await?;
        }
        Ok(())
    }

    /// Waits up to `wait` for a message of at most `limit` bytes to begin, and reads it.
    pub async fn receive(&mut self, wait: Duration, limit: u64) -> Result<Vec<u8>, Error> {
        let len = self.receive_piece(wait, size_of::<u64>()).await?;
        let len = u64::from_le_bytes(len.try_into().map_err(|_| Error::Unauthentic)?);
        if len > limit {
            return Err(Error::Oversized(len));
        }
        // Memory is taken as the pieces come, and never on the word of a length.
        let stall = self.0.socket().stall();
        let mut message = Vec::new();
        while (message.len() as u64) < len {
            let piece_len = (len - message.len() as u64).min(PIECE as u64) as usize;
            message.extend(self.receive_piece(stall, piece_len).await?);
        }
        Ok(message)
    }

    async fn receive_piece(&mut self, wait: Duration, len: usize) -> Result<Vec<u8>, Error> {
        let mut piece = read_exactly(self.0.socket(), wait, len + TAG_LEN).await?;
        self.0.open(&mut piece)?;
        Ok(piece)
    }
}

async fn read_exactly(socket: &mut Socket, wait: Duration, len: usize) -> Result<Vec<u8>, Error> {
    let mut message = Vec::new();
    socket.read(wait, len..=len, &mut message).await?;
    Ok(message)
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };
    use x25519_dalek::{X25519_BASEPOINT_BYTES, x25519};

    use super::*;

    const WAIT: Duration = Duration::from_secs(120);
    const AGGREGATOR: [u8; 32] = [1; 32];
    const TRUSTEE: [u8; 32] = [2; 32];
    const OTHER: [u8; 32] = [3; 32];

    fn public(secret: [u8; 32]) -> [u8; 32] {
        x25519(secret, X25519_BASEPOINT_BYTES)
    }

    /// Both ends, when the holder of `caller` dials and expects the holder of `callee`.
    async fn meet(caller: [u8; 32], callee: [u8; 32]) -> [Result<TrusteeChannel, Error>; 2] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let key = public(callee);
        let accept = async {
            TrusteeChannel::accept(listener.accept().await?.0, &TRUSTEE, &public(AGGREGATOR), WAIT)
                .await
        };
        tokio::join!(TrusteeChannel::dial(&address, &caller, &key), accept).into()
    }

    #[tokio::test]
    async fn messages_of_any_length_cross_up_to_the_limit() {
        let [mut aggregator, mut trustee] = meet(AGGREGATOR, TRUSTEE).await.map(Result::unwrap);
        for len in [0, 1, PIECE - 1, PIECE, PIECE + 1, 3 * PIECE] {
            let request: Vec<_> = (0..len).map(|i| (i % 251) as u8).collect();
            let echo = async {
                let message = trustee.receive(WAIT, len as u64).await.unwrap();
                trustee.send(&message).await.unwrap();
            };
            let (reply, ()) = tokio::join!(aggregator.exchange(&request, WAIT, len as u64), echo);
            assert_eq!(reply.unwrap(), request);
        }
        aggregator.send(&[0; 11]).await.unwrap();
        assert!(matches!(trustee.receive(WAIT, 10).await, Err(Error::Oversized(11))));
    }

    #[tokio::test]
    async fn the_trustee_takes_and_gives_the_bytes_of_the_vectors() {
        let vector = |name: &str| {
            let mut lines = include_str!("../../vectors/peer.txt").lines();
            hex::decode(lines.find_map(|line| line.strip_prefix(name)).unwrap().trim()).unwrap()
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut caller = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        caller.write_all(&[vector("hello"), vector("request")].concat()).await.unwrap();

        let stream = listener.accept().await.unwrap().0;
        let mut trustee =
            TrusteeChannel::accept(stream, &TRUSTEE, &public(AGGREGATOR), WAIT).await.unwrap();
        assert_eq!(trustee.receive(WAIT, 4).await.unwrap(), b"ping");
        trustee.send(b"pong").await.unwrap();
        drop(trustee);
        let mut received = Vec::new();
        caller.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, [vector("welcome"), vector("reply")].concat());
    }

    #[tokio::test]
    async fn each_side_pins_the_other() {
        let [caller, callee] = meet(OTHER, TRUSTEE).await;
        assert!(matches!(caller, Err(Error::Refused)));
        assert!(matches!(callee, Err(Error::Stranger(key)) if key == public(OTHER)));
        let ends = meet(AGGREGATOR, OTHER).await;
        assert!(matches!(ends, [Err(Error::Unanswered), Err(Error::Unauthentic)]));
    }

    #[tokio::test]
    async fn a_message_that_the_key_holder_did_not_seal_is_refused() {
        let [mut aggregator, mut trustee] = meet(AGGREGATOR, TRUSTEE).await.map(Result::unwrap);
        aggregator.0.socket().write(&[0; 8 + TAG_LEN]).await.unwrap();
        assert!(matches!(trustee.receive(WAIT, 10).await, Err(Error::Unauthentic)));
    }
}
