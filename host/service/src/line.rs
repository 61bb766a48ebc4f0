//! A host's end of a client's channel, once the handshake is over. `docs/formats/channel.md` specifies it.
//!
//! Most of a large round's bytes pass through here twice. So frames are sealed and opened where they
//! lie, by `ring`, whose cipher and MAC share one pass.

use std::io::{self, IoSlice};

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use zeroize::Zeroizing;

/// One direction: Noise's cipher state.
struct Direction {
    /// Kept here, since `ring` wipes nothing.
    key: Zeroizing<[u8; 32]>,
    messages: u64,
}

impl Direction {
    /// The cipher and the nonce for the next message.
    fn advance(&mut self) -> (LessSafeKey, Nonce) {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &*self.key).expect("its keys have 32 bytes");
        let mut nonce = [0; NONCE_LEN];
        nonce[4..].copy_from_slice(&self.messages.to_le_bytes());
        self.messages = self.messages.checked_add(1).expect("no connection carries 2^64 messages");
        (LessSafeKey::new(key), Nonce::assume_unique_for_key(nonce))
    }
}

/// Both directions. Messages must arrive in order, each once. After an error, or a call that was
/// cancelled, drop it.
pub struct Line {
    sending: Direction,
    receiving: Direction,
}

impl Line {
    /// Takes the keys of a handshake that has just ended. Nothing else may use them.
    pub fn new(sending: Zeroizing<[u8; 32]>, receiving: Zeroizing<[u8; 32]>) -> Self {
        let [sending, receiving] = [sending, receiving].map(|key| Direction { key, messages: 0 });
        Self { sending, receiving }
    }

    /// Encrypts `frame` in place, and sends it. Returns the bytes written.
    pub async fn send(
        &mut self,
        stream: &mut (impl AsyncWrite + Unpin),
        frame: &mut [u8],
    ) -> io::Result<usize> {
        let tag = {
            let (cipher, nonce) = self.sending.advance();
            cipher.seal_in_place_separate_tag(nonce, Aad::empty(), frame)
        };
        write(stream, frame, tag.map_err(|_| io::ErrorKind::InvalidInput)?.as_ref()).await
    }

    /// Leaves the frame in place of its message, and says whether that was authentic.
    #[must_use]
    pub fn open(&mut self, message: &mut Vec<u8>) -> bool {
        let (cipher, nonce) = self.receiving.advance();
        let len = cipher.open_in_place(nonce, Aad::empty(), message).map(|f| f.len());
        message.truncate(len.unwrap_or(0));
        len.is_ok()
    }
}

/// Sends a message and its tag, if that is apart, after their length. Returns the bytes written.
pub async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &[u8],
    tag: &[u8],
) -> io::Result<usize> {
    let len = u16::try_from(message.len() + tag.len()).map_err(io::Error::other)?;
    let prefix = len.to_be_bytes();
    let mut rest = &mut [&prefix, message, tag].map(IoSlice::new)[..];
    while !rest.is_empty() {
        match stream.write_vectored(rest).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut rest, written),
        }
    }
    Ok(prefix.len() + usize::from(len))
}

/// Replaces `message` by the next `len` bytes.
pub async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    len: usize,
    message: &mut Vec<u8>,
) -> io::Result<()> {
    message.clear();
    message.reserve_exact(len);
    let mut stream = stream.take(len as u64);
    while message.len() < len {
        if stream.read_buf(message).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use snow::{Builder, TransportState};
    use tokio::io::duplex;

    use super::*;

    /// Our end, and the other in `snow`, which has its cipher from another crate.
    fn ends() -> (Line, TransportState) {
        let builder = || Builder::new("Noise_NN_25519_ChaChaPoly_BLAKE2s".parse().unwrap());
        let (mut ours, mut theirs) =
            (builder().build_initiator().unwrap(), builder().build_responder().unwrap());
        let mut message = [0; 64];
        let len = ours.write_message(&[], &mut message).unwrap();
        theirs.read_message(&message[..len], &mut []).unwrap();
        let len = theirs.write_message(&[], &mut message).unwrap();
        ours.read_message(&message[..len], &mut []).unwrap();
        let (sending, receiving) = ours.dangerously_get_raw_split();
        (Line::new(sending.into(), receiving.into()), theirs.into_transport_mode().unwrap())
    }

    #[tokio::test]
    async fn frames_of_any_length_cross_a_narrow_pipe_to_snow_and_back() {
        let ((mut line, mut peer), (mut near, mut far)) = (ends(), duplex(7));
        for len in [0, 1, 63, 64, 65, 4096, 65519] {
            let (frame, mut message) = (Vec::from_iter((0..len).map(|i| i as u8)), vec![9; 5]);
            let (mut sealed, mut opened) = (frame.clone(), vec![0; len]);
            let (sent, ()) = tokio::join!(line.send(&mut near, &mut sealed), async {
                let len = far.read_u16().await.unwrap();
                read(&mut far, len.into(), &mut message).await.unwrap();
            });
            assert_eq!(sent.unwrap(), 2 + len + 16);
            assert_eq!(peer.read_message(&message, &mut opened), Ok(len));
            assert_eq!(opened, frame);
            peer.write_message(&frame, &mut message).unwrap();
            assert!(line.open(&mut message) && message == frame);
        }
        assert!(line.send(&mut near, &mut vec![0; 65520]).await.is_err());
        drop(near);
        assert!(read(&mut far, 1, &mut Vec::new()).await.is_err());
    }

    #[test]
    fn an_altered_cut_or_replayed_message_leaves_nothing() {
        for (at, how) in (0..21).flat_map(|at| ["altered", "cut", "replayed"].map(|how| (at, how)))
        {
            let ((mut line, mut peer), mut message) = (ends(), vec![0; 21]);
            peer.write_message(b"frame", &mut message).unwrap();
            match how {
                "altered" => message[at] ^= 1,
                "cut" => message.truncate(at),
                _ => assert!(line.open(&mut message.clone())),
            }
            assert!(!line.open(&mut message) && message.is_empty(), "{how} at {at}");
        }
    }
}
