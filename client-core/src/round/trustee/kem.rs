//! ML-KEM-768 beside X25519, or X25519 alone. It is a type, so it is never a fallback.

use crate::keys::ticket::KEM_CIPHERTEXT;

/// Whether a [`Client`](super::Client) uses ML-KEM: [`NoKem`], or with the feature `ml-kem`, `MlKem`.
pub trait Kem: Store {}

impl<K: Store> Kem for K {}

/// What a client keeps of its encapsulations. Nothing outside this crate can name it.
pub trait Store {
    /// Whether there are any.
    const USED: bool;

    /// Room for the trustees' keys, one after another.
    fn keys(&mut self) -> &mut [u8] {
        &mut []
    }

    /// Encapsulates to a trustee's key. Returns `false` if that is no key.
    fn encapsulate(&mut self, _trustee: usize, _coins: &[u8; 32]) -> bool {
        true
    }

    /// The ciphertexts for this many trustees.
    fn ciphertexts(&self, _trustees: usize) -> &[[u8; KEM_CIPHERTEXT]] {
        &[]
    }

    /// The secret in a trustee's ciphertext.
    fn secret(&self, _trustee: usize) -> &[u8] {
        &[]
    }

    /// Wipes the secrets.
    fn wipe(&mut self) {}
}

/// X25519 alone. It takes no memory.
#[derive(Clone, Copy, Debug)]
pub struct NoKem;

impl Store for NoKem {
    const USED: bool = false;
}

#[cfg(feature = "ml-kem")]
pub use with::MlKem;

#[cfg(feature = "ml-kem")]
mod with {
    use super::Store;
    use crate::keys::ticket::{KEM_CIPHERTEXT, KEM_KEY, MAX_TRUSTEES};
    use ml_kem::EncapsulationKey768;
    use zeroize::{Zeroize, Zeroizing};

    /// ML-KEM-768 as well, so that a recording stays shut to a quantum computer. It takes 9 KiB, and
    /// about 30 KiB of stack.
    pub struct MlKem {
        keys: [[u8; KEM_KEY]; MAX_TRUSTEES],
        ciphertexts: [[u8; KEM_CIPHERTEXT]; MAX_TRUSTEES],
        secrets: Zeroizing<[[u8; 32]; MAX_TRUSTEES]>,
    }

    impl MlKem {
        pub(in crate::round::trustee) fn new() -> Self {
            Self { keys: [[0; _]; _], ciphertexts: [[0; _]; _], secrets: Zeroizing::default() }
        }
    }

    impl Store for MlKem {
        const USED: bool = true;

        fn keys(&mut self) -> &mut [u8] {
            self.keys.as_flattened_mut()
        }

        #[inline(never)]
        fn encapsulate(&mut self, trustee: usize, coins: &[u8; 32]) -> bool {
            let Ok(key) = EncapsulationKey768::new((&self.keys[trustee]).into()) else {
                return false;
            };
            let (ciphertext, mut secret) = key.encapsulate_deterministic(coins.into());
            self.ciphertexts[trustee].copy_from_slice(&ciphertext);
            self.secrets[trustee].copy_from_slice(&secret);
            secret[..].zeroize();
            true
        }

        fn ciphertexts(&self, trustees: usize) -> &[[u8; KEM_CIPHERTEXT]] {
            &self.ciphertexts[..trustees]
        }

        fn secret(&self, trustee: usize) -> &[u8] {
            &self.secrets[trustee]
        }

        fn wipe(&mut self) {
            self.secrets.zeroize();
        }
    }
}
