//! The Ringsum client for C. `include/ringsum.h` is generated from this crate, and `docs/c.md` is its
//! manual.
//!
//! | module | job |
//! |---|---|
//! | `status` | the one result type |
//! | `config` | what the caller fills in, and the checks on it |
//! | `link`, `flash`, `store`, `trainer` | the caller's callbacks, behind the client's traits |
//! | `client` | a running client |
//! | `start` | building one in the caller's memory |
//! | `messenger` | one that has no link, and whose messages the caller carries |
#![cfg_attr(target_os = "none", no_std)]
#![allow(unsafe_code, reason = "the boundary with C")]
#![allow(non_camel_case_types, reason = "the names are C's")]

mod client;
mod config;
mod flash;
mod link;
mod messenger;
mod start;
mod status;
mod store;
mod trainer;

pub use client::*;
pub use config::*;
pub use flash::ringsum_flash;
pub use link::ringsum_link;
pub use messenger::*;
pub use start::*;
pub use status::*;
pub use store::ringsum_store;

/// No input leads here. A bug ends in the board's fault handler, and never unwinds into C.
#[cfg(target_os = "none")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {
        #[cfg(target_arch = "arm")]
        // SAFETY: it only traps.
        unsafe {
            core::arch::asm!("udf #0", options(nomem, nostack));
        }
    }
}
