//! Credentials that pin trustees. The fleet's owner makes them offline, so that the aggregator's
//! operator never holds a device's secret.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use ringsum_client::trustee::Credential;
use ringsum_service::{
    disk::{create_directory, replace},
    members::{self, Entry},
    secret,
};
use zeroize::Zeroizing;

use crate::{
    api::check_name,
    credentials::{Batch, credential_path},
    error::Error,
};

/// The list of names, public keys and least noise, beside the credentials.
pub const MEMBERS: &str = "members.txt";

/// What each credential of a fleet pins.
#[derive(Clone, Debug)]
pub struct Pins {
    /// The aggregator's public key.
    pub server: [u8; 32],
    /// Each trustee's.
    pub trustees: Vec<[u8; 32]>,
    /// The least noise multiplier of a round that the device joins.
    pub min_noise: Option<f64>,
}

impl Pins {
    /// What the fleet's owner should know of credentials with these pins.
    pub fn warning(&self) -> Option<&'static str> {
        self.min_noise.is_none().then_some(
            "these devices pin no least noise, so they also join rounds without any. An aggregator \
             that cheats can learn their data from rounds that it invents, whatever a trustee's \
             budget. Differential privacy needs both --min-noise here and --max-epsilon at a trustee",
        )
    }

    fn credential(&self) -> Result<Credential, Error> {
        let invalid = |text: &str| Error::Invalid(text.to_owned());
        let thousandths = match self.min_noise {
            None => 0,
            // Rounded up, but not for the last bit of a decimal such as 1.1.
            Some(multiplier @ 0.001..=1e6) => (multiplier * 1000.0 * (1.0 - 1e-15)).ceil() as u32,
            Some(_) => return Err(invalid("--min-noise is a multiplier from 0.001 to 1000000")),
        };
        Credential::new(*secret::fresh(), self.server, &self.trustees, thousandths).ok_or_else(|| {
            invalid("a credential pins 1 to 4 trustees, whose keys differ from each other and from the server's")
        })
    }
}

/// Those of `names` that `dir` does not list with a credential that has these pins.
pub fn unprovisioned(names: &[String], pins: &Pins, dir: &Path) -> Result<Vec<String>, Error> {
    let wanted = pins.credential()?;
    // A list that cannot be read is refused when it is added to.
    let listed = members::read(&dir.join(MEMBERS)).unwrap_or_default();
    let listed: HashMap<_, _> = listed.iter().map(|entry| (&entry.name, entry.key)).collect();
    let is_provisioned = |name: &String| {
        let bytes = Zeroizing::new(fs::read(credential_path(dir, name)).unwrap_or_default());
        Credential::parse(&bytes).is_ok_and(|found| {
            listed.get(name) == Some(&found.channel().public_key())
                && found.channel().aggregator_key() == pins.server
                && found.trustees() == wanted.trustees()
                && found.min_noise() == wanted.min_noise()
        })
    };
    Ok(names.iter().filter(|name| !is_provisioned(name)).cloned().collect())
}

/// Writes a credential for each name into `dir`, and adds them to its list: all of them, or none.
/// Returns the credentials' files.
pub fn provision(names: &[String], pins: &Pins, dir: &Path) -> Result<Vec<PathBuf>, Error> {
    names.iter().try_for_each(|name| check_name(name))?;
    pins.credential()?;
    // Two at once would each add to the list that they read.
    let lock = create_directory(dir).and_then(|()| File::open(dir));
    let _lock =
        lock.and_then(|dir| dir.lock().map(|()| dir)).map_err(|e| Error::io("use", dir, &e))?;
    let path = dir.join(MEMBERS);
    let old = match fs::read(&path) {
        Err(e) if e.kind() == io::ErrorKind::NotFound => Vec::new(),
        read => read.map_err(|e| Error::io("read", &path, &e))?,
    };
    let listed = members::parse(&old).map_err(|why| Error::Invalid(format!("{path:?}: {why}")))?;
    // A list in UTF-16 is written anew. Any other keeps its comments.
    let lines = |_| listed.iter().map(|entry| format!("{entry}\n")).collect();
    let mut list = String::from_utf8(old).unwrap_or_else(lines);
    if !list.is_empty() && !list.ends_with('\n') {
        list.push('\n');
    }

    let mut taken: HashSet<_> = listed.iter().map(|entry| &entry.name).collect();
    let mut batch = Batch::default();
    let mut paths = Vec::new();
    for name in names {
        if !taken.insert(name) {
            return Err(Error::Conflict(format!(
                "{name} would be in {path:?} twice; choose another name"
            )));
        }
        let credential = pins.credential()?;
        let file = credential_path(dir, name);
        batch.write(&file, &*credential.to_bytes())?;
        let entry = Entry {
            name: name.clone(),
            key: credential.channel().public_key(),
            min_noise: credential.min_noise(),
        };
        list += &format!("{entry}\n");
        paths.push(file);
    }
    batch.sync()?;
    replace(&path, list.as_bytes()).map_err(|e| Error::io("write", &path, &e))?;
    batch.keep();
    Ok(paths)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_noise_is_never_rounded_down_and_a_decimal_is_not_rounded_up() {
        let least = |min_noise| {
            let pins = Pins { server: [1; 32], trustees: vec![[2; 32]], min_noise };
            pins.credential().ok().map(|credential| credential.min_noise())
        };
        for thousandths in 1..5000 {
            assert_eq!(least(Some(f64::from(thousandths) / 1000.0)), Some(thousandths));
        }
        assert_eq!([None, Some(1.1001)].map(least), [Some(0), Some(1101)]);
        assert_eq!([0.0, -1.0, f64::NAN, f64::INFINITY].map(Some).map(least), [None; 4]);
    }
}
