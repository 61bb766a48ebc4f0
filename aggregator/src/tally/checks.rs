//! What a compressed round adds to a tally: the mean of the dropped bits, and the test of its checks.
//!
//! Each plaintext has, for each group of strips, a check that is minus their sum. So in a true sum a
//! group and its check add up to errors alone. Garbage in any one strip leaves them uniform.

use super::failure::Failure;
use super::sum::PartialSum;
use super::{Summand, Tally};
use crate::staging::{Fault, Staging, Stored};
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::compression::{Compression, GROUP};
use ringsum_client::internals::params::STRIP;
use ringsum_client::internals::scheme::{self, Joiner, Residues};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

/// Each group added up with its check, as far as their strips have come.
pub(super) struct Checks<'a> {
    terms: &'a Terms,
    compression: &'a Compression,
    /// The mean of all the remainders that a shortened strip of the sum lacks.
    offset: i128,
    totals: Mutex<Vec<Residues>>,
}

impl Tally {
    /// Those of a compressed round.
    pub(super) fn checks(&self) -> Option<Checks<'_>> {
        let terms = self.terms();
        let compression = terms.compression.as_ref()?;
        let is_shortened =
            |summand: &&Summand| terms.compression_of(summand.stored.id.doc).is_some();
        let remainders: i128 = self
            .summands
            .iter()
            .filter(is_shortened)
            .map(|summand| i128::from(summand.lambda))
            .sum();
        let offset = remainders * ((1 << compression.dropped()) - 1) / 2;
        let groups = (terms.ciphertext_strips() - terms.strips()) as usize;
        Some(Checks { terms, compression, offset, totals: Mutex::new(vec![[0; _]; groups]) })
    }
}

impl Checks<'_> {
    /// Centres the error in these strips of `d`, which lack nothing else, and adds them to their groups.
    pub fn take(&self, strips: Range<u32>, sum: &mut PartialSum) {
        let params = &self.terms.params;
        let mut packed = vec![0; strips.len() * params.strip_bytes()];
        let offsets = |start: usize, out: &mut [i128]| {
            for (strip, out) in ((start / STRIP) as u32..).zip(out.chunks_mut(STRIP)) {
                out.fill(self.offset * i128::from(self.compression.shortened(strip..strip + 1)));
            }
        };
        scheme::add_plaintext(params, strips.start, 1, offsets, &mut packed);
        sum.ext_add(1, &packed);

        let mut totals = self.totals.lock().unwrap_or_else(PoisonError::into_inner);
        for (strip, residues) in strips.zip(sum.strips()) {
            let group = strip.checked_sub(self.terms.strips()).unwrap_or(strip / GROUP);
            scheme::merge(params, &mut totals[group as usize][..residues.len()], residues);
        }
    }

    /// The test, once every strip has been taken.
    pub fn test(self) -> Result<(), Failure> {
        let joiner = Joiner::new(&self.terms.params);
        let totals = self.totals.into_inner().unwrap_or_else(PoisonError::into_inner);
        let holds = totals.iter().all(|total| joiner.is_small(total, self.compression.tolerance()));
        if holds { Ok(()) } else { Err(Failure::Garbage) }
    }
}

/// Appends these strips of the `rest` for an output client. It makes the test without keeping anything
/// between two frames, so a check comes with its group already added.
pub(crate) fn append_rest(
    terms: &Terms,
    rest: &Stored,
    strips: Range<u32>,
    staging: &dyn Staging,
    out: &mut Vec<u8>,
) -> Result<(), Fault> {
    let len = terms.params.strip_bytes();
    let append = |strips: Range<u32>, out: &mut Vec<u8>| {
        rest.append(staging, u64::from(strips.start) * len as u64, strips.len() * len, out)
    };
    let start = out.len();
    append(strips.clone(), out)?;
    for (strip, check) in strips.zip(out[start..].chunks_mut(len)) {
        let Some(group) = terms.group_checked_by(strip) else { continue };
        let mut bytes = check.to_vec();
        append(group, &mut bytes)?;
        let mut total = PartialSum::new(terms.params);
        total.reset(1);
        total.add_all(bytes.chunks(len));
        total.pack(check);
    }
    Ok(())
}
