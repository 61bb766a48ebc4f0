//! One small value on NOR flash, replaced atomically, in a ring of pages.
//!
//! ```text
//! page   | slot | slot | slot | slot | slot | unused |
//! slot   | "RSO" | version | sequence | value | check || "done" | sequence | !sequence | zeros |
//! bytes      3        1         4        144      8         4         4          4         20
//! ```
//!
//! The intact slot with the highest sequence holds the value. A write takes the next blank slot, so a
//! torn one leaves the old value standing. The receipt, right of the double bar, is written after
//! the rest has been read back. A receipt above every intact slot shows that the newest value has
//! decayed, and then no older one is trusted in its place.

use super::{ALIGN, Pages};
use crate::error::Error;
use crate::keys::{hash, truncate};
use crate::wire::Writer;
use embedded_storage::nor_flash::NorFlash;
use zeroize::Zeroizing;

/// The length of the value.
pub const VALUE: usize = 144;
const MAGIC: &[u8; 3] = b"RSO";
const VERSION: u8 = 1;
const CHECKED: usize = 8 + VALUE;
const BODY: usize = CHECKED + 8;
const SLOT: usize = BODY + ALIGN;

/// What [`Log::open`] found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    /// No value was ever written, or none is intact.
    Nothing,
    /// The value last written.
    Newest,
    /// An older value: the last one has decayed.
    Older,
}

/// The ring, and the position in it.
pub struct Log<F> {
    pages: Pages<F>,
    /// The page that holds the value. It is never erased.
    page: Option<usize>,
    /// The highest sequence that may be on flash.
    sequence: u32,
}

fn check(body: &[u8]) -> [u8; 8] {
    truncate(&hash("slot", &[&body[..CHECKED]]))
}

fn receipt(sequence: u32) -> [u8; ALIGN] {
    let mut bytes = [0; ALIGN];
    Writer::new(&mut bytes)
        .put(b"done")
        .put(&sequence.to_le_bytes())
        .put(&(!sequence).to_le_bytes());
    bytes
}

/// The sequence of a body or of a receipt, which both have it after four bytes.
fn sequence_of(bytes: &[u8]) -> u32 {
    u32::from_le_bytes([bytes[4], bytes[5], bytes[6], bytes[7]])
}

impl<F: NorFlash> Log<F> {
    const PAGE: usize = Pages::<F>::PAGE;

    fn slots(page: usize) -> impl DoubleEndedIterator<Item = usize> {
        (0..Self::PAGE / SLOT).map(move |slot| page * Self::PAGE + slot * SLOT)
    }

    /// Reads the value from a flash with any contents.
    pub fn open(flash: F, value: &mut [u8; VALUE]) -> Result<(Self, Found), Error> {
        let mut pages = Pages(flash);
        if pages.count() < 2 {
            return Err(Error::UnsuitableFlash);
        }
        // The highest sequence of an intact body, and of a receipt, each with its page.
        let (mut newest, mut receipted) = ((0, None), (0, None));
        let mut slot = Zeroizing::new([0; SLOT]);
        for offset in (0..pages.count()).flat_map(Self::slots) {
            pages.read(offset, &mut *slot)?;
            let (page, (body, end)) = (Some(offset / Self::PAGE), slot.split_at(BODY));
            if end == receipt(sequence_of(end)) {
                receipted = receipted.max((sequence_of(end), page));
            }
            if body.starts_with(MAGIC) && body[CHECKED..] == check(body) {
                if body[3] != VERSION {
                    return Err(Error::NewerFlash(body[3]));
                }
                if sequence_of(body) > newest.0 {
                    newest = (sequence_of(body), page);
                    value.copy_from_slice(&body[8..CHECKED]);
                }
            }
        }
        // A receipt without its body keeps its page too, being the only sign of the decay.
        let (sequence, page) = if receipted.0 > newest.0 { receipted } else { newest };
        let mut log = Self { pages, page, sequence };
        if newest.0 > receipted.0 {
            // Power failed before the receipt, so the body's last bits may be weakly programmed.
            log.write(value)?;
        }
        let found = match newest.1 {
            None => Found::Nothing,
            Some(_) if receipted.0 > newest.0 => Found::Older,
            Some(_) => Found::Newest,
        };
        Ok((log, found))
    }

    /// Replaces the value. Older ones stay readable until [`Self::purge`].
    pub fn write(&mut self, value: &[u8; VALUE]) -> Result<(), Error> {
        let mut free = None;
        for offset in self.page.into_iter().flat_map(Self::slots).rev() {
            if !self.pages.is_blank(offset, SLOT)? {
                break;
            }
            free = Some(offset);
        }
        match free {
            Some(offset) => self.write_at(offset, value),
            None => self.write_on_new_page(value),
        }
    }

    /// Replaces the value, on a page that holds no other.
    pub fn write_on_new_page(&mut self, value: &[u8; VALUE]) -> Result<(), Error> {
        let page = self.page.map_or(0, |page| (page + 1) % self.pages.count());
        // Even if it reads as blank: a cut erase can leave cells that do not hold their charge.
        self.pages.erase(page)?;
        self.write_at(page * Self::PAGE, value)
    }

    fn write_at(&mut self, offset: usize, value: &[u8; VALUE]) -> Result<(), Error> {
        self.sequence = self.sequence.checked_add(1).ok_or(Error::OracleFull)?;
        let mut body = Zeroizing::new([0; BODY]);
        Writer::new(&mut *body)
            .put(MAGIC)
            .put(&[VERSION])
            .put(&self.sequence.to_le_bytes())
            .put(value);
        let check = check(&*body);
        body[CHECKED..].copy_from_slice(&check);
        self.pages.write(offset, &*body)?;

        self.page = Some(offset / Self::PAGE);
        self.pages.write(offset + BODY, &receipt(self.sequence))
    }

    /// Erases every page that is in use, but for the value's own.
    pub fn purge(&mut self) -> Result<(), Error> {
        for page in (0..self.pages.count()).filter(|&page| Some(page) != self.page) {
            if !self.pages.is_blank(page * Self::PAGE, Self::PAGE)? {
                self.pages.erase(page)?;
            }
        }
        Ok(())
    }
}
