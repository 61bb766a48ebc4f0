//! What the layers above share, and what needs none of them.

pub(crate) mod entry;
mod option_name;
mod phase;
pub mod trustee_message;

pub use option_name::OptionName;
pub use phase::Phase;

use ringsum_client::Announcement;
use ringsum_client::internals::scheme::Engine;

/// Names a client that the transport has authenticated. The numbers are the caller's.
pub type ClientId = u64;

/// An engine for a round, with no key yet.
pub(crate) fn engine(round: &Announcement) -> Engine<Vec<u32>> {
    let params = &round.terms().params;
    let mut engine = Engine::new(vec![0; params.workspace_words()]);
    engine.configure(params, &round.context().a_seed()).expect("the workspace was made to fit");
    engine
}
