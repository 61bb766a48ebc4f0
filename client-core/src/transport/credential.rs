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
    /// A later release wrote it.
    #[error("the credential has version {0}, and this release reads only version 1")]
    Version(u32),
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
        let rest = bytes.strip_prefix(MAGIC).ok_or(Error::NotACredential)?;
        let (version, rest) = rest.split_first_chunk().ok_or(Error::Damaged)?;
        match u32::from_le_bytes(*version) {
            VERSION => {}
            other => return Err(Error::Version(other)),
        }
        match rest.as_chunks() {
            ([secret, aggregator], crc) if crc == checksum(bytes) => {
                Ok(Self::new(*secret, *aggregator))
            }
            _ => Err(Error::Damaged),
        }
    }

    /// The stored form, which holds the secret in clear.
    pub fn to_bytes(&self) -> Zeroizing<[u8; Self::LEN]> {
        let mut bytes = Zeroizing::new([0; Self::LEN]);
        bytes[..4].copy_from_slice(MAGIC);
        bytes[4..8].copy_from_slice(&VERSION.to_le_bytes());
        bytes[8..40].copy_from_slice(&*self.secret);
        bytes[40..72].copy_from_slice(&self.aggregator);
        let crc = checksum(&*bytes);
        bytes[72..].copy_from_slice(&crc);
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

fn checksum(stored: &[u8]) -> [u8; 4] {
    CRC.checksum(&stored[..Credential::LEN - 4]).to_le_bytes()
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
