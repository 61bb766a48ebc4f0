//! One TCP connection to the aggregator, with the Noise channel on it.

use std::{io, time::Duration};

use rand::CryptoRng;
use ringsum_client::{
    channel::{self, Channel, Handshake, TAG_LEN},
    credential::Credential,
};
use ringsum_service::dial;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

/// The verdict on a credential that two clients hold.
const IN_USE: u8 = 3;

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

impl LinkError {
    pub(crate) fn is(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Io(error) if error.kind() == kind)
    }
}

pub(super) struct Link {
    stream: TcpStream,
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
        let mut stream = dial::connect(server, failures, patience).await?;
        let (handshake, hello) = Handshake::start(credential, rng)?;
        let mut message = [&[0; 2][..], &hello].concat();
        match within(patience, round_trip(&mut stream, &mut message, traffic)).await {
            Err(e) if e.kind() == io::ErrorKind::UnexpectedEof => Err(LinkError::Unanswered),
            Err(e) => Err(e.into()),
            Ok(()) => match handshake.finish(&message) {
                Err(channel::Error::Refused(IN_USE)) => Err(LinkError::InUse),
                channel => Ok(Self { stream, channel: channel? }),
            },
        }
    }

    /// Sends a frame, and leaves the reply's frame in `reply`.
    pub async fn exchange(
        &mut self,
        request: &[u8],
        reply: &mut Vec<u8>,
        patience: Duration,
        traffic: &mut Traffic,
    ) -> Result<(), LinkError> {
        reply.clear();
        reply.extend([0; 2]);
        reply.extend_from_slice(request);
        reply.extend([0; TAG_LEN]);
        self.channel.seal(&mut reply[2..], request.len());
        within(patience, round_trip(&mut self.stream, reply, traffic)).await?;
        let len = self.channel.open(reply)?.len();
        reply.truncate(len);
        Ok(())
    }
}

/// Sends `message`, whose first two bytes are room for its length, and replaces it by the answer.
async fn round_trip(
    stream: &mut TcpStream,
    message: &mut Vec<u8>,
    traffic: &mut Traffic,
) -> io::Result<()> {
    let len = u16::try_from(message.len() - 2).map_err(io::Error::other)?;
    message[..2].copy_from_slice(&len.to_be_bytes());
    stream.write_all(message).await?;
    traffic.sent += message.len() as u64;
    message.resize(stream.read_u16().await?.into(), 0);
    stream.read_exact(message).await?;
    traffic.received += 2 + message.len() as u64;
    Ok(())
}

async fn within<T>(limit: Duration, io: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, io).await?
}
