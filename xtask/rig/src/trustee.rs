//! A real trustee on loopback, beside a fleet's server.

use std::path::Path;
use std::sync::Mutex;

use anyhow::{Context, Result};
use ringsum::server::{Config, Directory, TrusteeAddress};
use ringsum_client::trustee::Credential;
use ringsum_service::{members::Entry, secret};
use ringsum_trustee::Service;

use crate::lock;

/// How many devices it admits.
const DEVICES: usize = 64;

/// A running trustee, and the credentials on its list that nobody has yet.
pub(crate) struct Trustee {
    _service: Service,
    spare: Mutex<Vec<Credential>>,
}

impl Trustee {
    /// Starts one in `directory`, and tells a server's `config` of it.
    pub async fn start(directory: &Path, config: &mut Config) -> Result<Self> {
        let server = Directory::lock(&config.state)?.context("the state is in use")?.public_key();
        let (state, members) = (directory.join("trustee"), directory.join("members.txt"));
        let key = ringsum_trustee::key(&state)?;
        let (mut spare, mut list) = (Vec::new(), String::new());
        for index in 0..DEVICES {
            let credential =
                Credential::new(*secret::fresh(), server, &[key], 0).context("a key is weak")?;
            let entry = Entry {
                name: format!("device-{index}"),
                key: credential.channel().public_key(),
                min_noise: credential.min_noise(),
            };
            list += &format!("{entry}\n");
            spare.push(credential);
        }
        std::fs::write(&members, list)?;
        let service =
            Service::start(ringsum_trustee::Config::loopback(state, members, server)).await?;
        config.trustees.push(TrusteeAddress { key, address: service.address().to_string() });
        Ok(Self { _service: service, spare: Mutex::new(spare) })
    }

    /// A credential that pins it, and that it admits.
    pub fn credential(&self) -> Result<Credential> {
        lock(&self.spare).pop().context("the trustee admits no more devices")
    }
}
