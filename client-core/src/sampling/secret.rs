//! One type per secret. Each is wiped on drop, and none can be printed or copied by accident.

use zeroize::Zeroize;

macro_rules! secrets {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        pub struct $name([u8; 32]);

        impl $name {
            /// Takes the bytes as this secret.
            pub fn new(bytes: [u8; 32]) -> Self {
                Self(bytes)
            }

            /// The raw bytes.
            pub fn expose(&self) -> &[u8; 32] {
                &self.0
            }
        }

        impl Drop for $name {
            fn drop(&mut self) {
                self.0.zeroize();
            }
        }
    )*};
}

secrets! {
    /// The 32 fresh bytes from which all of a client's secrets in a round derive. It never leaves.
    RoundSeed,
    /// The X25519 secret behind a client's masks. It is rebuilt only if the client is off the roster.
    MaskSecret,
    /// The X25519 secret that seals and opens shares. It never leaves.
    SealSecret,
    /// What two clients agree on. It never leaves, and a standing cohort keeps it between rounds.
    PairSecret,
    /// Expands to the coefficients of a client's Shamir polynomial.
    DealerSeed,
    /// A ChaCha20-Poly1305 key: for what one client seals to another, or for a sealed result.
    BoxKey,
    /// Expands to the ternary `sk_i`, and to nothing else.
    KeySeed,
    /// Expands to the uniform polynomial that one neighbour adds and the other subtracts.
    PairSeed,
    /// Expands to a noise polynomial for each block: `e_i` or `ẽ_i`.
    NoiseSeed,
}
