//! Messages on a byte stream, each after its length in two bytes.

use std::{
    io::{self, IoSlice},
    ops::RangeInclusive,
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::Error;

const PREFIX_LEN: usize = 2;

/// A stream of messages, in clear: those of a handshake, or those that a [`Channel`](super::Channel)
/// has sealed. After an error, or a call that was cancelled, drop it.
pub struct Socket<S = TcpStream> {
    stream: S,
    stall: Duration,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Socket<S> {
    /// A message may take `stall` to write, and as long to read once it has begun.
    pub fn new(stream: S, stall: Duration) -> Self {
        Self { stream, stall }
    }

    /// How long a message may take.
    pub fn stall(&self) -> Duration {
        self.stall
    }

    /// Sends a message, and returns the bytes written.
    pub async fn write(&mut self, message: &[u8]) -> Result<usize, Error> {
        self.write_with_tag(message, &[]).await
    }

    pub(super) async fn write_with_tag(&mut self, body: &[u8], tag: &[u8]) -> Result<usize, Error> {
        let len = u16::try_from(body.len() + tag.len()).map_err(io::Error::other)?;
        let prefix = len.to_be_bytes();
        let write = async {
            let mut rest = &mut [&prefix, body, tag].map(IoSlice::new)[..];
            while !rest.is_empty() {
                match self.stream.write_vectored(rest).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    written => IoSlice::advance_slices(&mut rest, written),
                }
            }
            Ok(PREFIX_LEN + usize::from(len))
        };
        within(self.stall, write).await
    }

    /// Waits up to `wait` for a message to begin, and replaces `message` by it. One whose length is
    /// not among `lengths` is refused unread. Returns the bytes read.
    pub async fn read(
        &mut self,
        wait: Duration,
        lengths: RangeInclusive<usize>,
        message: &mut Vec<u8>,
    ) -> Result<usize, Error> {
        let len = usize::from(within(wait, self.stream.read_u16()).await?);
        if !lengths.contains(&len) {
            return Err(Error::Length);
        }
        message.clear();
        message.reserve_exact(len);
        let read = async {
            let mut stream = (&mut self.stream).take(len as u64);
            while message.len() < len {
                if stream.read_buf(message).await? == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
            Ok(PREFIX_LEN + len)
        };
        within(self.stall, read).await
    }
}

impl Socket {
    /// Waits for the other side to send or to hang up, reads nothing, and says whether it hung up.
    pub async fn has_hung_up(&self) -> bool {
        matches!(self.stream.peek(&mut [0]).await, Ok(0) | Err(_))
    }
}

async fn within<T>(limit: Duration, io: impl Future<Output = io::Result<T>>) -> Result<T, Error> {
    Ok(timeout(limit, io).await.map_err(|_| Error::Timeout)??)
}
