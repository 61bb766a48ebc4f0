//! The client of Ringsum, which averages the model updates of a fleet so that nobody, the aggregator
//! included, sees any one of them. It needs no `std`, no allocator, no transport and no clock.
//!
//! On a device, wrap your slices in [`tensors::Tensors`], give that to a [`Client`] with a [`FlashRegion`]
//! and a workspace, and run it with a [`driver`]. Or implement [`Application`] yourself, and carry bytes
//! between [`Client::step`] and the aggregator over a [`channel`]:
//!
//! ```
#![doc = include_str!("../examples/step.rs")]
//! ```
//!
//! A fleet with trustees uses [`trustee::Client`] instead, which uploads once and needs no flash. It
//! can also do a whole round in two exchanges of [`message`]s, over any link.
//!
//! # The layers
//!
//! Each layer is a folder. The source reads bottom up, and no layer imports a higher one.
//!
//! | layer | job |
//! |---|---|
//! | `primitives` | ChaCha20 and X25519: kernels for Cortex-M, and the crates elsewhere |
//! | `arithmetic` | `Z_q[x]/(x^n+1)` in 32-bit limbs: the NTT and packing, portable and AVX2 |
//! | `sampling` | `a`, ternary keys, masks and noise, from ChaCha20 |
//! | `scheme` | `encrypt`, `ext_add`, `partial_decrypt`, `decode`, and numbers to plaintexts |
//! | `keys` | what derives from a round's 32 bytes, and who shares what with whom |
//! | `wire` | frames, records and the announcement, apart from behaviour |
//! | `storage` | what outlives a power cut: the oracle, pads and a standing cohort |
//! | `round` | the state machine, and the rules that keep an update private |
//! | [`tensors`] | a ready [`Application`] over named slices |
//! | `transport` | a [`credential`], the [`channel`], a serial line or TCP, and a [`driver`] for each; [`message`]s, and their packets for [`mqtt`] |
//!
//! # Features
//!
//! - `async`: drivers on `embedded-io-async`, `embedded-hal-async` and `embedded-storage-async`.
//! - `std`: `FileFlash` and `MemoryFlash`, for hosts.
//! - `ml-kem`: ML-KEM-768 for a [`trustee`] client. `std` turns it on.
//! - `defmt`: `defmt::Format` for the public types that hold no secret.
#![no_std]

#[cfg(any(test, feature = "std"))]
extern crate std;

mod arithmetic;
mod error;
mod keys;
mod primitives;
mod round;
mod sampling;
mod scheme;
mod storage;
pub mod tensors;
mod transport;
mod wire;

pub use arithmetic::params::workspace_words;
pub use error::Error;
pub use round::neighbours::{Client, Step};
pub use round::settings::Settings;
pub use round::trustee;
pub use round::update::{Application, Attachment};
pub use round::{Outcome, Participant, Progress};
pub use scheme::encoding::{Encoding, Shape};
pub use scheme::quantiser::Quantiser;
#[cfg(feature = "std")]
pub use storage::flash::{FileFlash, MemoryFlash};
pub use storage::flash::{FlashRegion, NoFlash};
#[doc(hidden)]
pub use transport::link;
pub use transport::{channel, credential, driver, message, mqtt};
pub use wire::announcement::{Announcement, Finish, Policy};
pub use wire::clause::Clause;
pub use wire::{Ending, Malformed, Reason};
#[doc(no_inline)]
pub use {embedded_hal, embedded_io, embedded_storage, rand_core};
#[cfg(feature = "async")]
#[doc(no_inline)]
pub use {embedded_hal_async, embedded_io_async, embedded_storage_async};

/// The lower layers, for this project's own aggregator, tests and benchmarks. Used on their own they
/// keep none of the privacy rules. Not part of the stable interface.
#[doc(hidden)]
pub mod internals {
    pub use crate::arithmetic::params;
    pub use crate::keys::{graph, shamir};
    pub use crate::round::plaintext as update;
    pub use crate::sampling::{sample, secret};
    pub use crate::storage::oracle;
    pub use crate::transport::window;
    pub use crate::wire::{announcement, clause, compression};

    macro_rules! expose {
        ($($layer:ident)*) => {$(
            pub mod $layer {
                pub use crate::$layer::*;
            }
        )*};
    }

    expose!(keys primitives scheme wire);
}
