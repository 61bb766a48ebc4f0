//! The pair secrets of a standing cohort, kept between rounds.
//!
//! ```text
//! | "RSC" | version | check | cohort || secret 0 | secret 1 | … | secret k-1 |
//!     3        1        12      16         32         32              32
//! ```
//!
//! The header is written last, and its check covers the seat's secrets. A neighbour that is not in
//! the cohort has zeros.

use crate::error::Error;
use crate::keys::hash;
use crate::sampling::secret::PairSecret;
use crate::storage::flash::{ALIGN, Pages};
use crate::wire::Writer;
use crate::wire::announcement::CohortId;
use embedded_storage::nor_flash::NorFlash;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// A one-way digest of all the pair secrets.
pub type Root = Zeroizing<[u8; 32]>;

/// The store of one standing cohort.
pub struct Standing<S>(pub Pages<S>);

fn offset(index: u16) -> usize {
    ALIGN * (1 + usize::from(index))
}

fn header(cohort: &CohortId, root: &Root) -> [u8; ALIGN] {
    let mut bytes = [0; ALIGN];
    Writer::new(&mut bytes)
        .put(b"RSC\x01")
        .put(&hash("cohort check", &[&**root])[..12])
        .put(cohort);
    bytes
}

impl<S: NorFlash> Standing<S> {
    /// Whether there is room for `degree` neighbours.
    pub fn holds(&self, degree: u16) -> bool {
        self.0.holds(offset(degree) as u64)
    }

    /// Erases the cohort that is stored, to make room for a new one.
    pub fn clear(&mut self, degree: u16) -> Result<(), Error> {
        self.0.clear(offset(degree))
    }

    /// Stores the secret shared with a neighbour, or that there is none.
    pub fn put(&mut self, index: u16, secret: Option<&PairSecret>) -> Result<(), Error> {
        self.0.write(offset(index), secret.map_or(&[0; 32], |secret| secret.expose()))
    }

    /// Makes the stored secrets count, once all are there.
    pub fn commit(&mut self, cohort: &CohortId, degree: u16) -> Result<(), Error> {
        let root = self.root(cohort, degree)?;
        self.0.write(0, &header(cohort, &root))
    }

    /// The digest of this cohort's secrets, if they are all stored and intact.
    pub fn open(&mut self, cohort: &CohortId, degree: u16) -> Result<Option<Root>, Error> {
        if !self.holds(degree) {
            return Ok(None);
        }
        let mut stored = [0; ALIGN];
        self.0.read(0, &mut stored)?;
        let root = self.root(cohort, degree)?;
        Ok((stored == header(cohort, &root)).then_some(root))
    }

    /// The secret shared with a neighbour, if it is in the cohort.
    pub fn get(&mut self, index: u16) -> Result<Option<PairSecret>, Error> {
        let mut bytes = Zeroizing::new([0; 32]);
        self.0.read(offset(index), &mut *bytes)?;
        Ok(bool::from(bytes.ct_ne(&[0; 32])).then(|| PairSecret::new(*bytes)))
    }

    fn root(&mut self, cohort: &CohortId, degree: u16) -> Result<Root, Error> {
        let (mut root, mut secret) = (Root::default(), Zeroizing::new([0; 32]));
        for index in 0..degree {
            self.0.read(offset(index), &mut *secret)?;
            *root = hash("cohort", &[cohort, &*root, &*secret]);
        }
        Ok(root)
    }
}
