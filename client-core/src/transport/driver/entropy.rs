//! A generator from a function.

use core::convert::Infallible;

use rand_core::{TryCryptoRng, TryRng, utils};

/// Makes a [`CryptoRng`](rand_core::CryptoRng) of a function that fills a buffer, for a HAL that has
/// another version of `rand_core`, or none.
///
/// The function must give true entropy, different after every reset. If the hardware fails it must
/// not return: the bytes become keys.
///
/// ```
/// # fn hal_fill(_: &mut [u8]) {}
/// let rng = ringsum_client::driver::Entropy(|bytes: &mut [u8]| hal_fill(bytes));
/// ```
pub struct Entropy<F>(pub F);

impl<F: FnMut(&mut [u8])> TryRng for Entropy<F> {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        self.0(out);
        Ok(())
    }
}

impl<F: FnMut(&mut [u8])> TryCryptoRng for Entropy<F> {}
