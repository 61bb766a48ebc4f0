//! What a caller does only for a trustee round. Under another policy none of it does anything.

use super::Round;
use crate::base::ClientId;
use crate::error::Error;
use crate::journal::TrusteeEvent;
use crate::protocol::{Asking, Protocol, Question};
use crate::staging::Staging;
use crate::status::TrusteeStatus;
use std::time::Duration;

impl Round {
    /// Stops taking uploads in a trustee round. Those that are whole count, if the trustees accept
    /// them. Under another policy it does nothing.
    pub fn close(&mut self, now: Duration) {
        if let Protocol::Trustees(protocol) = &self.protocol
            && protocol.takes_uploads(&self.core)
        {
            self.advance(vec![TrusteeEvent::Closed.into()], now);
        }
    }

    /// Where each trustee is, in the order of [`Spec::trustees`](crate::Spec::trustees).
    pub fn trustees(&self) -> Vec<TrusteeStatus> {
        let Protocol::Trustees(protocol) = &self.protocol else { return Vec::new() };
        protocol.statuses(&self.core)
    }

    /// What to ask the trustee with this index in [`Self::trustees`], if anything. `key_of` gives a
    /// client's enrolled public key.
    ///
    /// Rule 10: like a reply to a client, it may leave only once the journal is durable.
    pub fn question(
        &mut self,
        trustee: usize,
        key_of: impl Fn(ClientId) -> [u8; 32],
        staging: &impl Staging,
    ) -> Result<Option<Question>, Error> {
        let Some(asking) = self.asking(trustee, key_of, staging)? else { return Ok(None) };
        for event in asking.losses {
            self.record(event);
        }
        Ok(Some(asking.question))
    }

    /// The same, with nothing recorded yet.
    pub(crate) fn asking(
        &self,
        trustee: usize,
        key_of: impl Fn(ClientId) -> [u8; 32],
        staging: &dyn Staging,
    ) -> Result<Option<Asking>, Error> {
        let Protocol::Trustees(protocol) = &self.protocol else { return Ok(None) };
        protocol.question(&self.core, trustee, key_of, staging)
    }

    /// Takes a trustee's reply. One that is late or repeated changes nothing; a refusal of anything but
    /// tickets aborts the round. After an error, ask again.
    pub fn answered(
        &mut self,
        question: &Question,
        reply: &[u8],
        now: Duration,
        staging: &impl Staging,
    ) -> Result<(), Error> {
        if let Protocol::Trustees(protocol) = &mut self.protocol {
            let events = protocol.receive_reply(&self.core, question, reply, staging)?;
            self.advance(events, now);
        }
        Ok(())
    }
}
