//! Precomputed pads `-a(sk_i + r_i) + e_i`, and shares `h_i`, in storage that the caller gives.
//!
//! ```text
//! | "RSP" | version | strips in a run | zeros || run | check | run | check | … || run | check | … |
//!     3        1            4            24            the pads                     the shares
//! ```
//!
//! An erased pad would send the update in clear, and storage can fail at any moment. So each run has
//! a check that is keyed by the round and bound to its place. It is made before the run is written,
//! and tested in the very reading that hands the run out. The header is written last.
//!
//! Version 1 is read as a single run of everything, whose check is in the header.

use crate::error::Error;
use crate::keys::{Keys, TAG};
use crate::storage::flash::{ALIGN, Pages, Sweep};
use crate::wire::Writer;
use embedded_storage::nor_flash::NorFlash;
use poly1305::universal_hash::UniversalHash;
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

/// What a stored strip is part of.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// The pad of `b_i`.
    Pad = 0,
    /// `h_i`.
    Share = 1,
}

/// What a round stores.
#[derive(Clone, Copy)]
pub struct Shelf {
    /// The strips of each kind.
    pub strips: u32,
    /// The size of a strip.
    pub strip_bytes: usize,
    /// Whether shares follow the pads.
    pub with_shares: bool,
}

impl Shelf {
    /// The kinds that are stored, in order.
    pub fn kinds(&self) -> &'static [Kind] {
        if self.with_shares { &[Kind::Pad, Kind::Share] } else { &[Kind::Pad] }
    }
}

/// Strips under one check.
struct Run {
    offset: usize,
    len: usize,
    check_offset: usize,
    /// Where the strip that was asked for is, and how many of its kind are in the run from it on.
    wanted: (usize, u32),
    /// The distance between strips.
    stride: usize,
    /// What the check covers after the strips.
    place: Option<u64>,
}

/// The store of one round's precomputed strips.
pub struct Pads<P>(pub Pages<P>);

impl<P: NorFlash> Pads<P> {
    const WORD: usize = Pages::<P>::WORD;

    /// The room of this many strips, in runs.
    fn room(shelf: Shelf, run: u32, strips: u32) -> u64 {
        let words = |len: u64| len.next_multiple_of(Self::WORD as u64);
        let of = |strips| words(u64::from(strips) * shelf.strip_bytes as u64) + words(TAG as u64);
        let rest = if strips.is_multiple_of(run) { 0 } else { of(strips % run) };
        u64::from(strips / run) * of(run) + rest
    }

    fn len(shelf: Shelf, run: u32) -> u64 {
        ALIGN as u64 + shelf.kinds().len() as u64 * Self::room(shelf, run, shelf.strips)
    }

    /// The run that holds strip `at`.
    fn run(shelf: Shelf, run: u32, kind: Kind, at: u32) -> Run {
        let first = at - at % run;
        let before =
            kind as u64 * Self::room(shelf, run, shelf.strips) + Self::room(shelf, run, first);
        let (offset, stride) = (ALIGN + before as usize, shelf.strip_bytes);
        let count = run.min(shelf.strips - first);
        let len = count as usize * stride;
        Run {
            offset,
            len,
            check_offset: offset + len.next_multiple_of(Self::WORD),
            wanted: (offset + (at - first) as usize * stride, first + count - at),
            stride,
            place: Some((kind as u64) << 32 | u64::from(first)),
        }
    }

    /// As [`Self::run`], by the stored header, if that is one that this storage can have.
    fn find(&mut self, shelf: Shelf, kind: Kind, at: u32) -> Result<Option<Run>, Error> {
        let mut header = [[0; 4]; 2];
        if !self.0.holds(ALIGN as u64) {
            return Ok(None);
        }
        self.0.read(0, header.as_flattened_mut())?;
        let stride = shelf.strip_bytes.next_multiple_of(Self::WORD);
        let all = shelf.kinds().len() as u64 * u64::from(shelf.strips) * stride as u64;
        Ok(match (&header[0], u32::from_le_bytes(header[1])) {
            (b"RSP\x01", _) if self.0.holds(ALIGN as u64 + all) => {
                let index = kind as usize * shelf.strips as usize + at as usize;
                Some(Run {
                    offset: ALIGN,
                    len: all as usize,
                    check_offset: ALIGN - TAG,
                    wanted: (ALIGN + index * stride, shelf.strips - at),
                    stride,
                    place: None,
                })
            }
            (b"RSP\x02", run @ 1..) if self.holds(shelf, run) => {
                Some(Self::run(shelf, run, kind, at))
            }
            _ => None,
        })
    }

    /// Whether there is room for a round, in runs of `run` strips.
    pub fn holds(&self, shelf: Shelf, run: u32) -> bool {
        self.0.holds(Self::len(shelf, run))
    }

    /// The erasure that makes room for a round. The default one erases just what is stored.
    pub fn begin_sweep(&self, shelf: Shelf, run: u32) -> Sweep {
        self.0.begin_sweep(Self::len(shelf, run) as usize)
    }

    /// Goes on with an erasure, and returns whether it is complete.
    pub fn sweep(&mut self, sweep: &mut Sweep) -> Result<bool, Error> {
        self.0.sweep(sweep)
    }

    /// Stores the run that starts at strip `at`.
    pub fn put(
        &mut self,
        shelf: Shelf,
        run: u32,
        keys: &Keys,
        kind: Kind,
        at: u32,
        packed: &[u8],
    ) -> Result<(), Error> {
        let (run, mut mac) = (Self::run(shelf, run, kind, at), keys.long_digest("pads"));
        mac.update_padded(packed);
        self.0.write(run.offset, packed)?;
        self.0.write(run.check_offset, &run.check(mac))
    }

    /// Makes the stored runs count, once all are there.
    pub fn commit(&mut self, run: u32) -> Result<(), Error> {
        let mut header = [0; ALIGN];
        Writer::new(&mut header).put(b"RSP\x02").put(&run.to_le_bytes());
        self.0.write(0, &header)
    }

    /// Whether what is stored is of this round, and was completed.
    pub fn is_ready(&mut self, shelf: Shelf, keys: &Keys) -> Result<bool, Error> {
        match self.find(shelf, Kind::Pad, 0)? {
            Some(run) => self.read(&run, shelf, keys, &mut []),
            None => Ok(false),
        }
    }

    /// Reads packed strips, from strip `at` on. Unless all pass their check, it leaves zeros and
    /// returns `false`.
    pub fn get(
        &mut self,
        shelf: Shelf,
        keys: &Keys,
        kind: Kind,
        mut at: u32,
        packed: &mut [u8],
    ) -> Result<bool, Error> {
        let mut read_all = |mut rest: &mut [u8]| {
            while !rest.is_empty() {
                let Some(run) = self.find(shelf, kind, at)? else { return Ok(false) };
                let strips = (rest.len() / shelf.strip_bytes).min(run.wanted.1 as usize);
                let (now, later) = rest.split_at_mut(strips * shelf.strip_bytes);
                if !self.read(&run, shelf, keys, now)? {
                    return Ok(false);
                }
                (at, rest) = (at + strips as u32, later);
            }
            Ok(true)
        };
        let intact = read_all(packed);
        if intact != Ok(true) {
            packed.zeroize();
        }
        intact
    }

    /// Reads a run once, copies its wanted strips to `out` on the way, and tests its check.
    #[inline(never)]
    fn read(
        &mut self,
        run: &Run,
        shelf: Shelf,
        keys: &Keys,
        out: &mut [u8],
    ) -> Result<bool, Error> {
        // On a host each read may be a system call.
        const CHUNK: usize = if cfg!(target_os = "none") { 128 } else { 1 << 14 };
        let (mut mac, mut chunk) = (keys.long_digest("pads"), Zeroizing::new([0; CHUNK]));
        let (end, piece) = (
            run.offset + run.len,
            if run.stride == shelf.strip_bytes { usize::MAX } else { shelf.strip_bytes },
        );
        for offset in (run.offset..end).step_by(CHUNK) {
            let chunk = &mut chunk[..CHUNK.min(end - offset)];
            self.0.read(offset, chunk)?;
            mac.update_padded(chunk);
            for (start, out) in (run.wanted.0..).step_by(run.stride).zip(out.chunks_mut(piece)) {
                let (from, to) = (start.max(offset), (start + out.len()).min(offset + chunk.len()));
                if from < to {
                    out[from - start..to - start]
                        .copy_from_slice(&chunk[from - offset..to - offset]);
                }
            }
        }
        // Version 1's check does not start on a word of 32 bytes.
        let (within, stored) = (run.check_offset % Self::WORD, &mut chunk[..]);
        self.0.read(run.check_offset - within, &mut stored[..within + TAG])?;
        Ok(stored[within..][..TAG].ct_eq(&run.check(mac)).into())
    }
}

impl Run {
    /// Ends a check that has taken in the run's strips.
    fn check(&self, mut mac: poly1305::Poly1305) -> [u8; TAG] {
        self.place.inspect(|place| mac.update_padded(&place.to_le_bytes()));
        mac.finalize().into()
    }
}
