//! ChaCha20 and X25519, where a device spends its time, and the words that they are made of.
//!
//! A Cortex-M gets kernels of our own, and every other target the crates that they stand in for.
//! Each kernel is Rust around short routines in assembly, which have portable twins. Hosts test
//! the Rust and the twins against the crates, and the firmware's instruments do so on both cores.

#[cfg(any(cortex_m, test))]
mod chacha;
pub(crate) mod word;
#[cfg(any(cortex_m, test))]
mod x25519;

use zeroize::Zeroizing;

#[cfg(cortex_m)]
pub use chacha::ChaCha20;
#[cfg(not(cortex_m))]
pub use chacha20::ChaCha20;

/// The AEAD of RFC 8439, over [`ChaCha20`].
pub type ChaCha20Poly1305 = chacha20poly1305::ChaChaPoly1305<ChaCha20>;

/// The function of RFC 7748. A public key of small order gives zero.
pub fn x25519(secret: &[u8; 32], public: &[u8; 32]) -> Zeroizing<[u8; 32]> {
    Zeroizing::new(core::cfg_select! {
        // An M3 has long multiplications, but ends them early for small operands.
        any(cortex_m = "m0", cortex_m = "m3") => x25519::ladder::<x25519::Narrow>(secret, public),
        cortex_m => x25519::ladder::<x25519::Wide>(secret, public),
        _ => x25519_dalek::x25519(*secret, *public),
    })
}

/// The X25519 public key of a secret.
pub fn public_key(secret: &[u8; 32]) -> [u8; 32] {
    if cfg!(feature = "std") {
        // With precomputed tables this is the faster way. Without, it builds one on the stack.
        x25519_dalek::PublicKey::from(&x25519_dalek::StaticSecret::from(*secret)).to_bytes()
    } else {
        *x25519(secret, &x25519_dalek::X25519_BASEPOINT_BYTES)
    }
}
