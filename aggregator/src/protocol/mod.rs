//! The rules of a round: one state machine for each way of keying it, over a [`Core`] that they share.
//!
//! A state machine records nothing. It says which [`Event`]s a frame or the time comes to, and its
//! durable state changes only when those are applied. So a live round, a restart and a replica all go
//! through the same steps.

mod common;
mod inbound;
mod machine;
mod neighbours;
mod reply;
mod seating;
mod trustees;

pub(crate) use common::Core;
pub(crate) use machine::{Frame, StateMachine};
pub use reply::Answer;
pub(crate) use reply::{batch, emit};
pub use trustees::Question;
pub(crate) use trustees::{Asking, SeatAssignment};

use crate::journal::Event;
use neighbours::Neighbours;
use ringsum_client::Policy;
use std::ops::{Deref, DerefMut};
use trustees::Trustees;

/// A round's policy, as a type. What all protocols can do is in [`StateMachine`], to which this derefs.
pub(crate) enum Protocol {
    /// `strict` and `resilient`.
    Neighbours(Box<Neighbours>),
    /// `trustee`.
    Trustees(Box<Trustees>),
}

impl Protocol {
    /// The protocol that a round has announced. `seed` is the secret from which seats are dealt.
    pub fn new(core: &Core, seed: [u8; 32], assignment: SeatAssignment) -> Self {
        match core.terms().policy {
            Policy::Trustee => Self::Trustees(Box::new(Trustees::new(core, assignment))),
            _ => Self::Neighbours(Box::new(Neighbours::new(core, seed))),
        }
    }

    /// Whether an event read from a journal can follow what came before it.
    pub fn allows(&self, core: &Core, event: &Event) -> bool {
        match (self, event) {
            (Self::Neighbours(protocol), Event::Neighbours(event)) => protocol.allows(core, event),
            (Self::Trustees(protocol), Event::Trustees(event)) => protocol.allows(core, event),
            _ => core.allows(event),
        }
    }

    /// Makes the change that an event stands for. It must be one that is [allowed](Self::allows).
    pub fn apply(&mut self, core: &mut Core, event: Event) {
        match (self, event) {
            (Self::Neighbours(protocol), Event::Neighbours(event)) => protocol.apply(event),
            (Self::Trustees(protocol), Event::Trustees(event)) => protocol.apply(core, event),
            (protocol, Event::Lost { client, loss }) => protocol.lose(core, client, loss),
            (protocol, event) => {
                let before = core.phase;
                core.apply(event);
                if core.phase != before {
                    protocol.enter(core);
                }
            }
        }
    }
}

impl Deref for Protocol {
    type Target = dyn StateMachine;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Neighbours(protocol) => protocol.as_ref(),
            Self::Trustees(protocol) => protocol.as_ref(),
        }
    }
}

impl DerefMut for Protocol {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Neighbours(protocol) => protocol.as_mut(),
            Self::Trustees(protocol) => protocol.as_mut(),
        }
    }
}
