//! The rounds, as the sender of a message finds them.

use ringsum_client::Malformed;
use ringsum_messages::{self as messages, Aggregator, Model};
use ringsum_service::limiter::Permit;

use super::{
    Port,
    response::{HungUp, Responder},
};
use crate::{
    base::{Error, MessageRefusal, Refusal},
    net::frames::Barrier,
};

/// Why an exchange is over early.
pub enum End {
    HungUp,
    Refused(MessageRefusal),
}

impl From<HungUp> for End {
    fn from(HungUp: HungUp) -> Self {
        Self::HungUp
    }
}

impl From<MessageRefusal> for End {
    fn from(refusal: MessageRefusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<messages::Error> for End {
    fn from(error: messages::Error) -> Self {
        Self::Refused(match error {
            messages::Error::Unauthentic => MessageRefusal::Unauthentic,
            messages::Error::Malformed(Malformed::Oversized) => MessageRefusal::Oversized,
            messages::Error::Malformed(_) => MessageRefusal::Malformed,
        })
    }
}

impl From<Refusal> for End {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(match refusal {
            Refusal::Storage => MessageRefusal::Storage,
            _ => MessageRefusal::Malformed,
        })
    }
}

impl From<Error> for End {
    fn from(_: Error) -> Self {
        MessageRefusal::Storage.into()
    }
}

/// An enrolled device. Nothing that is asked for it through [`Aggregator`] changes a round.
pub struct Device<'a> {
    pub port: &'a Port,
    pub client: u64,
    pub responder: &'a mut Responder,
    /// The connection's permit, if reading the answer is to keep it from eviction.
    pub permit: Option<&'a Permit>,
    /// What must be durable before anything that was learnt so far may leave.
    pub barrier: Barrier,
}

impl Device<'_> {
    /// Fails if it was revoked since its message was opened.
    pub fn check_enrolled(&self) -> Result<(), MessageRefusal> {
        let is_revoked = self.port.manager.peers.registry.is_revoked(self.client);
        if is_revoked { Err(MessageRefusal::Stranger) } else { Ok(()) }
    }
}

impl Aggregator for Device<'_> {
    type Error = End;

    async fn handle(&mut self, frame: &[u8]) -> Result<Vec<u8>, End> {
        Ok(self.port.frames.inspect(self.client, frame, &mut self.barrier).await?)
    }

    async fn newest_model(&mut self) -> Result<Option<Model>, End> {
        Ok(self.port.newest_model.get(&self.port.manager).await)
    }

    async fn send(&mut self, bytes: &[u8]) -> Result<(), End> {
        if !self.responder.gather(bytes) {
            return Ok(());
        }
        self.barrier.wait().await?;
        self.check_enrolled()?;
        if let Some(permit) = self.permit {
            permit.extend(self.port.manager.context.limits.timeout);
        }
        Ok(self.responder.flush().await?)
    }
}
