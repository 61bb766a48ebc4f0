//! Reading a post's body, which may be neither too long nor too slow.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use futures_util::StreamExt;
use tokio::time::{Instant, timeout};

use crate::base::{Context, MessageRefusal};

/// The waiting that each byte earns, so a body must average 100 bytes a second.
const EARNED_BY_A_BYTE: Duration = Duration::from_millis(10);

pub struct BodyReader<'a> {
    context: &'a Context,
    stream: BodyDataStream,
    /// What has come, and is not read yet.
    unread: Bytes,
    /// How many more bytes may be read.
    room: u64,
    /// How much longer it may keep us waiting. That is never above `--timeout`.
    patience: Duration,
}

impl<'a> BodyReader<'a> {
    /// A body that says it is too long is refused unread.
    pub fn new(context: &'a Context, body: Body) -> Result<Self, MessageRefusal> {
        let room = context.limits.max_spooled_bytes;
        if body.size_hint().lower() > room {
            return Err(MessageRefusal::Oversized);
        }
        let (stream, patience) = (body.into_data_stream(), context.limits.timeout);
        Ok(Self { context, stream, unread: Bytes::new(), room, patience })
    }

    /// Refuses to read more than this from here on.
    pub fn limit(&mut self, bytes: u64) {
        self.room = self.room.min(bytes);
    }

    /// The next byte, which stays unread; `None` at the end.
    pub async fn peek(&mut self) -> Result<Option<u8>, MessageRefusal> {
        while self.unread.is_empty() {
            let began = Instant::now();
            let next = timeout(self.patience, self.stream.next()).await;
            let Some(next) = next.map_err(|_| MessageRefusal::Timeout)? else { return Ok(None) };
            self.unread = next.map_err(|_| MessageRefusal::Malformed)?;
            self.context.metrics.messages.received_bytes.add(self.unread.len());
            let earned = EARNED_BY_A_BYTE * self.unread.len().try_into().unwrap_or(u32::MAX);
            let left = self.patience.saturating_sub(began.elapsed());
            self.patience = self.context.limits.timeout.min(left + earned);
        }
        Ok(Some(self.unread[0]))
    }

    pub async fn read_exact(&mut self, mut out: &mut [u8]) -> Result<(), MessageRefusal> {
        self.room = self.room.checked_sub(out.len() as u64).ok_or(MessageRefusal::Oversized)?;
        while !out.is_empty() {
            self.peek().await?.ok_or(MessageRefusal::Malformed)?;
            let (now, later) = out.split_at_mut(out.len().min(self.unread.len()));
            now.copy_from_slice(&self.unread.split_to(now.len()));
            out = later;
        }
        Ok(())
    }

    pub async fn array<const N: usize>(&mut self) -> Result<[u8; N], MessageRefusal> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).await.map(|()| bytes)
    }
}
