//! One TCP connection to the aggregator, with the Noise channel on it.

use std::{io, time::Duration};

use rand::CryptoRng;
use ringsum_client::{
    channel::{self, Handshake},
    credential::Credential,
};
use ringsum_service::{
    channel::{Channel, Error as SocketError, Keys, Socket},
    dial,
};
use tokio::time::timeout;

/// The verdict on a credential that two clients hold.
const IN_USE: u8 = 3;
/// A limit here covers a whole exchange, so the socket needs none for each message.
const NO_LIMIT: Duration = Duration::MAX;

/// The bytes that crossed the socket, handshakes and repeats included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// To the aggregator.
    pub sent: u64,
    /// From the aggregator.
    pub received: u64,
}

/// Why a connection could not be made, or is of no more use.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The network failed.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// The aggregator hung up on the handshake, as one with another key does.
    #[error("it closed the connection at the handshake; did this server issue the credential?")]
    Unanswered,
    /// The aggregator is serving another holder of this credential.
    #[error(
        "another client is using this credential; stop one of them, and enroll each host under a \
         name of its own"
    )]
    InUse,
    /// The aggregator refused us, or a message was not its own.
    #[error(transparent)]
    Channel(#[from] channel::Error),
}

impl From<SocketError> for LinkError {
    fn from(error: SocketError) -> Self {
        match error {
            SocketError::Io(error) => Self::Io(error),
            SocketError::Timeout => Self::Io(io::ErrorKind::TimedOut.into()),
            SocketError::Length | SocketError::Unauthentic => channel::Error::Unauthentic.into(),
        }
    }
}

impl LinkError {
    pub(crate) fn is(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Io(error) if error.kind() == kind)
    }
}

pub(super) struct Link {
    channel: Channel,
}

impl Link {
    /// Connects after `failures` attempts that failed. Dialling and the handshake may each take
    /// `patience`.
    pub async fn connect(
        server: &str,
        failures: usize,
        credential: &Credential,
        rng: &mut impl CryptoRng,
        patience: Duration,
        traffic: &mut Traffic,
    ) -> Result<Self, LinkError> {
        let mut socket = Socket::new(dial::connect(server, failures, patience).await?, NO_LIMIT);
        let (handshake, hello) = Handshake::start(credential, rng)?;
        let mut welcome = Vec::new();
        let greeting = async {
            traffic.sent += socket.write(&hello).await? as u64;
            receive(&mut socket, &mut welcome, traffic).await
        };
        match within(patience, greeting).await {
            Err(error) if error.is(io::ErrorKind::UnexpectedEof) => {
                return Err(LinkError::Unanswered);
            }
            greeted => greeted?,
        }
        let channel = match handshake.finish(&welcome) {
            Err(channel::Error::Refused(IN_USE)) => return Err(LinkError::InUse),
            channel => channel?,
        };
        let [sending, receiving] = channel.into_keys().expect("the channel is new");
        Ok(Self { channel: Channel::new(socket, Keys { sending, receiving }) })
    }

    /// Sends a frame, which it overwrites, and leaves the reply's frame in `reply`.
    pub async fn exchange(
        &mut self,
        request: &mut [u8],
        reply: &mut Vec<u8>,
        patience: Duration,
        traffic: &mut Traffic,
    ) -> Result<(), LinkError> {
        let round_trip = async {
            traffic.sent += self.channel.send(request).await? as u64;
            receive(self.channel.socket(), reply, traffic).await
        };
        within(patience, round_trip).await?;
        Ok(self.channel.open(reply)?)
    }
}

async fn receive(
    socket: &mut Socket,
    message: &mut Vec<u8>,
    traffic: &mut Traffic,
) -> Result<(), SocketError> {
    traffic.received += socket.read(NO_LIMIT, 0..=u16::MAX.into(), message).await? as u64;
    Ok(())
}

async fn within(
    limit: Duration,
    exchange: impl Future<Output = Result<(), SocketError>>,
) -> Result<(), LinkError> {
    Ok(timeout(limit, exchange).await.map_err(|_| SocketError::Timeout)??)
}
