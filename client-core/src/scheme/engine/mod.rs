//! Everything that needs a key.

mod lean;

use bytemuck::must_cast_slice;

use super::{BATCH_VALUES, Batch, Plain, batches, limbs};
use crate::arithmetic::params::{MAX_LIMBS, Params, STRIP};
use crate::arithmetic::ring::{Factor, Modulus, Scratch, ntt};
use crate::primitives::word::wipe;
use crate::sampling::sample::{self, Noise, Stream};
use crate::sampling::secret::{KeySeed, NoiseSeed, PairSeed};

/// Whether a mask is added or subtracted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    /// Added.
    Plus,
    /// Subtracted.
    Minus,
}

impl Sign {
    fn of(self, x: Factor) -> Factor {
        if self == Self::Plus { x } else { -x }
    }
}

/// The workspace has fewer words than [`Params::workspace_words`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[error("the workspace is too small for these parameters")]
pub struct WorkspaceTooSmall;

/// A key, and its product with the public `a`, in a workspace that the caller provides.
///
/// ```text
/// | key, in the NTT domain | a·key of one block | twiddles, on x86-64 |
/// |       n·limbs          |      n·limbs       |      2·n·limbs      |
/// ```
///
/// The product is kept from call to call, so a block costs one inverse NTT a limb however finely
/// it is sliced. Using a key before [`configure`](Self::configure) panics.
pub struct Engine<W: AsMut<[u32]>> {
    workspace: W,
    state: Option<State>,
    /// Readers of `e` and of `ẽ`.
    noise: [Noise; 2],
}

struct State {
    params: Params,
    a_seed: [u8; 32],
    roots: [Factor; MAX_LIMBS],
    /// The block whose product is in the workspace, and how many of its limbs are.
    block: Option<(u32, usize)>,
    deferred: Option<Deferred>,
    /// Whether the workspace has the product alone.
    lean: bool,
}

/// `λ·sk`, which the key lacks from some limb on.
struct Deferred {
    seed: KeySeed,
    lambda: u32,
    limb: usize,
}

/// A configured workspace, taken apart.
struct Parts<'a> {
    state: &'a mut State,
    key: &'a mut [u32],
    product: &'a mut [u32],
    tables: &'a mut [u32],
}

impl<W: AsMut<[u32]>> Engine<W> {
    /// Takes a workspace, whatever it holds.
    pub fn new(workspace: W) -> Self {
        Self { workspace, state: None, noise: Default::default() }
    }

    /// Whether the workspace is large enough for `params`.
    pub fn fits(&mut self, params: &Params) -> bool {
        self.workspace.as_mut().len() >= params.workspace_words()
    }

    /// Starts a round whose `a` expands from `a_seed`: `key = 0`.
    pub fn configure(
        &mut self,
        params: &Params,
        a_seed: &[u8; 32],
    ) -> Result<(), WorkspaceTooSmall> {
        if !self.fits(params) {
            return Err(WorkspaceTooSmall);
        }
        self.start(params, a_seed, false);
        Ok(())
    }

    fn start(&mut self, params: &Params, a_seed: &[u8; 32], lean: bool) {
        self.wipe();
        let (roots, block, deferred) = Default::default();
        self.state = Some(State { params: *params, a_seed: *a_seed, roots, block, deferred, lean });
        let Parts { state, key, tables, .. } = self.parts();
        key.fill(0);
        let table_words = tables.len() / params.primes().len();
        for (limb, modulus) in params.moduli().iter().enumerate() {
            state.roots[limb] = modulus.root(params.n());
            if !lean {
                let tables = &mut tables[limb * table_words..][..table_words];
                params.kernel().prepare(modulus, state.roots[limb], tables);
            }
        }
    }

    /// `key = 0`, and wipes every secret.
    pub fn clear_key(&mut self) {
        self.noise = Default::default();
        if let Some(state) = &mut self.state {
            (state.block, state.deferred) = (None, None);
            let Parts { key, product, .. } = self.parts();
            wipe(key);
            wipe(product);
        }
    }

    /// Wipes every secret and forgets the round, as a drop does.
    pub fn wipe(&mut self) {
        self.clear_key();
        self.state = None;
    }

    /// `key += sk`, for the ternary `sk` of this seed.
    pub fn add_secret_key(&mut self, seed: &KeySeed) {
        self.defer_secret_key(KeySeed::new(*seed.expose()), 1);
        self.parts();
    }

    /// `key += λ·sk`, left to [`Self::prepare`] or to the next use of the key.
    pub fn defer_secret_key(&mut self, seed: KeySeed, lambda: u32) {
        let state = self.parts().state;
        (state.block, state.deferred) = (None, Some(Deferred { seed, lambda, limb: 0 }));
    }

    /// Does one transform of those that the next use of this strip would begin with, and returns
    /// whether there was any. Calling it is a way to spread that work, and never needed.
    pub fn prepare(&mut self, strip: u32) -> bool {
        Parts::new(self.workspace.as_mut(), &mut self.state).prepare(strip)
    }

    /// `key ±= r`, for the uniform `r` of this seed.
    pub fn add_mask(&mut self, seed: &PairSeed, sign: Sign) {
        self.parts().update_key(|state, limb, modulus, r| {
            sample::uniform(
                state.params.kernel(),
                modulus,
                seed.expose(),
                Stream::Mask { limb },
                r,
            );
            (modulus.one, sign.of(modulus.one))
        });
    }

    /// `key *= λ`
    pub fn scale_key(&mut self, lambda: u32) {
        self.parts().update_key(|_, _, modulus, _| (modulus.factor(lambda), Factor::default()));
    }

    /// `key /= λ`, for a `λ` that no prime of `q` divides.
    pub fn divide_key(&mut self, lambda: u32) {
        self.parts().update_key(|_, _, modulus, _| {
            (modulus.invert(modulus.factor(lambda)), Factor::default())
        });
    }

    /// `key += other.key`, for an engine with the same ring.
    pub fn add_key(&mut self, other: &mut Engine<impl AsMut<[u32]>>) {
        let (ours, theirs) = (self.parts(), other.parts());
        let params = &theirs.state.params;
        assert!(
            ours.key.len() == theirs.key.len() && ours.state.params.primes() == params.primes()
        );
        ours.state.block = None;
        let keys = ours.key.chunks_mut(params.n()).zip(theirs.key.chunks(params.n()));
        for ((key, other), modulus) in keys.zip(params.moduli()) {
            params.kernel().combine(modulus, key, modulus.one, must_cast_slice(other), modulus.one);
        }
    }

    /// Packs the key as it is, in the NTT domain, into `n / 32` strips.
    pub fn pack_key(&mut self, out: &mut [u8]) {
        let Parts { state, key, .. } = self.parts();
        let params = &state.params;
        for ((_, modulus, start), key) in limbs(params).zip(key.chunks(params.n())) {
            params.kernel().pack(modulus, key, &mut out[start..], params.strip_bytes());
        }
    }

    /// `key += other`, for a key that [`Self::pack_key`] gave, or any bytes of that length.
    pub fn add_packed_key(&mut self, packed: &[u8]) {
        self.parts().update_key(|state, limb, modulus, other| {
            let params = &state.params;
            let start = limbs(params).nth(limb).map_or(0, |(.., start)| start);
            params.kernel().unpack(modulus, &packed[start..], params.strip_bytes(), other);
            (modulus.one, modulus.one)
        });
    }

    /// `b = -a·key + e + Δ·weight·m`
    ///
    /// `values(start, out)` gives `m` from value `start` on: whole strips, in rising order.
    pub fn encrypt<V: Plain>(
        &mut self,
        first_strip: u32,
        e: &NoiseSeed,
        weight: u32,
        mut values: impl FnMut(usize, &mut [V]),
        out: &mut [u8],
    ) {
        let mut parts = Parts::new(self.workspace.as_mut(), &mut self.state);
        let mut plaintext = Scratch::<V, BATCH_VALUES>::new();
        let mut noise = Scratch::<i8, BATCH_VALUES>::new();
        let mut b = Scratch::<u32, BATCH_VALUES>::new();
        for batch in batches(first_strip, out.len(), parts.state.params.strip_bytes()) {
            parts.multiply(&batch);
            let params = &parts.state.params;
            let (noise, b) = (&mut noise.0[..batch.values], &mut b.0[..batch.values]);
            self.noise[0].read(params.kernel(), e, batch.first_strip, noise);
            values(batch.first_value(), &mut plaintext.0[..batch.values]);
            for (limb, modulus, start) in limbs(params) {
                for ((b, &e), &product) in
                    b.iter_mut().zip(&*noise).zip(parts.product(limb, &batch))
                {
                    *b = (e as u32).wrapping_sub(product);
                }
                V::add_scaled(params, limb, b, weight, &plaintext.0);
                let out = &mut out[batch.within.start + start..];
                params.kernel().pack(modulus, b, out, params.strip_bytes());
            }
        }
    }

    /// `pad = -a·key + e`, for [`add_plaintext`](super::add_plaintext) to finish.
    pub fn pad(&mut self, first_strip: u32, e: &NoiseSeed, out: &mut [u8]) {
        self.encrypt::<i32>(first_strip, e, 0, |_, _| (), out);
    }

    /// `h = a·key - λ·e + ẽ`, where the caller has set `key = λ·sk` and `fresh` gives `ẽ`.
    pub fn partial_decrypt(
        &mut self,
        first_strip: u32,
        lambda: u32,
        e: &NoiseSeed,
        fresh: &NoiseSeed,
        out: &mut [u8],
    ) {
        let mut parts = Parts::new(self.workspace.as_mut(), &mut self.state);
        let mut noise = Scratch::<i8, BATCH_VALUES>::new();
        let mut old = Scratch::<i32, BATCH_VALUES>::new();
        let mut h = Scratch::<u32, BATCH_VALUES>::new();
        for batch in batches(first_strip, out.len(), parts.state.params.strip_bytes()) {
            parts.multiply(&batch);
            let params = &parts.state.params;
            let kernel = params.kernel();
            let (noise, h) = (&mut noise.0[..batch.values], &mut h.0[..batch.values]);
            self.noise[0].read(kernel, e, batch.first_strip, noise);
            old.0.iter_mut().zip(&*noise).for_each(|(old, &e)| *old = e.into());
            self.noise[1].read(kernel, fresh, batch.first_strip, noise);
            for (limb, modulus, start) in limbs(params) {
                for ((h, &e), &product) in
                    h.iter_mut().zip(&*noise).zip(parts.product(limb, &batch))
                {
                    *h = (e as u32).wrapping_add(product);
                }
                kernel.combine(modulus, h, modulus.one, &old.0, -modulus.factor(lambda));
                kernel.pack(
                    modulus,
                    h,
                    &mut out[batch.within.start + start..],
                    params.strip_bytes(),
                );
            }
        }
    }

    /// `sum += a·key`
    pub fn add_product(&mut self, first_strip: u32, sum: &mut [u32]) {
        let mut parts = self.parts();
        for batch in batches(first_strip, sum.len(), parts.state.params.strip_words()) {
            parts.multiply(&batch);
            let params = &parts.state.params;
            for (limb, modulus) in params.moduli().iter().enumerate() {
                let sums = sum[batch.within.clone()].chunks_exact_mut(params.strip_words());
                for (sum, product) in sums.zip(parts.product(limb, &batch).chunks_exact(STRIP)) {
                    let (sum, product) =
                        (&mut sum[limb * STRIP..][..STRIP], must_cast_slice(product));
                    params.kernel().combine(modulus, sum, modulus.one, product, modulus.one);
                }
            }
        }
    }

    /// The parts, with the key complete.
    fn parts(&mut self) -> Parts<'_> {
        let mut parts = Parts::new(self.workspace.as_mut(), &mut self.state);
        while parts.add_deferred_limb() {}
        parts
    }
}

impl<W: AsMut<[u32]>> Drop for Engine<W> {
    fn drop(&mut self) {
        self.wipe();
    }
}

impl<'a> Parts<'a> {
    #[inline]
    fn new(workspace: &'a mut [u32], state: &'a mut Option<State>) -> Self {
        let state = state.as_mut().expect("the engine is not configured");
        let words = state.params.n() * state.params.primes().len();
        let (all, key) =
            if state.lean { (words, 0) } else { (state.params.workspace_words(), words) };
        let (key, rest) = workspace[..all].split_at_mut(key);
        let (product, tables) = rest.split_at_mut(words);
        Self { state, key, product, tables }
    }

    /// `key ← key·x + term·y` in each limb, where `make` writes the term and returns `(x, y)`.
    /// The term takes the product's place, which a new key makes stale.
    fn update_key(self, make: impl Fn(&State, usize, &Modulus, &mut [u32]) -> (Factor, Factor)) {
        self.state.block = None;
        let params = &self.state.params;
        let term = &mut self.product[..params.n()];
        for (limb, modulus) in params.moduli().iter().enumerate() {
            let (x, y) = make(self.state, limb, modulus, term);
            let key = &mut self.key[limb * params.n()..][..params.n()];
            params.kernel().combine(modulus, key, x, must_cast_slice(term), y);
        }
    }

    /// Adds one limb of a deferred key, and returns whether there was one.
    #[inline(never)]
    fn add_deferred_limb(&mut self) -> bool {
        let State { params, roots, deferred, .. } = self.state;
        let Some(Deferred { seed, lambda, limb }) = deferred else { return false };
        let (modulus, n) = (&params.moduli()[*limb], params.n());
        let (key, sk) = (&mut self.key[*limb * n..][..n], &mut self.product[..n]);
        sample::ternary(seed, sk);
        ntt::forward(modulus, roots[*limb], sk);
        params.kernel().combine(
            modulus,
            key,
            modulus.one,
            must_cast_slice(sk),
            modulus.factor(*lambda),
        );
        *limb += 1;
        if *limb == params.primes().len() {
            *deferred = None;
        }
        true
    }

    /// Makes sure that the product is that of the batch's block.
    #[inline]
    fn multiply(&mut self, batch: &Batch) {
        while self.prepare(batch.first_strip) {}
    }

    #[inline]
    fn prepare(&mut self, strip: u32) -> bool {
        let params = &self.state.params;
        let block = strip >> (params.n() / STRIP).trailing_zeros();
        let lacking = self.state.block != Some((block, params.primes().len()));
        if lacking && !self.add_deferred_limb() {
            self.multiply_limb(block);
        }
        lacking
    }

    /// Makes the next limb of a block's product.
    #[inline(never)]
    fn multiply_limb(&mut self, block: u32) {
        let State { params, a_seed, roots, .. } = &*self.state;
        let limb = self.state.block.filter(|made| made.0 == block).map_or(0, |made| made.1);
        let (kernel, modulus, n) = (params.kernel(), &params.moduli()[limb], params.n());
        let table_words = self.tables.len() / params.primes().len();
        let (a, key) = (&mut self.product[limb * n..][..n], &self.key[limb * n..][..n]);
        let tables = &self.tables[limb * table_words..][..table_words];
        sample::uniform(kernel, modulus, a_seed, Stream::Public { block, limb }, a);
        kernel.multiply(modulus, roots[limb], tables, a, key);
        self.state.block = Some((block, limb + 1));
    }

    /// One limb of the batch's part of the product, as signed residues with room for the noise.
    #[inline]
    fn product(&self, limb: usize, batch: &Batch) -> &[u32] {
        let n = self.state.params.n();
        &self.product[limb * n + (batch.first_value() & (n - 1))..][..batch.values]
    }
}
