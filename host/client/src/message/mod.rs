//! Trustee rounds by message: a [`MessageClient`] has a `Carrier` move what its messenger writes.

mod carrier;
mod driver;
mod http;
mod mqtt;
mod store;

pub(crate) use driver::MessageClient;
pub use http::bridged_server;
pub(crate) use store::ModelFile;

use anyhow::bail;

use carrier::Carrier;

/// The carrier that a server's URL names, or `None` for an address on TCP. Nothing is sent yet.
pub(crate) fn carrier(server: &str) -> anyhow::Result<Option<Box<dyn Carrier>>> {
    let Some((scheme, _)) = server.split_once("://") else { return Ok(None) };
    Ok(Some(match &*scheme.to_ascii_lowercase() {
        "http" | "https" => Box::new(http::Http::new(server)?),
        "mqtt" | "mqtts" => Box::new(mqtt::Mqtt::new(server)?),
        _ => bail!(
            "no link has the scheme {scheme:?}; a server is HOST:PORT, or a URL with http://, https:// or mqtt://"
        ),
    }))
}
