//! One small value on NOR flash, replaced atomically, in a ring of pages.
//!
//! ```text
//! page   | slot | slot | slot | slot | slot | unused | mark |
//! slot   | "RSO" | version | sequence | value | check || "done" | sequence | !sequence | zeros |
//! bytes      3        1         4        144      8         4         4          4         20
//! ```
//!
//! The intact slot with the highest sequence holds the value. A write takes the next blank slot, so a
//! torn one leaves the old value standing. The receipt, right of the double bar, is written after
//! the rest has been read back. A receipt above every intact slot shows that the newest value has
//! decayed, and then no older one is trusted in its place.
//!
//! A page whose erase was cut can read as blank and yet not hold its charge. So a page gets its mark
//! once an erase is complete, and only one without it is erased again before use. A page that fails
//! is passed over, and tried again on the next lap.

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
const MARK: [u8; ALIGN] = {
    let mut mark = [0; ALIGN];
    (mark[0], mark[1], mark[2], mark[3]) = (b'R', b'S', b'E', VERSION);
    mark
};

/// What [`Log::open`] found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    /// No value was ever written, or none is intact.
    Nothing,
    /// The value last written.
    Newest,
    /// The last value that can be read. A slot in this page cannot be, and may hold a later one.
    Doubtful(usize),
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
    /// The part of a page that slots take.
    const SLOTS: usize = Self::PAGE / SLOT * SLOT;
    /// Where the mark is in a page. Every size that is a power of two has room for it.
    const MARK_AT: Option<usize> =
        if Self::SLOTS < Self::PAGE { Some(Self::PAGE - ALIGN) } else { None };

    fn slots(page: usize) -> impl DoubleEndedIterator<Item = usize> {
        (0..Self::PAGE / SLOT).map(move |slot| page * Self::PAGE + slot * SLOT)
    }

    /// Reads the value from a flash with any contents. `would_keep` says whether the caller goes on
    /// with a [doubtful](Found::Doubtful) one.
    pub fn open(
        flash: F,
        value: &mut [u8; VALUE],
        would_keep: fn(&[u8]) -> bool,
    ) -> Result<(Self, Found), Error> {
        let mut pages = Pages(flash);
        if pages.count() < 2 {
            return Err(Error::UnsuitableFlash);
        }
        // The highest sequence of an intact body, and of a receipt, each with its offset.
        let (mut newest, mut receipted) = ((0, None), (0, None));
        // The page of a slot that may have had a receipt, and does not show its sequence.
        let mut hidden = None;
        let mut slot = Zeroizing::new([0; SLOT]);
        for offset in (0..pages.count()).flat_map(Self::slots) {
            let (body, end) = slot.split_at_mut(BODY);
            pages.read(offset, body)?;
            let end_is_readable = pages.try_read(offset + BODY, end)?;
            if *end == receipt(sequence_of(end)) {
                receipted = receipted.max((sequence_of(end), Some(offset)));
            }
            if !body.starts_with(MAGIC) || body[CHECKED..] != check(body) {
                hidden = hidden.or((!end_is_readable).then_some(offset / Self::PAGE));
            } else if body[3] != VERSION {
                return Err(Error::NewerFlash(body[3]));
            } else if sequence_of(body) > newest.0 {
                newest = (sequence_of(body), Some(offset));
                value.copy_from_slice(&body[8..CHECKED]);
            }
        }
        // A receipt without its body keeps its page too, being the only sign of the decay.
        let (sequence, offset) = if receipted.0 > newest.0 { receipted } else { newest };
        let mut log = Self { pages, page: offset.map(|offset| offset / Self::PAGE), sequence };
        let found = match newest.1 {
            None => Found::Nothing,
            Some(_) if receipted.0 > newest.0 => Found::Older,
            Some(offset) if log.has_receipt_after(offset)? => Found::Older,
            Some(_) => hidden.filter(|_| !would_keep(value)).map_or(Found::Newest, Found::Doubtful),
        };
        if found == Found::Newest && newest.0 > receipted.0 {
            // Power failed before the receipt, so the body's last bits may be weakly programmed.
            log.write(value)?;
        }
        Ok((log, found))
    }

    /// Whether a later slot of the same page has any trace of a receipt, and so was once whole.
    fn has_receipt_after(&mut self, slot: usize) -> Result<bool, Error> {
        let mut later = Self::slots(slot / Self::PAGE).filter(|&offset| offset > slot);
        later.try_fold(false, |any, offset| Ok(any || !self.pages.is_blank(offset + BODY, ALIGN)?))
    }

    /// Replaces the value. Older ones stay readable until [`Self::purge`].
    pub fn write(&mut self, value: &[u8; VALUE]) -> Result<(), Error> {
        match self.free_slot()?.map(|offset| self.write_at(offset, value)) {
            None | Some(Err(Error::Flash)) => self.write_on_new_page(value, None),
            Some(result) => result,
        }
    }

    /// The first of the blank slots at the end of the value's page.
    fn free_slot(&mut self) -> Result<Option<usize>, Error> {
        let mut free = None;
        for offset in self.page.into_iter().flat_map(Self::slots).rev() {
            if !self.pages.is_blank(offset, SLOT)? {
                break;
            }
            free = Some(offset);
        }
        Ok(free)
    }

    /// Replaces the value, on the next page that works, which then holds no other.
    /// `spared` is erased only if no other page will do.
    pub fn write_on_new_page(
        &mut self,
        value: &[u8; VALUE],
        spared: Option<usize>,
    ) -> Result<(), Error> {
        let last = spared.filter(|_| spared != self.page);
        let mut result = Ok(());
        for page in self.other_pages().filter(|&page| Some(page) != last).chain(last) {
            result = self.prepare(page).and_then(|()| self.write_at(page * Self::PAGE, value));
            if !matches!(result, Err(Error::Flash | Error::ErasesToZero)) {
                break;
            }
        }
        result
    }

    /// The pages but the value's own, in the order of the ring.
    fn other_pages(&self) -> impl Iterator<Item = usize> + use<F> {
        let (count, first) = (self.pages.count(), self.page.map_or(0, |page| page + 1));
        (first..count).chain(0..self.page.unwrap_or(0))
    }

    fn prepare(&mut self, page: usize) -> Result<(), Error> {
        let mut mark = [0; ALIGN];
        if let Some(at) = Self::MARK_AT {
            self.pages.read(page * Self::PAGE + at, &mut mark)?;
        }
        if mark == MARK && self.is_unused(page)? { Ok(()) } else { self.erase(page) }
    }

    fn is_unused(&mut self, page: usize) -> Result<bool, Error> {
        self.pages.is_blank(page * Self::PAGE, Self::SLOTS)
    }

    fn erase(&mut self, page: usize) -> Result<(), Error> {
        self.pages.erase(page)?;
        if !self.pages.is_blank(page * Self::PAGE, Self::PAGE)? {
            return Err(Error::Flash);
        }
        Self::MARK_AT.map_or(Ok(()), |at| self.pages.write(page * Self::PAGE + at, &MARK))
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

    /// Erases every page that is in use, but for the value's own. Returns how many are so worn that
    /// an old value may still be read from them.
    pub fn purge(&mut self) -> Result<usize, Error> {
        let (mut stuck, mut zeroed) = (0, 0);
        for page in self.other_pages() {
            if self.is_unused(page)? {
                continue;
            }
            match self.erase(page) {
                Err(Error::Flash) if self.answers()? => stuck += usize::from(self.has_slots(page)?),
                Err(Error::ErasesToZero) => zeroed += 1,
                other => other?,
            }
        }
        // One such page is worn. If all are so, that is how this part erases.
        if zeroed == self.other_pages().count() { Err(Error::ErasesToZero) } else { Ok(stuck) }
    }

    /// Whether anything can be read. If not, a failure says nothing about one page.
    fn answers(&mut self) -> Result<bool, Error> {
        let mut starts = (0..self.pages.count()).map(|page| page * Self::PAGE);
        starts.try_fold(false, |any, start| Ok(any || self.pages.try_read(start, &mut [0])?))
    }

    fn has_slots(&mut self, page: usize) -> Result<bool, Error> {
        Self::slots(page).try_fold(false, |any, offset| {
            let mut start = [0; MAGIC.len()];
            self.pages.read(offset, &mut start)?;
            Ok(any || start == *MAGIC)
        })
    }
}
