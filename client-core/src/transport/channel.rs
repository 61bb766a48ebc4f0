//! The client's end of the encrypted channel to the aggregator.
//!
//! It is [`PROTOCOL`] from the Noise framework, with no I/O: [`Handshake::start`] gives the first
//! message, [`Handshake::finish`] takes the answer, and the [`Channel`] then seals and opens one
//! frame per message, in place. On TCP, each message follows its length as a big-endian `u16`.

use blake2::{Blake2s256, Digest};
use chacha20poly1305::{AeadInOut, KeyInit, Nonce};
use noise_protocol::{Cipher, CipherState, DH, HandshakeState, Hash, U8Array, patterns};
use rand_core::CryptoRng;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::primitives::{ChaCha20Poly1305, public_key, x25519};
use crate::transport::credential::Credential;

/// The Noise protocol name.
pub const PROTOCOL: &str = "Noise_IK_25519_ChaChaPoly_BLAKE2s";
/// The Noise prologue, which carries the channel's version.
pub const PROLOGUE: &[u8] = b"ringsum/1";
/// The length of the client's handshake message.
pub const HELLO_LEN: usize = 96;
/// The length of the aggregator's handshake message.
pub const WELCOME_LEN: usize = 49;
/// How much longer a message is than the frame in it.
pub const TAG_LEN: usize = 16;

/// Why a channel could not be opened, or cannot go on. Each calls for a new connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// The credential names a key that no aggregator can have.
    #[error("the credential's aggregator key is not valid; enroll the client anew")]
    AggregatorKey,
    /// The message was altered, repeated, or not written by the credential's aggregator.
    #[error("a message did not come from the aggregator that issued this credential")]
    Unauthentic,
    /// The aggregator does not know this client.
    #[error("this credential is not enrolled, or was revoked; `ringsum enroll` issues a new one")]
    NotEnrolled,
    /// The aggregator has no room for another connection just now.
    #[error("the aggregator is busy; try again later")]
    Busy,
    /// The aggregator gave a reason that this release does not know.
    #[error("the aggregator refused the connection with code {0}")]
    Refused(u8),
}

/// A handshake that awaits the aggregator's answer.
pub struct Handshake(HandshakeState<X25519, ChaChaPoly, Blake2s>);

impl Handshake {
    /// Begins a handshake, and returns the message to send.
    pub fn start(
        credential: &Credential,
        rng: &mut impl CryptoRng,
    ) -> Result<(Self, [u8; HELLO_LEN]), Error> {
        let mut ephemeral = Wiped::new();
        rng.fill_bytes(ephemeral.as_mut());
        let mut noise = HandshakeState::new(
            patterns::noise_ik(),
            true,
            PROLOGUE,
            Some(Wiped::from_slice(credential.secret())),
            Some(ephemeral),
            Some(credential.aggregator_key()),
            None,
        );
        let mut hello = [0; HELLO_LEN];
        noise.write_message(&[], &mut hello).map_err(|_| Error::AggregatorKey)?;
        Ok((Self(noise), hello))
    }

    /// Takes the aggregator's answer.
    pub fn finish(mut self, welcome: &[u8]) -> Result<Channel, Error> {
        Channel::welcome(&mut self.0, welcome)
    }
}

/// An open channel. Messages must arrive in order, each once.
pub struct Channel {
    sending: CipherState<ChaChaPoly>,
    receiving: CipherState<ChaChaPoly>,
}

impl Channel {
    /// Ends a handshake with the aggregator's answer.
    #[inline(never)]
    pub(super) fn welcome<D: DH>(
        noise: &mut HandshakeState<D, ChaChaPoly, Blake2s>,
        welcome: &[u8],
    ) -> Result<Self, Error> {
        let mut verdict = [0];
        if welcome.len() != WELCOME_LEN || noise.read_message(welcome, &mut verdict).is_err() {
            return Err(Error::Unauthentic);
        }
        match verdict {
            [0] => Ok(Self::split(noise)),
            [1] => Err(Error::NotEnrolled),
            [2] => Err(Error::Busy),
            [code] => Err(Error::Refused(code)),
        }
    }

    #[inline(never)]
    pub(super) fn split<D: DH>(noise: &HandshakeState<D, ChaChaPoly, Blake2s>) -> Self {
        let (sending, receiving) = noise.get_ciphers();
        Self { sending, receiving }
    }

    /// Encrypts the frame `buffer[..len]` in place, and returns the message to send.
    ///
    /// # Panics
    /// If `buffer` is shorter than `len + TAG_LEN`.
    pub fn seal<'a>(&mut self, buffer: &'a mut [u8], len: usize) -> &'a [u8] {
        let len = self.sending.encrypt_in_place(buffer, len);
        &buffer[..len]
    }

    /// Decrypts a message in place, and returns its frame.
    pub fn open<'a>(&mut self, message: &'a mut [u8]) -> Result<&'a [u8], Error> {
        let len = self.receiving.decrypt_in_place(message, message.len());
        Ok(&message[..len.map_err(|()| Error::Unauthentic)?])
    }

    /// The keys for sending and for receiving, so that a host can use a faster cipher. `None` once
    /// either has been used. Not part of the stable interface.
    #[cfg(feature = "std")]
    #[doc(hidden)]
    pub fn into_keys(self) -> Option<[Zeroizing<[u8; 32]>; 2]> {
        match (self.sending.extract(), self.receiving.extract()) {
            ((sending, 0), (receiving, 0)) => Some([sending.0, receiving.0]),
            _ => None,
        }
    }
}

/// Key material inside `noise-protocol`, which by itself wipes nothing.
pub(super) struct Wiped<const N: usize>(Zeroizing<[u8; N]>);

impl<const N: usize> U8Array for Wiped<N> {
    fn new() -> Self {
        Self::new_with(0)
    }

    fn new_with(byte: u8) -> Self {
        Self(Zeroizing::new([byte; N]))
    }

    fn from_slice(bytes: &[u8]) -> Self {
        let mut array = Self::new();
        array.0.copy_from_slice(bytes);
        array
    }

    fn len() -> usize {
        N
    }

    fn as_slice(&self) -> &[u8] {
        &*self.0
    }

    fn as_mut(&mut self) -> &mut [u8] {
        &mut *self.0
    }
}

pub(super) struct X25519;

impl DH for X25519 {
    type Key = Wiped<32>;
    type Pubkey = [u8; 32];
    type Output = Wiped<32>;

    fn name() -> &'static str {
        "25519"
    }

    fn genkey() -> Self::Key {
        unreachable!("`Handshake::start` supplies the ephemeral key")
    }

    fn pubkey(key: &Self::Key) -> Self::Pubkey {
        public_key(&key.0)
    }

    fn dh(key: &Self::Key, public: &Self::Pubkey) -> Result<Self::Output, ()> {
        let shared = x25519(&key.0, public);
        // A point of small order gives zero whatever our key is.
        if shared.ct_eq(&[0; 32]).into() { Err(()) } else { Ok(Wiped(shared)) }
    }
}

pub(super) struct ChaChaPoly;

impl ChaChaPoly {
    fn with(key: &Wiped<32>, counter: u64) -> (ChaCha20Poly1305, Nonce) {
        let mut nonce = Nonce::default();
        nonce[4..].copy_from_slice(&counter.to_le_bytes());
        (ChaCha20Poly1305::new((&*key.0).into()), nonce)
    }

    fn verify(key: &Wiped<32>, n: u64, ad: &[u8], text: &mut [u8], tag: &[u8]) -> Result<(), ()> {
        let (cipher, nonce) = Self::with(key, n);
        let tag = tag.try_into().map_err(drop)?;
        cipher.decrypt_inout_detached(&nonce, ad, text.into(), tag).map_err(drop)
    }
}

impl Cipher for ChaChaPoly {
    type Key = Wiped<32>;

    fn name() -> &'static str {
        "ChaChaPoly"
    }

    fn encrypt(key: &Self::Key, n: u64, ad: &[u8], plain: &[u8], out: &mut [u8]) {
        out[..plain.len()].copy_from_slice(plain);
        Self::encrypt_in_place(key, n, ad, out, plain.len());
    }

    fn encrypt_in_place(key: &Self::Key, n: u64, ad: &[u8], out: &mut [u8], len: usize) -> usize {
        let (cipher, nonce) = Self::with(key, n);
        let (text, rest) = out.split_at_mut(len);
        let Ok(tag) = cipher.encrypt_inout_detached(&nonce, ad, text.into()) else {
            unreachable!("a frame is far shorter than the cipher's 256 GiB")
        };
        rest[..TAG_LEN].copy_from_slice(&tag);
        len + TAG_LEN
    }

    fn decrypt(
        key: &Self::Key,
        n: u64,
        ad: &[u8],
        sealed: &[u8],
        out: &mut [u8],
    ) -> Result<(), ()> {
        let (text, tag) = sealed.split_at_checked(out.len()).ok_or(())?;
        out.copy_from_slice(text);
        Self::verify(key, n, ad, out, tag)
    }

    fn decrypt_in_place(
        key: &Self::Key,
        n: u64,
        ad: &[u8],
        sealed: &mut [u8],
        len: usize,
    ) -> Result<usize, ()> {
        let (text, tag) = sealed[..len].split_last_chunk_mut::<TAG_LEN>().ok_or(())?;
        Self::verify(key, n, ad, text, tag).map(|()| text.len())
    }
}

#[derive(Default)]
pub(super) struct Blake2s(Blake2s256);

impl Hash for Blake2s {
    type Block = Wiped<64>;
    type Output = Wiped<32>;

    fn name() -> &'static str {
        "BLAKE2s"
    }

    fn input(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    fn result(&mut self) -> Self::Output {
        Wiped(Zeroizing::new(core::mem::take(&mut self.0).finalize().into()))
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use rand::{SeedableRng, rngs::ChaCha20Rng};

    use super::*;

    const AGGREGATOR_SECRET: [u8; 32] = [7; 32];

    fn credential() -> Credential {
        Credential::new([3; 32], public_key(&AGGREGATOR_SECRET))
    }

    /// Starts a handshake, and has `snow` answer it with `verdict`.
    fn greet(verdict: u8) -> (Handshake, [u8; WELCOME_LEN], snow::TransportState) {
        let (handshake, hello) =
            Handshake::start(&credential(), &mut ChaCha20Rng::seed_from_u64(1)).unwrap();
        let mut peer = snow::Builder::new(PROTOCOL.parse().unwrap())
            .prologue(PROLOGUE)
            .and_then(|builder| builder.local_private_key(&AGGREGATOR_SECRET))
            .and_then(|builder| builder.build_responder())
            .unwrap();
        assert_eq!(peer.read_message(&hello, &mut []), Ok(0));
        assert_eq!(peer.get_remote_static(), Some(&credential().public_key()[..]));
        let mut welcome = [0; WELCOME_LEN];
        assert_eq!(peer.write_message(&[verdict], &mut welcome), Ok(WELCOME_LEN));
        (handshake, welcome, peer.into_transport_mode().unwrap())
    }

    #[test]
    fn frames_of_any_length_cross_to_snow_and_back() {
        let (handshake, welcome, mut peer) = greet(0);
        let mut channel = handshake.finish(&welcome).unwrap();
        for len in [0, 1, 63, 64, 256, 65519] {
            let frame: Vec<u8> = (0..len).map(|i| i as u8).collect();
            let mut buffer = [&frame[..], &[0; TAG_LEN]].concat();
            let mut opened = std::vec![0; len];
            assert_eq!(peer.read_message(channel.seal(&mut buffer, len), &mut opened), Ok(len));
            assert_eq!(opened, frame);
            peer.write_message(&frame, &mut buffer).unwrap();
            assert_eq!(channel.open(&mut buffer), Ok(&frame[..]));
        }
    }

    #[test]
    fn a_refusal_gives_its_reason() {
        for (code, error) in [(1, Error::NotEnrolled), (2, Error::Busy), (9, Error::Refused(9))] {
            let (handshake, welcome, _) = greet(code);
            assert_eq!(handshake.finish(&welcome).err(), Some(error));
        }
    }

    #[test]
    fn an_altered_or_cut_welcome_is_refused() {
        for at in 0..WELCOME_LEN {
            let (handshake, mut welcome, _) = greet(0);
            welcome[at] ^= 1;
            assert_eq!(handshake.finish(&welcome).err(), Some(Error::Unauthentic));
            let (handshake, welcome, _) = greet(0);
            assert_eq!(handshake.finish(&welcome[..at]).err(), Some(Error::Unauthentic));
        }
    }

    #[test]
    fn an_altered_cut_or_replayed_message_is_refused() {
        let (handshake, welcome, mut peer) = greet(0);
        let mut channel = handshake.finish(&welcome).unwrap();
        let mut message = [0; 5 + TAG_LEN];
        peer.write_message(b"frame", &mut message).unwrap();
        for at in 0..message.len() {
            let mut altered = message;
            altered[at] ^= 1;
            assert_eq!(channel.open(&mut altered), Err(Error::Unauthentic));
            assert_eq!(channel.open(&mut { message }[..at]), Err(Error::Unauthentic));
        }
        assert_eq!(channel.open(&mut { message }), Ok(&b"frame"[..]));
        assert_eq!(channel.open(&mut { message }), Err(Error::Unauthentic));
    }

    #[test]
    fn an_aggregator_key_of_small_order_is_refused() {
        let credential = Credential::new([3; 32], [0; 32]);
        let started = Handshake::start(&credential, &mut ChaCha20Rng::seed_from_u64(1));
        assert_eq!(started.err(), Some(Error::AggregatorKey));
    }
}
