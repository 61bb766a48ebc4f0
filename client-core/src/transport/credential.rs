//! What a client needs to reach its aggregator: its own secret key and the aggregator's public key.
//!
//! The same bytes are a file on a host and a region of flash on a device:
//!
//! ```text
//! 0        4         8                40                 72       76
//! | "RSCR" | version | client's secret | aggregator's key | CRC-32 |
//! ```

use zeroize::Zeroizing;

use crate::transport::link::CRC;

const MAGIC: &[u8; 4] = b"RSCR";
const VERSION: u32 = 1;

/// A client's enrolled identity. It is wiped on drop, and cannot be printed.
pub struct Credential {
    secret: Zeroizing<[u8; 32]>,
    aggregator: [u8; 32],
}

/// Why some bytes are not a [`Credential`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// The bytes are something else, such as blank flash.
    #[error("not a Ringsum credential; `ringsum enroll` issues one")]
    NotACredential,
    /// It is for another kind of client, or a later release wrote it.
    #[error(
        "the credential has version {0}, and this client does not read it; version 2 is for trustee rounds"
    )]
    Version(u32),
    /// It was given to a client of trustee rounds, and pins no trustees.
    #[error("the credential pins no trustees; `ringsum provision` makes one that does")]
    NoTrustees,
    /// Its length or its checksum is wrong.
    #[error("the credential is damaged; copy it again, or enroll the client anew")]
    Damaged,
}

impl Credential {
    /// The length of the stored form.
    pub const LEN: usize = 76;

    /// Joins a client's X25519 secret, which is 32 random bytes, to its aggregator's public key.
    pub fn new(secret: [u8; 32], aggregator: [u8; 32]) -> Self {
        Self { secret: Zeroizing::new(secret), aggregator }
    }

    /// Reads the stored form.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let keys = framed(bytes, VERSION, Self::LEN)?.as_chunks().0;
        Ok(Self::new(keys[0], keys[1]))
    }

    /// The stored form, which holds the secret in clear.
    pub fn to_bytes(&self) -> Zeroizing<[u8; Self::LEN]> {
        let mut bytes = Zeroizing::new([0; Self::LEN]);
        bytes[8..40].copy_from_slice(&*self.secret);
        bytes[40..72].copy_from_slice(&self.aggregator);
        seal(&mut *bytes, VERSION);
        bytes
    }

    /// The public key by which the aggregator knows this client.
    pub fn public_key(&self) -> [u8; 32] {
        crate::primitives::public_key(&self.secret)
    }

    /// The public key of the only aggregator that this client talks to.
    pub fn aggregator_key(&self) -> [u8; 32] {
        self.aggregator
    }

    pub(crate) fn secret(&self) -> &[u8; 32] {
        &self.secret
    }
}

/// The fields of a stored form of this version and length, if it is intact.
pub(super) fn framed(bytes: &[u8], version: u32, len: usize) -> Result<&[u8], Error> {
    let rest = bytes.strip_prefix(MAGIC).ok_or(Error::NotACredential)?;
    match u32::from_le_bytes(*rest.first_chunk().ok_or(Error::Damaged)?) {
        other if other != version => Err(Error::Version(other)),
        _ if bytes.len() == len && bytes[len - 4..] == checksum(bytes) => Ok(&bytes[8..len - 4]),
        _ => Err(Error::Damaged),
    }
}

/// Writes what stands around the fields of a stored form.
pub(super) fn seal(bytes: &mut [u8], version: u32) {
    bytes[..4].copy_from_slice(MAGIC);
    bytes[4..8].copy_from_slice(&version.to_le_bytes());
    let (crc, end) = (checksum(bytes), bytes.len() - 4);
    bytes[end..].copy_from_slice(&crc);
}

fn checksum(stored: &[u8]) -> [u8; 4] {
    CRC.checksum(&stored[..stored.len() - 4]).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored() -> [u8; Credential::LEN] {
        *Credential::new([1; 32], [2; 32]).to_bytes()
    }

    #[test]
    fn the_stored_form_reads_back() {
        let credential = Credential::parse(&stored()).unwrap();
        assert_eq!((credential.secret(), credential.aggregator_key()), (&[1; 32], [2; 32]));
    }

    #[test]
    fn any_flipped_bit_or_other_length_is_refused() {
        for bit in 0..8 * Credential::LEN {
            let mut bytes = stored();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Credential::parse(&bytes).is_err(), "bit {bit}");
        }
        let twice = [stored(), stored()].concat();
        for len in (4..twice.len()).filter(|&len| len != Credential::LEN) {
            assert_eq!(Credential::parse(&twice[..len]).err(), Some(Error::Damaged), "{len} bytes");
        }
    }

    #[test]
    fn blank_flash_and_later_versions_are_named() {
        for blank in [0x00, 0xff] {
            let error = Credential::parse(&[blank; Credential::LEN]).err();
            assert_eq!(error, Some(Error::NotACredential));
        }
        let mut later = stored();
        later[4] = 2;
        assert_eq!(Credential::parse(&later).err(), Some(Error::Version(2)));
    }
}
