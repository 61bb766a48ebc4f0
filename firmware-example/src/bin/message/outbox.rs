//! One sealed upload, kept in flash until the aggregator has it.
//!
//! ```text
//! 0       8        12       16
//! | round | length | CRC-32 | the upload ...
//! ```
//!
//! The numbers are little-endian, and the CRC is of the upload and then the round. The header is written
//! last, so a power cut before that leaves an empty outbox. A sealed upload needs no hiding here.

use crc::{CRC_32_ISO_HDLC, Crc, Digest, NoTable};
use ringsum_client::embedded_storage::nor_flash::NorFlash;

/// The bytes that are written at once. The header is one such word.
const WORD: usize = 16;
/// The bytes that are read at once.
const CHUNK: usize = 256;

static CRC: Crc<u32, NoTable> = Crc::<u32, NoTable>::new(&CRC_32_ISO_HDLC);

/// An upload that has passed its check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub round: u64,
    pub len: usize,
}

/// A region of flash with any contents, all of which it may erase.
pub struct Outbox<F> {
    flash: F,
    /// The upload that is being written, unless the flash has failed it.
    draft: Option<Draft>,
}

struct Draft {
    len: usize,
    crc: Digest<'static, u32, NoTable>,
    /// The bytes after the last whole word.
    word: Aligned<WORD>,
}

/// Some drivers take only aligned buffers.
#[repr(align(4))]
struct Aligned<const N: usize>([u8; N]);

impl<F: NorFlash> Outbox<F> {
    pub fn new(flash: F) -> Self {
        const { assert!(WORD.is_multiple_of(F::WRITE_SIZE) && WORD.is_multiple_of(F::READ_SIZE)) };
        Self { flash, draft: None }
    }

    /// Takes the next piece of an upload, or at offset 0 the first. [`commit`](Self::commit) tells of
    /// any failure.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let draft = match offset {
            0 => self.begin(),
            _ => self.draft.take().filter(|draft| draft.len == offset),
        };
        self.draft = draft.and_then(|draft| self.append(draft, bytes));
    }

    /// Makes what was written the stored upload, if it reads back whole.
    pub fn commit(&mut self, round: u64) -> Option<Stored> {
        let Draft { len, mut crc, word } = self.draft.take()?;
        if !len.is_multiple_of(WORD) {
            self.program(WORD + len - len % WORD, &word)?;
        }
        crc.update(&round.to_le_bytes());
        let mut header = Aligned([0; WORD]);
        header.0[..8].copy_from_slice(&round.to_le_bytes());
        header.0[8..12].copy_from_slice(&(len as u32).to_le_bytes());
        header.0[12..].copy_from_slice(&crc.finalize().to_le_bytes());
        self.flash.write(0, &header.0).ok()?;
        self.stored()
    }

    /// The stored upload, if there is one and all of it is as it was written.
    #[inline(never)]
    pub fn stored(&mut self) -> Option<Stored> {
        let mut header = Aligned([0; WORD]);
        self.flash.read(0, &mut header.0).ok()?;
        let (round, rest) = header.0.split_first_chunk()?;
        let (len, expected) = rest.split_first_chunk()?;
        let len = u32::from_le_bytes(*len) as usize;
        if len == 0 || len > self.flash.capacity() - WORD {
            return None;
        }
        let (upload, mut crc) = (Stored { round: u64::from_le_bytes(*round), len }, CRC.digest());
        let hash = |chunk: &[u8]| {
            crc.update(chunk);
            Ok::<_, ()>(())
        };
        self.send(upload, hash).ok()?;
        crc.update(round);
        (crc.finalize().to_le_bytes() == expected).then_some(upload)
    }

    /// Gives an upload to `send`, in pieces. It stops short where the flash cannot be read, and the
    /// aggregator takes no upload that is cut.
    pub fn send<E>(
        &mut self,
        upload: Stored,
        mut send: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut chunk = Aligned([0; CHUNK]);
        for offset in (0..upload.len).step_by(CHUNK) {
            let len = CHUNK.min(upload.len - offset);
            let words = &mut chunk.0[..len.next_multiple_of(WORD)];
            if self.flash.read((WORD + offset) as u32, words).is_err() {
                break;
            }
            send(&chunk.0[..len])?;
        }
        Ok(())
    }

    /// Drops the upload. Should the erase fail, it is only sent once more, which changes nothing.
    pub fn clear(&mut self) {
        self.draft = None;
        if self.stored().is_some() {
            self.erase(0);
        }
    }

    fn begin(&mut self) -> Option<Draft> {
        self.erase(0)?;
        Some(Draft { len: 0, crc: CRC.digest(), word: Aligned([0; WORD]) })
    }

    fn append(&mut self, mut draft: Draft, bytes: &[u8]) -> Option<Draft> {
        draft.crc.update(bytes);
        for &byte in bytes {
            draft.word.0[draft.len % WORD] = byte;
            draft.len += 1;
            if draft.len.is_multiple_of(WORD) {
                // The header has moved each word on by one.
                self.program(draft.len, &draft.word)?;
            }
        }
        Some(draft)
    }

    /// Writes a word of the upload, after erasing the page that it begins.
    fn program(&mut self, offset: usize, word: &Aligned<WORD>) -> Option<()> {
        if offset + WORD > self.flash.capacity() {
            return None;
        } else if offset.is_multiple_of(F::ERASE_SIZE) {
            self.erase(offset)?;
        }
        self.flash.write(offset as u32, &word.0).ok()
    }

    fn erase(&mut self, page: usize) -> Option<()> {
        self.flash.erase(page as u32, (page + F::ERASE_SIZE) as u32).ok()
    }
}
