//! Secrets of 32 bytes, each in a file of one line: a prefix, and then hexadecimal digits.

use std::{fs, io, path::Path};

use rand::Rng;
use zeroize::Zeroizing;

use crate::disk;

/// 32 bytes from a generator that the operating system seeds.
pub fn fresh() -> Zeroizing<[u8; 32]> {
    let mut secret = Zeroizing::new([0; 32]);
    rand::rng().fill_bytes(&mut *secret);
    secret
}

/// Writes a secret, for the file's owner alone.
pub fn write(path: &Path, prefix: &str, secret: &[u8; 32]) -> io::Result<()> {
    let digits = Zeroizing::new(hex::encode(secret));
    disk::replace(path, Zeroizing::new([prefix, &digits, "\n"].concat()).as_bytes())
}

/// Reads a secret. Any other text is [`io::ErrorKind::InvalidData`].
pub fn read(path: &Path, prefix: &str) -> io::Result<Zeroizing<[u8; 32]>> {
    let text = Zeroizing::new(fs::read(path)?);
    let mut secret = Zeroizing::new([0; 32]);
    match text.trim_ascii().strip_prefix(prefix.as_bytes()) {
        Some(digits) if hex::decode_to_slice(digits, &mut *secret).is_ok() => Ok(secret),
        _ => Err(io::Error::new(io::ErrorKind::InvalidData, "it is not such a key, or is damaged")),
    }
}
