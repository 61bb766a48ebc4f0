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

/// A reading of all the secrets of a cohort, on its way.
pub struct Scan {
    read: Intact,
    wanted: Option<u16>,
    next: u16,
}

/// What a [`Scan`] has found.
pub struct Intact {
    /// The digest of all the secrets.
    pub root: Root,
    /// The one that was wanted, if that neighbour is in the cohort.
    pub secret: Option<PairSecret>,
}

impl Scan {
    /// The secrets that one call hashes.
    const SLICE: u16 = 32;

    /// Begins at the first secret.
    pub fn new(cohort: CohortId, wanted: Option<u16>) -> Self {
        Self { read: Intact { root: Root::new(cohort), secret: None }, wanted, next: 0 }
    }

    /// Whether it was begun with these.
    pub fn is_for(&self, cohort: &CohortId, wanted: Option<u16>) -> bool {
        self.read.root.cohort == *cohort && self.wanted == wanted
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
        let mut sweep = self.0.begin_sweep(offset(degree));
        while !self.0.sweep(&mut sweep)? {}
        Ok(())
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

    /// Reads some more of `degree` secrets, and returns whether all have been read.
    pub fn scan(&mut self, scan: &mut Scan, degree: u16) -> Result<bool, Error> {
        let end = degree.min(scan.next + Scan::SLICE);
        for index in scan.next..end {
            let secret = self.next(&mut scan.read.root, index)?;
            if scan.wanted == Some(index) {
                scan.read.secret = secret;
            }
        }
        scan.next = end;
        Ok(end == degree)
    }

    /// What a whole scan has read, if that is what was stored.
    pub fn conclude(&mut self, scan: Scan) -> Result<Option<Intact>, Error> {
        Ok(self.vouches_for(&scan.read.root)?.then_some(scan.read))
    }
}
