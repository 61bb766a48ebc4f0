//! The Noise IK handshake: a hello, and a welcome that carries the responder's verdict. It does no I/O.

use ringsum_client::channel::{HELLO_LEN, PROTOCOL, WELCOME_LEN};
use snow::{Builder, HandshakeState};
use zeroize::Zeroizing;

use super::{Error, Keys};

/// The verdict that lets a caller in. What any other means is for the two sides to agree.
pub const ACCEPTED: u8 = 0;

/// The side that was called, once it has read the hello.
pub struct Responder(HandshakeState);

impl Responder {
    /// Reads a hello to the holder of `secret`. Anyone can replay one: only the first message after
    /// the handshake proves that the caller is there.
    pub fn new(prologue: &[u8], secret: &[u8; 32], hello: &[u8]) -> Result<Self, Error> {
        let mut state = builder(prologue, secret)?.build_responder()?;
        state.read_message(hello, &mut [])?;
        Ok(Self(state))
    }

    /// The caller's public key.
    pub fn caller(&self) -> [u8; 32] {
        let key = self.0.get_remote_static().and_then(|key| key.try_into().ok());
        key.expect("an IK hello carries the caller's key")
    }

    /// The welcome to send, and the channel's keys.
    pub fn welcome(mut self, verdict: u8) -> Result<([u8; WELCOME_LEN], Keys), Error> {
        let mut welcome = [0; WELCOME_LEN];
        self.0.write_message(&[verdict], &mut welcome)?;
        let (receiving, sending) = self.0.dangerously_get_raw_split();
        Ok((welcome, keys(sending, receiving)))
    }
}

/// The side that calls, once it has made its hello. A client has its own, in `ringsum-client`.
pub(super) struct Initiator(HandshakeState);

impl Initiator {
    pub fn new(
        prologue: &[u8],
        secret: &[u8; 32],
        responder: &[u8; 32],
    ) -> Result<(Self, [u8; HELLO_LEN]), Error> {
        let mut state =
            builder(prologue, secret)?.remote_public_key(responder)?.build_initiator()?;
        let mut hello = [0; HELLO_LEN];
        state.write_message(&[], &mut hello)?;
        Ok((Self(state), hello))
    }

    /// Reads the welcome, and gives the channel's keys if the verdict is [`ACCEPTED`].
    pub fn finish(mut self, welcome: &[u8]) -> Result<Option<Keys>, Error> {
        let mut verdict = [!ACCEPTED];
        self.0.read_message(welcome, &mut verdict)?;
        let (sending, receiving) = self.0.dangerously_get_raw_split();
        Ok(Some(keys(sending, receiving)).filter(|_| verdict == [ACCEPTED]))
    }
}

fn builder<'a>(prologue: &'a [u8], secret: &'a [u8; 32]) -> Result<Builder<'a>, snow::Error> {
    let builder = Builder::new(PROTOCOL.parse()?).prologue(prologue)?;
    #[cfg(test)]
    let builder = builder.fixed_ephemeral_key_for_testing_only(secret.map(|b| !b).to_vec().leak());
    builder.local_private_key(secret)
}

fn keys(sending: [u8; 32], receiving: [u8; 32]) -> Keys {
    Keys { sending: Zeroizing::new(sending), receiving: Zeroizing::new(receiving) }
}

impl From<snow::Error> for Error {
    fn from(_: snow::Error) -> Self {
        Self::Unauthentic
    }
}
