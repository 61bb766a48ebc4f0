//! The stored form of a credential that pins trustees, which is version 2 of the credential.
//!
//! ```text
//! 0        4         8        40           72            76      80               208      212
//! | "RSCR" | version | secret | aggregator | least noise | count | 4 trustees' keys | CRC-32 |
//! ```

use super::credential::{self, Error, framed, seal};
use crate::keys::ticket::MAX_TRUSTEES;
use crate::round::trustee::Credential;
use crate::wire::{Malformed, Reader, Writer};
use zeroize::Zeroizing;

const VERSION: u32 = 2;

impl Credential {
    /// The length of the stored form.
    pub const LEN: usize = 212;

    /// Reads the stored form. A credential without trustees gives [`Error::NoTrustees`].
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let mut r = match framed(bytes, VERSION, Self::LEN) {
            Err(Error::Version(1)) => return Err(Error::NoTrustees),
            fields => Reader(fields?),
        };
        let mut parse = || -> Result<_, Malformed> {
            let (secret, aggregator, min_noise, count) =
                (r.array()?, r.array()?, r.u32()?, r.u32()?);
            let trustees = r.rest().as_chunks().0.get(..count as usize).unwrap_or_default();
            Ok(Self::new(*secret, *aggregator, trustees, min_noise))
        };
        parse().ok().flatten().ok_or(Error::Damaged)
    }

    /// The stored form, which holds the secret in clear.
    pub fn to_bytes(&self) -> Zeroizing<[u8; Self::LEN]> {
        let (mut bytes, trustees) = (Zeroizing::new([0; Self::LEN]), self.trustees());
        const { assert!(Self::LEN == 84 + 32 * MAX_TRUSTEES) };
        let mut w = Writer::new(&mut bytes[8..]);
        w.put(&*self.secret).put(&self.aggregator).put(&self.min_noise().to_le_bytes());
        w.put(&(trustees.len() as u32).to_le_bytes()).put(trustees.as_flattened());
        seal(&mut *bytes, VERSION);
        bytes
    }

    /// What opens the channel to the aggregator. Use it for nothing else: with a client of another
    /// policy, the aggregator could announce a weaker round (rule 13).
    pub fn channel(&self) -> credential::Credential {
        credential::Credential::new(*self.secret, self.aggregator)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_reads_back_and_each_version_refuses_the_other() {
        let stored =
            Credential::new([1; 32], [2; 32], &[[9; 32], [3; 32]], 1500).unwrap().to_bytes();
        let read = Credential::parse(&*stored).unwrap();
        assert_eq!((read.trustees(), read.min_noise()), (&[[3; 32], [9; 32]][..], 1500));
        assert_eq!(read.channel().aggregator_key(), [2; 32]);
        for bit in 0..8 * Credential::LEN {
            let mut bytes = *stored;
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Credential::parse(&bytes).is_err(), "bit {bit}");
        }
        assert_eq!(credential::Credential::parse(&*stored).err(), Some(Error::Version(2)));
        let first = credential::Credential::new([1; 32], [2; 32]).to_bytes();
        assert_eq!(Credential::parse(&*first).err(), Some(Error::NoTrustees));
    }

    #[test]
    fn trustees_must_be_one_to_four_distinct_sound_keys() {
        let five = [3, 4, 5, 6, 7].map(|byte| [byte; 32]);
        for trustees in [&[][..], &five, &[[3; 32]; 2], &[[0; 32]], &[[2; 32]]] {
            assert!(Credential::new([1; 32], [2; 32], trustees, 0).is_none());
        }
        assert!(Credential::new([1; 32], [2; 32], &five[..4], 0).is_some());
    }
}
