//! The channel's messages on a TCP stream: each follows its length, as a big-endian `u16`.

use core::ops::Range;

use embedded_io::ErrorKind;

/// How many reads in a row may time out before the connection counts as dead.
const SILENCES: u8 = 8;
const PREFIX: usize = 2;

/// Why a TCP connection could not be made, or cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// The socket did not connect.
    #[error("cannot reach the aggregator: {0}")]
    Connect(ErrorKind),
    /// A read or a write failed.
    #[error("the connection to the aggregator failed: {0}")]
    Socket(ErrorKind),
    /// The other end closed the connection.
    #[error("the aggregator closed the connection")]
    Closed,
    /// No answer came.
    #[error("the aggregator does not answer")]
    Silent,
    /// The answer is longer than any that the aggregator would send this device.
    #[error("an answer does not fit the buffer; is this the aggregator's port?")]
    TooLong,
}

/// How far an exchange has come.
#[derive(Clone, Copy, Default)]
pub enum Stream {
    #[default]
    Idle,
    Sending,
    Receiving {
        have: usize,
        silences: u8,
    },
}

impl Stream {
    /// The bytes to write for `message`, unless it is empty or has [gone](Self::sent). They are in one
    /// piece, so that the length does not travel alone.
    pub fn outgoing<'a>(
        &mut self,
        message: &[u8],
        buffer: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Error> {
        match self {
            Self::Idle if message.is_empty() => {
                self.sent();
                return Ok(None);
            }
            Self::Idle => *self = Self::Sending,
            // A write was cancelled, and nobody knows how much of it went.
            Self::Sending => return Err(Error::Socket(ErrorKind::Interrupted)),
            Self::Receiving { .. } => return Ok(None),
        }
        let out = &mut buffer[..PREFIX + message.len()];
        out[..PREFIX].copy_from_slice(&(message.len() as u16).to_be_bytes());
        out[PREFIX..].copy_from_slice(message);
        Ok(Some(out))
    }

    pub fn sent(&mut self) {
        *self = Self::Receiving { have: 0, silences: 0 };
    }

    /// Where the next read goes.
    pub fn room<'a>(&self, buffer: &'a mut [u8]) -> &'a mut [u8] {
        let have = if let Self::Receiving { have, .. } = *self { have } else { 0 };
        let end = Self::end(have, buffer);
        &mut buffer[have..end]
    }

    /// Takes what a read into the [room](Self::room) gave. Returns where the answer is, once whole.
    pub fn received(
        &mut self,
        read: Result<usize, ErrorKind>,
        buffer: &[u8],
    ) -> Result<Option<Range<usize>>, Error> {
        let Self::Receiving { have, silences } = self else { return Ok(None) };
        match read {
            Ok(0) => return Err(Error::Closed),
            Ok(len) => (*have, *silences) = (have.saturating_add(len), 0),
            Err(ErrorKind::TimedOut | ErrorKind::Interrupted) => *silences += 1,
            Err(kind) => return Err(Error::Socket(kind)),
        }
        match Self::end(*have, buffer) {
            _ if *silences == SILENCES => Err(Error::Silent),
            end if end > buffer.len() => Err(Error::TooLong),
            end if end > *have => Ok(None),
            end => {
                *self = Self::Idle;
                Ok(Some(PREFIX..end))
            }
        }
    }

    /// Where the answer ends, as far as its first `have` bytes tell.
    fn end(have: usize, buffer: &[u8]) -> usize {
        let len = if have < PREFIX { 0 } else { u16::from_be_bytes([buffer[0], buffer[1]]) };
        PREFIX + usize::from(len)
    }
}
