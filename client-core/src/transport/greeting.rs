//! A handshake of the channel or of a message, cut into steps of one X25519 each.
//!
//! `noise-protocol` makes a message in one call, which for the hello takes four X25519s. So they are
//! worked out first, and Noise then runs on keys that only look their results up. Between steps all
//! of that lies in the driver's buffer, and takes no RAM of its own:
//!
//! ```text
//! 0                                 96          128     160     192  224  256
//! | the hello, then `ee` and `se`   | secret of e | e     | s     | es | ss |
//! ```

use noise_protocol::patterns::{HandshakePattern, noise_ik};
use noise_protocol::{DH, HandshakeState, U8Array};
use rand_core::CryptoRng;

use crate::transport::channel::{
    Blake2s, ChaChaPoly, Channel, Error, HELLO_LEN, PROLOGUE, WELCOME_LEN, Wiped, X25519,
};
use crate::transport::credential::Credential;

/// The steps before the hello.
pub const BEFORE_HELLO: u8 = 4;
/// The steps in all.
pub const STEPS: u8 = 6;

// Places of 32 bytes. Each pair holds the result of the ephemeral key, then that of the static one.
const WITH_THEIR_EPHEMERAL: usize = 0;
const EPHEMERAL_SECRET: usize = 3;
const PUBLIC: usize = 4;
const WITH_THEIR_STATIC: usize = 6;

/// A handshake under way, in the first 256 bytes of a buffer.
pub struct Greeting<'a> {
    credential: &'a Credential,
    places: &'a mut [[u8; 32]],
}

/// What a handshake's first message is made of, beside the keys.
#[derive(Clone, Copy)]
pub struct Opening<'a> {
    pub pattern: fn() -> HandshakePattern,
    pub prologue: &'a [u8],
    pub payload: &'a [u8],
}

/// That of the channel.
const HELLO: Opening = Opening { pattern: noise_ik, prologue: PROLOGUE, payload: &[] };

type Noise = HandshakeState<LookUp, ChaChaPoly, Blake2s>;

impl<'a> Greeting<'a> {
    pub fn new(credential: &'a Credential, buffer: &'a mut [u8]) -> Self {
        Self { credential, places: buffer.as_chunks_mut().0 }
    }

    pub fn begin(self, rng: &mut impl CryptoRng) {
        rng.fill_bytes(&mut self.places[EPHEMERAL_SECRET]);
    }

    /// Begins with an ephemeral secret that was derived, and not drawn.
    pub fn begin_with(self, secret: &[u8; 32]) {
        self.places[EPHEMERAL_SECRET] = *secret;
    }

    /// Does one X25519. The steps from [`BEFORE_HELLO`] on need the aggregator's `welcome`.
    #[inline(never)]
    pub fn step(self, step: u8, welcome: &[u8]) -> Result<(), Error> {
        let ours = usize::from(step % 2);
        let secret = [&self.places[EPHEMERAL_SECRET], self.credential.secret()][ours];
        let secret = Wiped::from_slice(secret);
        let (pair, theirs, refusal) = match step / 2 {
            0 => {
                self.places[PUBLIC + ours] = X25519::pubkey(&secret);
                return Ok(());
            }
            1 => (WITH_THEIR_STATIC, self.credential.aggregator_key(), Error::AggregatorKey),
            _ => {
                let theirs = welcome.first_chunk().filter(|_| welcome.len() == WELCOME_LEN);
                (WITH_THEIR_EPHEMERAL, *theirs.ok_or(Error::Unauthentic)?, Error::Unauthentic)
            }
        };
        let shared = X25519::dh(&secret, &theirs).map_err(|()| refusal)?;
        self.places[pair + ours].copy_from_slice(shared.as_slice());
        Ok(())
    }

    /// Writes the hello at the start of the buffer.
    #[inline(never)]
    pub fn hello(self) -> Result<(), Error> {
        let mut noise = self.noise(&HELLO);
        Self::write(&mut noise, &[], &mut self.places.as_flattened_mut()[..HELLO_LEN])
    }

    /// Opens the channel, once every step is done.
    pub fn finish(self, welcome: &[u8]) -> Result<Channel, Error> {
        self.finish_after(&HELLO, welcome)
    }

    /// Writes another first message than the hello. `out` is longer than a hello by the payload.
    #[inline(never)]
    pub fn open(self, opening: &Opening<'_>, out: &mut [u8]) -> Result<(), Error> {
        Self::write(&mut self.noise(opening), opening.payload, out)
    }

    /// The same for a pattern that has no second message, and so gives its keys at once.
    #[inline(never)]
    pub fn open_one_way(self, opening: &Opening<'_>, out: &mut [u8]) -> Result<Channel, Error> {
        let mut noise = self.noise(opening);
        Self::write(&mut noise, opening.payload, out)?;
        Ok(Channel::split(&noise))
    }

    /// Takes the answer to a first message, once every step is done.
    #[inline(never)]
    pub fn finish_after(self, opening: &Opening<'_>, welcome: &[u8]) -> Result<Channel, Error> {
        // The same message again brings Noise back to where it was.
        let mut noise = self.noise(opening);
        let again = &mut self.places.as_flattened_mut()[..HELLO_LEN + opening.payload.len()];
        Self::write(&mut noise, opening.payload, again)?;
        Channel::welcome(&mut noise, welcome)
    }

    #[inline(never)]
    fn write(noise: &mut Noise, payload: &[u8], out: &mut [u8]) -> Result<(), Error> {
        noise.write_message(payload, out).map_err(|_| Error::AggregatorKey)
    }

    #[inline(never)]
    fn noise(&self, opening: &Opening<'_>) -> Noise {
        let (theirs, s, e) = (self.credential.aggregator_key(), self.key(1), self.key(0));
        Noise::new((opening.pattern)(), true, opening.prologue, s, e, Some(theirs), None)
    }

    #[inline(never)]
    fn key(&self, ours: usize) -> Option<<LookUp as DH>::Key> {
        let mut key = Wiped::new();
        let (parts, theirs) = key.as_mut().split_at_mut(96);
        let pairs = [PUBLIC, WITH_THEIR_STATIC, WITH_THEIR_EPHEMERAL];
        for (part, pair) in parts.as_chunks_mut().0.iter_mut().zip(pairs) {
            *part = self.places[pair + ours];
        }
        theirs.copy_from_slice(&self.credential.aggregator_key()[..theirs.len()]);
        Some(key)
    }
}

/// X25519 on keys that hold their results: the public key, the secrets shared with the aggregator's
/// static and ephemeral keys, and eight bytes of the static one, to tell the two apart. A welcome
/// whose key began with the same eight would only fail to authenticate.
struct LookUp;

impl DH for LookUp {
    type Key = Wiped<104>;
    type Pubkey = [u8; 32];
    type Output = Wiped<32>;

    fn name() -> &'static str {
        X25519::name()
    }

    fn genkey() -> Self::Key {
        unreachable!("`Greeting::noise` supplies the ephemeral key")
    }

    fn pubkey(key: &Self::Key) -> Self::Pubkey {
        key.as_slice().as_chunks().0[0]
    }

    fn dh(key: &Self::Key, theirs: &Self::Pubkey) -> Result<Self::Output, ()> {
        let (parts, start) = key.as_slice().as_chunks::<32>();
        Ok(Wiped::from_slice(&parts[if theirs.starts_with(start) { 1 } else { 2 }]))
    }
}
