//! What the connections to the two services run on.

use std::{io, sync::LazyLock};

use tokio::runtime::{Builder, Runtime};

use crate::base::{Error, error::Unavailable};

/// A runtime of their own: calls to them block, and may outlive the server's runtime.
pub fn runtime() -> Result<&'static Runtime, Error> {
    static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
        // For the objects. Another part of the program may have chosen already, and that is as good.
        let _ = tls_provider().install_default();
        Builder::new_multi_thread().worker_threads(2).enable_all().build()
    });
    RUNTIME.as_ref().map_err(|error| Unavailable::Runtime { cause: error.to_string() }.into())
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but needs no CMake and builds quickly"
)]
pub fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
