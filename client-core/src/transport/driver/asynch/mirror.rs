//! Flash that is written only asynchronously, as under `nrf-softdevice`.
//!
//! The client works on a copy in RAM, which queues its writes and erases. The driver replays them on
//! the flash, in order and reading each back, before anything that the client made may leave. So the
//! flash goes through the very states that it would under a blocking driver, and a power cut finds
//! nothing new.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::Range;

use embedded_storage::nor_flash::{self as blocking, NorFlashErrorKind};
use embedded_storage_async::nor_flash::NorFlash;
use zeroize::Zeroizing;

use super::turn::Stored;
use crate::storage::flash::ALIGN;
use crate::{Error, Participant};

/// The most pages, of 256 bytes or more, in a region.
const PAGES: usize = 16;
/// Room for what one step does: four records of the log, and erasing and marking every page.
const QUEUE: usize = 1024 + PAGES * (2 * ENTRY + ALIGN);
/// An entry of the queue starts with its offset and its length. The bytes of a write follow.
const ENTRY: usize = 8;
const ERASE: u32 = 1 << 31;

// Each 32 bytes of the copy have a mark, with these flags.
const UNREADABLE: u8 = 1;
/// An erase from here has failed. One failure may be the radio's doing. After a second in a row the
/// next bit is set too: the client is then told, and takes another page.
const ERASE_FAILED: u8 = 2;
/// The same for a write.
const WRITE_FAILED: u8 = 8;

/// The buffer that a [`Mirror`] needs for a region of this many bytes.
pub const fn mirror_len(region: usize) -> usize {
    region + region / ALIGN + QUEUE
}

/// A region of async flash `F`, and its copy in RAM.
pub struct Mirror<'a, F> {
    flash: F,
    copy: Image<'a>,
}

struct Image<'a> {
    start: u32,
    bytes: &'a [Cell<u8>],
    marks: &'a [Cell<u8>],
    queue: &'a [Cell<u8>],
    queued: Cell<usize>,
    /// Whether a driver, or [`Mirror::start`], is running the client, and will replay the queue.
    attended: Cell<bool>,
}

enum Entry<'a> {
    Write(&'a [Cell<u8>]),
    Erase(u32),
}

/// Some of the flash's bytes, where DMA can reach them.
#[repr(align(4))]
struct Chunk(Zeroizing<[u8; ALIGN]>);

impl Chunk {
    fn of(cells: &[Cell<u8>]) -> Self {
        let mut chunk = Self(Zeroizing::new([0; ALIGN]));
        get(cells, &mut *chunk.0);
        chunk
    }
}

fn get(cells: &[Cell<u8>], out: &mut [u8]) {
    out.iter_mut().zip(cells).for_each(|(out, cell)| *out = cell.get());
}

fn set(cells: &[Cell<u8>], bytes: &[u8]) {
    cells.iter().zip(bytes).for_each(|(cell, &byte)| cell.set(byte));
}

fn fill(cells: &[Cell<u8>], byte: u8) {
    cells.iter().for_each(|cell| cell.set(byte));
}

impl<'a, F: NorFlash> Mirror<'a, F> {
    /// Mirrors `region` of the flash: from 2 to 16 pages. `buffer` needs [`mirror_len`] bytes.
    pub fn new(flash: F, region: Range<u32>, buffer: &'a mut [u8]) -> Result<Self, Error> {
        let (start, len) = (region.start, region.len());
        let unit = F::ERASE_SIZE.max(ALIGN);
        let suits = (start as usize).is_multiple_of(unit)
            && len.is_multiple_of(unit)
            && len / unit.max(256) <= PAGES
            && ALIGN.is_multiple_of(F::READ_SIZE)
            && region.end as usize <= flash.capacity();
        if !suits || buffer.len() < mirror_len(len) {
            return Err(Error::UnsuitableFlash);
        }
        buffer.fill(0);
        let (bytes, rest) = Cell::from_mut(buffer).as_slice_of_cells().split_at(len);
        let (marks, queue) = rest.split_at(len / ALIGN);
        let (queued, attended) = Default::default();
        Ok(Self { flash, copy: Image { start, bytes, marks, queue, queued, attended } })
    }

    /// Reads the flash, and has `client` make a client on it. Call it again when that client is no
    /// longer [sound](Mirrored::is_sound); the new one resumes the round, as after a reboot.
    pub async fn start<'m, C: Participant>(
        &'m mut self,
        client: impl FnOnce(MirroredFlash<'m, F>) -> Result<C, Error>,
    ) -> Result<Mirrored<'m, F, C>, Error> {
        let Self { flash, copy } = self;
        let copy: &'m Image<'m> = copy;
        copy.empty_queue();
        let offsets = (copy.start..).step_by(ALIGN);
        for ((offset, cells), mark) in offsets.zip(copy.bytes.chunks(ALIGN)).zip(copy.marks) {
            let mut chunk = Chunk::of(&[]);
            let unreadable = flash.read(offset, &mut *chunk.0).await.is_err();
            mark.set(mark.get() & !UNREADABLE | u8::from(unreadable));
            set(cells, &*chunk.0);
        }
        let client = copy.attend(|| client(MirroredFlash(copy, PhantomData)));
        // With no page left to go on with, the next start gives each another chance.
        let client = client.inspect_err(|_| fill(copy.marks, 0))?;
        Ok(Mirrored { client, flash, copy, sound: true })
    }
}

impl Image<'_> {
    fn attend<T>(&self, work: impl FnOnce() -> T) -> T {
        self.attended.set(true);
        let result = work();
        self.attended.set(false);
        result
    }

    fn empty_queue(&self) {
        fill(&self.queue[..self.queued.take()], 0);
    }

    fn marks(&self, offset: u32, len: usize) -> &[Cell<u8>] {
        &self.marks[offset as usize / ALIGN..(offset as usize + len).div_ceil(ALIGN)]
    }

    fn enqueue(&self, at: u32, len: u32, bytes: &[u8]) -> Result<(), NorFlashErrorKind> {
        let end = self.queued.get() + ENTRY + bytes.len();
        let failed_twice = 2 * if len < ERASE { WRITE_FAILED } else { ERASE_FAILED };
        let allowed = self.attended.get() && self.marks(at, 1)[0].get() & failed_twice == 0;
        let entry = self.queue.get(self.queued.get()..end).filter(|_| allowed);
        let entry = entry.ok_or(NorFlashErrorKind::Other)?;
        set(entry, [at.to_le_bytes(), len.to_le_bytes()].as_flattened());
        set(&entry[ENTRY..], bytes);
        self.queued.set(end);
        Ok(())
    }

    /// The queue in order, each entry with its offset.
    fn entries(&self) -> impl Iterator<Item = (u32, Entry<'_>)> {
        let mut rest = &self.queue[..self.queued.get()];
        core::iter::from_fn(move || {
            let (head, tail) = rest.split_at_checked(ENTRY)?;
            let mut words = [[0; 4]; 2];
            get(head, words.as_flattened_mut());
            let [offset, len] = words.map(u32::from_le_bytes);
            let bytes;
            (bytes, rest) = tail.split_at(if len < ERASE { len as usize } else { 0 });
            Some((
                offset,
                if len < ERASE { Entry::Write(bytes) } else { Entry::Erase(len - ERASE) },
            ))
        })
    }
}

/// The flash that [`Mirror::start`] gives a client. It takes writes only under an async driver.
pub struct MirroredFlash<'m, F>(&'m Image<'m>, PhantomData<fn() -> F>);

impl<F> blocking::ErrorType for MirroredFlash<'_, F> {
    type Error = NorFlashErrorKind;
}

impl<F: NorFlash> blocking::ReadNorFlash for MirroredFlash<'_, F> {
    const READ_SIZE: usize = F::READ_SIZE;

    fn read(&mut self, offset: u32, out: &mut [u8]) -> Result<(), Self::Error> {
        blocking::check_read(self, offset, out.len())?;
        if self.0.marks(offset, out.len()).iter().any(|mark| mark.get() & UNREADABLE != 0) {
            return Err(NorFlashErrorKind::Other);
        }
        get(&self.0.bytes[offset as usize..], out);
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.0.bytes.len()
    }
}

impl<F: NorFlash> blocking::NorFlash for MirroredFlash<'_, F> {
    const WRITE_SIZE: usize = F::WRITE_SIZE;
    const ERASE_SIZE: usize = F::ERASE_SIZE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        blocking::check_erase(self, from, to)?;
        if from < to {
            self.0.enqueue(from, ERASE + (to - from), &[])?;
        }
        fill(&self.0.bytes[from as usize..to as usize], 0xff);
        let marks = self.0.marks(from, (to - from) as usize);
        marks.iter().for_each(|mark| mark.set(mark.get() & !UNREADABLE));
        Ok(())
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        blocking::check_write(self, offset, bytes.len())?;
        if !bytes.is_empty() {
            self.0.enqueue(offset, bytes.len() as u32, bytes)?;
        }
        let cells = self.0.bytes[offset as usize..].iter().zip(bytes);
        cells.for_each(|(cell, byte)| cell.set(cell.get() & byte));
        Ok(())
    }
}

/// A client `C` on mirrored flash, for an async driver to run.
pub struct Mirrored<'m, F, C> {
    client: C,
    flash: &'m mut F,
    copy: &'m Image<'m>,
    sound: bool,
}

impl<F: NorFlash, C> Mirrored<'_, F, C> {
    /// Whether the flash has kept up with the client. Once it has not, because it failed or a write
    /// was cancelled, nothing more leaves and the driver returns [`Error::Flash`]. Drop this, and
    /// [start](Mirror::start) again. As after a power cut, the end of a round may then go untold,
    /// though its result has been [saved](crate::Application::save).
    pub fn is_sound(&self) -> bool {
        self.sound
    }

    /// The client.
    pub fn client(&self) -> &C {
        &self.client
    }

    /// The client, to change its application. Stepping it from here fails at its first write.
    pub fn client_mut(&mut self) -> &mut C {
        &mut self.client
    }
}

impl<F: NorFlash, C: Participant> Stored for Mirrored<'_, F, C> {
    type Client = C;

    fn lend<T>(&mut self, work: impl FnOnce(&mut C) -> T) -> T {
        if self.sound {
            self.copy.attend(|| work(&mut self.client))
        } else {
            work(&mut self.client)
        }
    }

    fn retry_pages(&mut self) {
        self.copy.marks.iter().for_each(|mark| mark.update(|mark| mark & UNREADABLE));
    }

    async fn commit(&mut self) -> Result<(), Error> {
        let Self { flash, copy, sound, .. } = self;
        if !core::mem::take(sound) {
            return Err(Error::Flash);
        }
        for (offset, entry) in copy.entries() {
            let (replayed, failed) = match entry {
                Entry::Write(bytes) => {
                    (write(*flash, copy.start + offset, bytes).await, WRITE_FAILED)
                }
                Entry::Erase(len) => (erase(*flash, copy.start + offset, len).await, ERASE_FAILED),
            };
            copy.marks(offset, 1)[0].update(|mark| match replayed {
                Ok(()) => mark & !failed,
                Err(_) => mark | (mark & failed) << 1 | failed,
            });
            replayed?;
        }
        copy.empty_queue();
        *sound = true;
        Ok(())
    }
}

async fn write(flash: &mut impl NorFlash, offset: u32, bytes: &[Cell<u8>]) -> Result<(), Error> {
    for (offset, cells) in (offset..).step_by(ALIGN).zip(bytes.chunks(ALIGN)) {
        let chunk = Chunk::of(cells);
        flash.write(offset, &chunk.0[..cells.len()]).await.map_err(Error::flash)?;
        expect(flash, offset, &chunk.0[..cells.len()]).await?;
    }
    Ok(())
}

async fn erase(flash: &mut impl NorFlash, offset: u32, len: u32) -> Result<(), Error> {
    flash.erase(offset, offset + len).await.map_err(Error::flash)?;
    match is_filled(flash, offset..offset + len, 0xff).await {
        true => Ok(()),
        false if is_filled(flash, offset..offset + len, 0).await => Err(Error::ErasesToZero),
        false => Err(Error::Flash),
    }
}

async fn is_filled(flash: &mut impl NorFlash, offsets: Range<u32>, byte: u8) -> bool {
    for offset in offsets.step_by(ALIGN) {
        if expect(flash, offset, &[byte; ALIGN]).await.is_err() {
            return false;
        }
    }
    true
}

/// Reads back: a worn or protected page can fail without a word.
async fn expect(flash: &mut impl NorFlash, offset: u32, bytes: &[u8]) -> Result<(), Error> {
    let mut stored = Chunk::of(&[]);
    flash.read(offset, &mut stored.0[..bytes.len()]).await.map_err(Error::flash)?;
    let differences = stored.0.iter().zip(bytes).fold(0, |all, (a, b)| all | (a ^ b));
    if differences == 0 { Ok(()) } else { Err(Error::Flash) }
}
