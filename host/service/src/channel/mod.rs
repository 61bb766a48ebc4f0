//! A host's end of a Noise channel. `docs/formats/channel.md` specifies it.
//!
//! A [`Socket`] carries the handshake, which a [`Responder`] answers. A [`Channel`] then carries a
//! client's frames, or the pieces of a [`trustee`]'s messages.
//!
//! Most of a large round's bytes pass through here twice. So frames are sealed and opened where they
//! lie, by `ring`, whose cipher and MAC share one pass.

mod handshake;
mod socket;
pub mod trustee;

use std::io;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use zeroize::Zeroizing;

pub use handshake::{ACCEPTED, Responder};
pub use socket::Socket;

/// Why a channel could not be made, or is of no more use.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The network failed, or the other side hung up.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// The other side stalled.
    #[error("it did not answer in time")]
    Timeout,
    /// A message has a length that the receiver does not take.
    #[error("a message has the wrong length")]
    Length,
    /// A message was altered, replayed or meant for another key.
    #[error("a message failed to authenticate")]
    Unauthentic,
}

/// The keys of a handshake that has just ended. Only one channel may use them.
pub struct Keys {
    /// For what this side sends.
    pub sending: Zeroizing<[u8; 32]>,
    /// For what it receives.
    pub receiving: Zeroizing<[u8; 32]>,
}

/// Noise's state for one direction.
struct CipherState {
    /// Kept here, since `ring` wipes nothing.
    key: Zeroizing<[u8; 32]>,
    messages: u64,
}

impl CipherState {
    /// The cipher and the nonce for the next message.
    fn advance(&mut self) -> (LessSafeKey, Nonce) {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &*self.key).expect("its keys have 32 bytes");
        let mut nonce = [0; NONCE_LEN];
        nonce[4..].copy_from_slice(&self.messages.to_le_bytes());
        self.messages = self.messages.checked_add(1).expect("no connection carries 2^64 messages");
        (LessSafeKey::new(key), Nonce::assume_unique_for_key(nonce))
    }
}

/// A socket whose handshake is over. To receive a frame, read a message from [`Self::socket`] and
/// [open](Self::open) it. After an error, or a call that was cancelled, drop it.
pub struct Channel<S = TcpStream> {
    socket: Socket<S>,
    sending: CipherState,
    receiving: CipherState,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Channel<S> {
    /// Goes on from a handshake on `socket`.
    pub fn new(socket: Socket<S>, keys: Keys) -> Self {
        Self {
            socket,
            sending: CipherState { key: keys.sending, messages: 0 },
            receiving: CipherState { key: keys.receiving, messages: 0 },
        }
    }

    /// Encrypts `frame` in place, and sends it. Returns the bytes written.
    pub async fn send(&mut self, frame: &mut [u8]) -> Result<usize, Error> {
        let tag = {
            let (cipher, nonce) = self.sending.advance();
            cipher.seal_in_place_separate_tag(nonce, Aad::empty(), frame)
        };
        let tag = tag.map_err(|_| io::Error::from(io::ErrorKind::InvalidInput))?;
        self.socket.write_with_tag(frame, tag.as_ref()).await
    }

    /// The socket, to read from.
    pub fn socket(&mut self) -> &mut Socket<S> {
        &mut self.socket
    }

    /// Leaves the frame in place of its message, or nothing if that is not authentic. Messages must
    /// be opened in order, each once.
    pub fn open(&mut self, message: &mut Vec<u8>) -> Result<(), Error> {
        let (cipher, nonce) = self.receiving.advance();
        let len = cipher.open_in_place(nonce, Aad::empty(), message).map(|frame| frame.len());
        message.truncate(len.unwrap_or(0));
        len.map(drop).map_err(|_| Error::Unauthentic)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use snow::{Builder, TransportState};
    use tokio::io::{DuplexStream, duplex};

    use super::*;

    const WAIT: Duration = Duration::from_secs(120);

    /// Our end of a narrow pipe, and the other with `snow`, which has its cipher from another crate.
    fn ends() -> (Channel<DuplexStream>, Socket<DuplexStream>, TransportState) {
        let builder = || Builder::new("Noise_NN_25519_ChaChaPoly_BLAKE2s".parse().unwrap());
        let mut ours = builder().build_initiator().unwrap();
        let mut theirs = builder().build_responder().unwrap();
        let mut message = [0; 64];
        let len = ours.write_message(&[], &mut message).unwrap();
        theirs.read_message(&message[..len], &mut []).unwrap();
        let len = theirs.write_message(&[], &mut message).unwrap();
        ours.read_message(&message[..len], &mut []).unwrap();

        let (sending, receiving) = ours.dangerously_get_raw_split();
        let keys = Keys { sending: sending.into(), receiving: receiving.into() };
        let (near, far) = duplex(7);
        let channel = Channel::new(Socket::new(near, WAIT), keys);
        (channel, Socket::new(far, WAIT), theirs.into_transport_mode().unwrap())
    }

    #[tokio::test]
    async fn frames_of_any_length_cross_a_narrow_pipe_to_snow_and_back() {
        let (mut channel, mut far, mut snow) = ends();
        for len in [0, 1, 63, 64, 65, 4096, 65519] {
            let frame = Vec::from_iter((0..len).map(|i| i as u8));
            let mut sealed = frame.clone();
            let mut message = vec![9; 5];
            let (sent, read) =
                tokio::join!(channel.send(&mut sealed), far.read(WAIT, 0..=65535, &mut message));
            assert_eq!([sent.unwrap(), read.unwrap()], [2 + len + 16; 2]);

            let mut opened = vec![0; len];
            assert_eq!(snow.read_message(&message, &mut opened), Ok(len));
            assert_eq!(opened, frame);
            snow.write_message(&frame, &mut message).unwrap();
            channel.open(&mut message).unwrap();
            assert!(message == frame);
        }
        assert!(channel.send(&mut vec![0; 65520]).await.is_err());
        drop(channel);
        assert!(matches!(far.read(WAIT, 0..=1, &mut Vec::new()).await, Err(Error::Io(_))));
    }

    #[tokio::test]
    async fn silence_and_a_wrong_length_are_told_apart() {
        let (mut channel, mut far, _) = ends();
        let mut message = Vec::new();
        let silent = channel.socket().read(Duration::ZERO, 0..=2, &mut message).await;
        assert!(matches!(silent, Err(Error::Timeout)));
        far.write(&[1, 2, 3]).await.unwrap();
        let long = channel.socket().read(WAIT, 0..=2, &mut message).await;
        assert!(matches!(long, Err(Error::Length)) && message.is_empty());
    }

    #[test]
    fn an_altered_cut_or_replayed_message_leaves_nothing() {
        for at in 0..21 {
            for how in ["altered", "cut", "replayed"] {
                let (mut channel, _, mut snow) = ends();
                let mut message = vec![0; 21];
                snow.write_message(b"frame", &mut message).unwrap();
                match how {
                    "altered" => message[at] ^= 1,
                    "cut" => message.truncate(at),
                    _ => channel.open(&mut message.clone()).unwrap(),
                }
                assert!(channel.open(&mut message).is_err() && message.is_empty(), "{how} at {at}");
            }
        }
    }
}
