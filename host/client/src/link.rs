//! One TCP connection to the aggregator, with the Noise channel on it.

use std::{io, time::Duration};

use rand::CryptoRng;
use ringsum_client::{
    channel::{self, Handshake},
    credential::Credential,
};
use ringsum_service::{
    dial,
    line::{self, Line},
};
use tokio::{io::AsyncReadExt, net::TcpStream, time::timeout};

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
    line: Line,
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
        let mut welcome = Vec::new();
        let greeting = async {
            traffic.sent += line::write(&mut stream, &hello, &[]).await? as u64;
            receive(&mut stream, &mut welcome, traffic).await
        };
        match within(patience, greeting).await {
            Err(e) if e.kind() == io::ErrorKind::UnexpectedEof => {
                return Err(LinkError::Unanswered);
            }
            greeted => greeted?,
        }
        let channel = match handshake.finish(&welcome) {
            Err(channel::Error::Refused(IN_USE)) => return Err(LinkError::InUse),
            channel => channel?,
        };
        let [sending, receiving] = channel.into_keys().expect("the channel is new");
        Ok(Self { stream, line: Line::new(sending, receiving) })
    }

    /// Sends a frame, which it overwrites, and leaves the reply's frame in `reply`.
    pub async fn exchange(
        &mut self,
        request: &mut [u8],
        reply: &mut Vec<u8>,
        patience: Duration,
        traffic: &mut Traffic,
    ) -> Result<(), LinkError> {
        let Self { stream, line } = self;
        let round_trip = async {
            traffic.sent += line.send(stream, request).await? as u64;
            receive(stream, reply, traffic).await
        };
        within(patience, round_trip).await?;
        if line.open(reply) { Ok(()) } else { Err(channel::Error::Unauthentic.into()) }
    }
}

async fn receive(
    stream: &mut TcpStream,
    message: &mut Vec<u8>,
    traffic: &mut Traffic,
) -> io::Result<()> {
    let len = stream.read_u16().await?;
    line::read(stream, len.into(), message).await?;
    traffic.received += 2 + u64::from(len);
    Ok(())
}

async fn within<T>(limit: Duration, io: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, io).await?
}
