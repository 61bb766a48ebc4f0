//! What a true sum must look like. One that does not is garbage, and the round has no result.
//!
//! One wrong upload, partial decryption or answer of a trustee makes the sum uniform where it is wrong.
//! [`ErrorTest`] sees that in any strip of a BFV round, and gives its chances of error. Under CKKS only
//! the padding and the total weight can show it, and a compressed round has
//! [checks](super::checks) for that. With an output client the aggregator never sees the
//! sum, and that client makes the tests.

use super::failure::Failure;
use super::{Summand, Tally};
use crate::staging::{Staging, Stored};
use ringsum_client::internals::scheme::ErrorTest;
use ringsum_client::internals::wire::Doc;
use std::ops::RangeInclusive;

impl Tally {
    fn summands_of(&self, doc: Doc) -> impl Iterator<Item = &Summand> {
        self.summands.iter().filter(move |summand| summand.stored.id.doc == doc)
    }

    /// Each client on the roster leaves one fresh error in the sum, whatever its public weight: `ẽ_i`
    /// if it sent `h_i`, and else `e_i`. So does each trustee that adds DP noise.
    pub(super) fn error_test(&self) -> ErrorTest {
        let errors = self.summands_of(Doc::Upload).count() + self.summands_of(Doc::Answer).count();
        self.terms().error_test(errors as u32)
    }

    /// The total weights that this roster can have.
    ///
    /// A client of weight 0 stays off the roster, so each one on it adds at least its `λ_i`. But a client
    /// that knows only wire version 1 uploads with a weight of 0 too, and nothing shows which clients
    /// those are. So a round of that version refuses only a total below its floor: that could come only
    /// from fewer real updates than a sum may have.
    fn possible_weights(&self) -> RangeInclusive<u64> {
        let terms = self.terms();
        let lambdas: u64 =
            self.summands_of(Doc::Upload).map(|summand| u64::from(summand.lambda)).sum();
        let lightest = if terms.version() == 1 { terms.min_roster.into() } else { lambdas };
        lightest..=lambdas.saturating_mul(terms.max_weight.into())
    }

    /// The first sum of the result, if it is a weight that this roster can have.
    pub(super) fn total_weight(
        &self,
        result: &Stored,
        staging: &dyn Staging,
    ) -> Result<u64, Failure> {
        let terms = self.terms();
        let mut bytes = [0; 16];
        result.read(staging, 0, &mut bytes[..terms.width()])?;
        let mut first = [0];
        terms.read_sums(&bytes, &mut first);
        let weight = u64::try_from(terms.encoding().integer(first[0])).ok();
        weight.filter(|weight| self.possible_weights().contains(weight)).ok_or(Failure::Garbage)
    }
}
