//! What a client asks of a round before it joins: rule 7.

use crate::wire::announcement::{Policy, Terms};

/// What a client asks of a round (rule 7), and of the aggregator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Settings {
    /// The smallest roster that this client's update may be summed in. The default is 3.
    pub min_roster: u32,
    /// The fewest surviving neighbours that the round must promise. The default is 2.
    pub min_neighbours: u16,
    /// The thousandths of the seats that may collude with the aggregator, which a `resilient` round's
    /// graph must withstand. The default is 0.
    pub min_corrupt: u16,
    /// Join only `strict` rounds, in which no secret is escrowed.
    pub strict_only: bool,
    /// Join only rounds with an output client, whose result the aggregator does not see.
    pub hidden_only: bool,
    /// Clamp a weight or a value beyond the round's limit, in place of declining. To decline shows
    /// that the limit was passed, and a few rounds with other limits then give the number. A trustee
    /// round always clamps.
    pub clamp: bool,
    /// How long the aggregator may hold a poll before it answers "nothing yet". The default is 0.
    pub hold_ms: u16,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            min_roster: 3,
            min_neighbours: 2,
            min_corrupt: 0,
            strict_only: false,
            hidden_only: false,
            clamp: false,
            hold_ms: 0,
        }
    }
}

impl Settings {
    pub(super) fn allow(&self, terms: &Terms) -> bool {
        let is_strict = terms.policy == Policy::Strict;
        self.floors_hold(terms)
            && terms.policy != Policy::Trustee
            && terms.threshold >= self.min_neighbours
            && (is_strict || terms.graph.withstands(terms.threshold, self.min_corrupt))
    }

    /// The floors that hold under every policy.
    pub(super) fn floors_hold(&self, terms: &Terms) -> bool {
        terms.min_roster >= self.min_roster
            && (!self.strict_only || terms.policy == Policy::Strict)
            && (!self.hidden_only || terms.output.is_some())
    }
}
