//! One TCP connection to the aggregator, with the Noise channel on it.

use std::{io, time::Duration};

use rand::CryptoRng;
use ringsum_client::{
    channel::{self, Handshake},
    credential::Credential,
    internals::{
        announcement::Terms,
        window::{Pacing, Transfer, Windows},
        wire::{MAX_FRAME, MIN_FRAME},
    },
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
    /// What carries messages has refused one, for a reason that seldom passes.
    #[error("{0}")]
    Rejected(String),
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
    windows: Windows,
    /// The bytes that have been sent since the last reply, and may still be on their way.
    in_flight: usize,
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
        let channel = Channel::new(socket, Keys { sending, receiving });
        Ok(Self { channel, windows: Windows::default(), in_flight: 0 })
    }

    /// How many of the longest frames would fill what may still be on its way. A reply comes only
    /// after all of that has arrived.
    pub fn frames_in_flight(&self) -> u32 {
        (self.in_flight / MAX_FRAME) as u32
    }

    /// Takes the client's request, `buffer[..len]`, and leaves its reply in `reply`. Within a window
    /// that needs no round trip. Each transfer may take `patience`, and the request is overwritten.
    pub async fn exchange(
        &mut self,
        terms: Option<&Terms>,
        (buffer, len): (&mut [u8], usize),
        reply: &mut Vec<u8>,
        patience: Duration,
        traffic: &mut Traffic,
    ) -> Result<(), LinkError> {
        let mut next = Some(self.windows.request(terms, buffer, len));
        while let Some(transfer) = next {
            within(patience, self.carry(transfer, buffer, reply, traffic)).await?;
            if let Transfer::Send(len) = transfer {
                self.in_flight += len;
                reply.resize(MIN_FRAME, 0);
                let len = self.windows.implied_reply(reply);
                reply.truncate(len);
                break;
            }
            self.in_flight = 0;
            self.channel.open(reply)?;
            next = self.windows.reply(reply, buffer);
        }
        Ok(())
    }

    async fn carry(
        &mut self,
        transfer: Transfer,
        buffer: &mut [u8],
        reply: &mut Vec<u8>,
        traffic: &mut Traffic,
    ) -> Result<(), SocketError> {
        if let Transfer::Exchange(len) | Transfer::Send(len) = transfer {
            traffic.sent += self.channel.send(&mut buffer[..len]).await? as u64;
        }
        if let Transfer::Exchange(_) | Transfer::Receive = transfer {
            receive(self.channel.socket(), reply, traffic).await?;
        }
        Ok(())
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
