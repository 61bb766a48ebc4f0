//! The pair secrets of a standing cohort, kept between rounds.
//!
//! ```text
//! | "RSC" | version | check | cohort || secret 0 | secret 1 | … | secret k-1 |
//!     3        1        12      16         32         32              32
//! ```
//!
//! The header is written last, and its check covers the seat's secrets. A neighbour that is not in
//! the cohort has zeros. A damaged secret could be a mask that anyone can guess, so each is checked in
//! the very reading that hands it out.

use crate::error::Error;
use crate::keys::hash;
use crate::sampling::secret::PairSecret;
use crate::storage::flash::{ALIGN, Pages};
use crate::wire::Writer;
use crate::wire::announcement::CohortId;
use embedded_storage::nor_flash::NorFlash;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// A one-way digest of a cohort's pair secrets, in order, as far as they have been read or written.
pub struct Root {
    cohort: CohortId,
    digest: Zeroizing<[u8; 32]>,
}

impl Root {
    /// The digest of no secrets.
    pub fn new(cohort: CohortId) -> Self {
        Self { cohort, digest: Zeroizing::default() }
    }

    /// The digest.
    pub fn expose(&self) -> &[u8; 32] {
        &self.digest
    }

    fn absorb(&mut self, secret: &[u8; 32]) {
        *self.digest = hash("cohort", &[&self.cohort, &*self.digest, secret]);
    }

    fn header(&self) -> [u8; ALIGN] {
        let (mut bytes, check) = ([0; ALIGN], hash("cohort check", &[self.expose()]));
        Writer::new(&mut bytes).put(b"RSC\x01").put(&check[..12]).put(&self.cohort);
        bytes
    }
}

/// The store of one standing cohort.
pub struct Standing<S>(pub Pages<S>);

fn offset(index: u16) -> usize {
    ALIGN * (1 + usize::from(index))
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

    /// Stores the secret shared with the next neighbour, or that there is none.
    pub fn put(
        &mut self,
        root: &mut Root,
        index: u16,
        secret: Option<&PairSecret>,
    ) -> Result<(), Error> {
        let bytes = secret.map_or(&[0; 32], |secret| secret.expose());
        root.absorb(bytes);
        self.0.write(offset(index), bytes)
    }

    /// Makes the stored secrets count, once all are there.
    pub fn commit(&mut self, root: &Root) -> Result<(), Error> {
        self.0.write(0, &root.header())
    }

    /// Reads the secret shared with the next neighbour, if it is in the cohort. Nothing that rests on
    /// it may leave before [`Self::vouches_for`] the root of them all.
    pub fn next(&mut self, root: &mut Root, index: u16) -> Result<Option<PairSecret>, Error> {
        let mut bytes = Zeroizing::new([0; 32]);
        self.0.read(offset(index), &mut *bytes)?;
        root.absorb(&bytes);
        Ok(bool::from(bytes.ct_ne(&[0; 32])).then(|| PairSecret::new(*bytes)))
    }

    /// Whether the secrets that were read into `root` are those that were stored.
    pub fn vouches_for(&mut self, root: &Root) -> Result<bool, Error> {
        let mut stored = [0; ALIGN];
        self.0.read(0, &mut stored)?;
        Ok(stored == root.header())
    }

    /// The digest of this cohort's secrets, if they are all stored and intact.
    pub fn open(&mut self, cohort: &CohortId, degree: u16) -> Result<Option<Root>, Error> {
        self.scan(cohort, degree, |_, _| ())
    }

    /// The secret shared with one neighbour, if it is in the cohort and all are intact.
    pub fn get(
        &mut self,
        cohort: &CohortId,
        degree: u16,
        index: u16,
    ) -> Result<Option<PairSecret>, Error> {
        let mut wanted = None;
        let root = self.scan(cohort, degree, |at, secret| {
            if at == index {
                wanted = secret;
            }
        })?;
        Ok(root.and(wanted))
    }

    fn scan(
        &mut self,
        cohort: &CohortId,
        degree: u16,
        mut see: impl FnMut(u16, Option<PairSecret>),
    ) -> Result<Option<Root>, Error> {
        if !self.holds(degree) {
            return Ok(None);
        }
        let mut root = Root::new(*cohort);
        for index in 0..degree {
            see(index, self.next(&mut root, index)?);
        }
        Ok(self.vouches_for(&root)?.then_some(root))
    }
}
