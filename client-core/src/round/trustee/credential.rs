//! A device's identity, with the trustees that it pins (rule 13).

use crate::keys::is_low_order;
use crate::keys::ticket::MAX_TRUSTEES;
use crate::wire::clause::Noise;
use zeroize::Zeroizing;

/// The credential of a device that joins only trustee rounds. It is a type of its own, so that it
/// cannot be given to a client of another policy. It is wiped on drop, and cannot be printed.
pub struct Credential {
    pub(crate) secret: Zeroizing<[u8; 32]>,
    pub(crate) aggregator: [u8; 32],
    trustees: heapless::Vec<[u8; 32], MAX_TRUSTEES, u8>,
    min_noise: u32,
}

impl Credential {
    /// Joins a device's X25519 secret, which is 32 random bytes, to the public keys of its aggregator
    /// and its trustees. `min_noise` is the least noise multiplier, in thousandths; 0 asks for none.
    ///
    /// Returns `None` unless there are 1 to 4 trustees, and all keys are distinct and sound.
    pub fn new(
        secret: [u8; 32],
        aggregator: [u8; 32],
        trustees: &[[u8; 32]],
        min_noise: u32,
    ) -> Option<Self> {
        let secret = Zeroizing::new(secret);
        let mut sorted = heapless::Vec::<_, MAX_TRUSTEES, u8>::new();
        for key in trustees {
            let place = sorted.binary_search(key).err()?;
            sorted.insert(place, *key).ok()?;
        }
        let is_sound = |key: &[u8; 32]| !is_low_order(key) && *key != aggregator;
        let sound = !sorted.is_empty() && sorted.iter().all(is_sound) && !is_low_order(&aggregator);
        sound.then_some(Self { secret, aggregator, trustees: sorted, min_noise })
    }

    /// The long-term keys of its trustees, in rising order.
    pub fn trustees(&self) -> &[[u8; 32]] {
        &self.trustees
    }

    /// The least noise multiplier that it joins a round with, in thousandths.
    #[doc(hidden)]
    pub fn min_noise(&self) -> u32 {
        self.min_noise
    }

    pub(super) fn allows(&self, noise: Option<Noise>) -> bool {
        let is_enough = |Noise { bound, sigma }| {
            u128::from(sigma) * 1000 >= u128::from(bound) * u128::from(self.min_noise)
        };
        noise.map_or(self.min_noise == 0, is_enough)
    }
}
