//! Half the workspace, for a key that is only a sum of masks.
//!
//! The key is never kept. For each block it is expanded again where the product will be, and `a` is
//! multiplied in as it streams by. That costs a keystream for each mask and block.

use super::{Engine, Parts, WorkspaceTooSmall};
use crate::arithmetic::params::{Params, STRIP};
use crate::arithmetic::ring::ntt;
use crate::sampling::sample::{self, Stream};
use crate::sampling::secret::PairSeed;

impl<W: AsMut<[u32]>> Engine<W> {
    /// As [`Self::configure`], but with too little room for a key it makes do with `n·limbs` words.
    /// It is then [lean](Self::is_lean).
    pub(crate) fn configure_for_masks(
        &mut self,
        params: &Params,
        a_seed: &[u8; 32],
    ) -> Result<(), WorkspaceTooSmall> {
        if self.workspace.as_mut().len() < params.n() * params.primes().len() {
            return Err(WorkspaceTooSmall);
        }
        let lean = !self.fits(params);
        self.start(params, a_seed, lean);
        Ok(())
    }

    /// Whether it holds no key. It can then encrypt only the block that [`Self::prepare_lean`] has
    /// made, and panics at any other.
    pub(crate) fn is_lean(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.lean)
    }

    /// Makes one more limb of the product for this strip's block, under the key `Σ masks`. Returns
    /// whether one was missing. After other masks, [clear the key](Self::clear_key) first.
    #[inline(never)]
    pub(crate) fn prepare_lean(&mut self, strip: u32, masks: &[PairSeed]) -> bool {
        let Parts { state, product, .. } = Parts::new(self.workspace.as_mut(), &mut self.state);
        let (params, n) = (&state.params, state.params.n());
        let block = strip >> (n / STRIP).trailing_zeros();
        let limb = state.block.filter(|made| made.0 == block).map_or(0, |made| made.1);
        let Some(modulus) = params.moduli().get(limb) else { return false };
        assert!(!masks.is_empty(), "a key of zero would hide nothing");

        let poly = &mut product[limb * n..][..n];
        poly.fill(0);
        for mask in masks {
            sample::fold(modulus, mask.expose(), Stream::Mask { limb }, poly, &|key, r| {
                modulus.add(key, r)
            });
        }
        sample::fold(modulus, &state.a_seed, Stream::Public { block, limb }, poly, &|key, a| {
            modulus.montgomery(a as i32, key as i32) as u32
        });
        ntt::inverse(modulus, state.roots[limb], bytemuck::must_cast_slice_mut(poly));
        state.block = Some((block, limb + 1));
        true
    }
}
