//! Pads and shares `h_i` that are made before the update exists.
//!
//! They only save time. Whatever fails its check is computed afresh, and gives the same bytes.

use super::work::Effort;
use super::{Key, Party, Precomputed, Round, Stop};
use crate::round::strips::STRIPS;
use crate::round::update::Application;
use crate::storage::flash::Sweep;
use crate::storage::oracle::Pin;
use crate::storage::pads::{Kind, Shelf};
use crate::wire::Reason;
use crate::wire::announcement::Finish;
use embedded_storage::nor_flash::NorFlash;
use zeroize::Zeroize;

/// What is to be stored next.
#[derive(Clone, Copy)]
pub(super) enum Stock {
    Room(Sweep),
    Run(Kind, u32),
}

impl Round {
    /// What there is to precompute: the pads, and the shares if this client will send them.
    fn shelf(&self) -> Shelf {
        let terms = &self.announcement.terms;
        Shelf {
            strips: terms.ciphertext_strips(),
            strip_bytes: terms.params.strip_bytes(),
            with_shares: terms.finish == Finish::Share && !self.is_output(),
        }
    }
}

impl<F: NorFlash, W: AsMut<[u32]>, A: Application, P: NorFlash, S: NorFlash> Party<F, W, A, P, S> {
    /// Whether there are pads to encrypt with. Those found spent at boot are never used again.
    pub(super) fn has_pads(&mut self, round: &mut Round) -> Result<bool, Stop> {
        if round.precomputed == Precomputed::Unchecked {
            let ready = self.pads.is_ready(round.shelf(), self.oracle.keys()?)?;
            round.precomputed = match (ready, self.oracle.is_pinned(Pin::Update)) {
                (false, _) => Precomputed::Nothing,
                (true, true) => Precomputed::SharesOnly,
                (true, false) => Precomputed::Everything,
            };
        }
        Ok(round.precomputed == Precomputed::Everything)
    }

    /// Fills `out` from strip `at` on, if these strips are stored and have just passed their check.
    pub(super) fn take_precomputed(
        &mut self,
        round: &mut Round,
        kind: Kind,
        at: u32,
        out: &mut [u8],
    ) -> Result<bool, Stop> {
        let has_pads = self.has_pads(round)?;
        if !(has_pads || kind == Kind::Share && round.precomputed == Precomputed::SharesOnly) {
            return Ok(false);
        }
        let intact = self.pads.get(round.shelf(), self.oracle.keys()?, kind, at, out)?;
        if !intact {
            round.precomputed = Precomputed::Nothing;
        }
        Ok(intact)
    }

    /// Goes on storing the pads and the shares, if there is room for them.
    #[inline(never)]
    pub(super) fn precompute(&mut self, round: &mut Round, scratch: &mut [u8]) -> Result<(), Stop> {
        let shelf = round.shelf();
        let mut run = (scratch.len() / shelf.strip_bytes).min(STRIPS) as u32;
        if round.announcement.terms.params.primes().len() > 2 {
            // A block of these is too much for the call that makes a run, so none may cross into one.
            run = 1 << run.ilog2();
        }
        let mut stock = match round.work.effort {
            Effort::Precomputing(stock) => stock,
            _ if self.pads_failed || round.key != Key::Encrypting => return Ok(()),
            _ if !self.pads.holds(shelf, run) => return Ok(()),
            _ => {
                self.oracle.write(shelf.strips, None)?;
                Stock::Room(self.pads.begin_sweep(shelf, run))
            }
        };
        let scratch = &mut scratch[..run as usize * shelf.strip_bytes];
        let stored = self.store(round, &mut stock, run, scratch);
        round.work.effort = Effort::Precomputing(stock);
        // A worn page would fail again, each time after all the key agreements.
        self.pads_failed = matches!(stored, Err(Stop::Fault(_)));
        stored
    }

    /// Erases one page, or stores one run. It is busy until all are done.
    fn store(
        &mut self,
        round: &mut Round,
        stock: &mut Stock,
        run: u32,
        scratch: &mut [u8],
    ) -> Result<(), Stop> {
        let shelf = round.shelf();
        let (kind, at) = match stock {
            Stock::Room(sweep) => {
                if self.pads.sweep(sweep)? {
                    *stock = Stock::Run(Kind::Pad, 0);
                }
                return Err(Stop::Busy);
            }
            Stock::Run(kind, at) => (*kind, *at),
        };
        let out = &mut scratch[..run.min(shelf.strips - at) as usize * shelf.strip_bytes];
        match kind {
            Kind::Pad if round.key != Key::Encrypting => return Ok(()),
            Kind::Pad if self.engine.prepare(at) => return Err(Stop::Busy),
            Kind::Pad => {
                let noise = self.oracle.read(shelf.strips).ok_or(Reason::StateLost)?;
                self.engine.pad(at, &noise, out);
            }
            Kind::Share => self.partial_decrypt(round, at, out)?,
        }
        let stored = self.oracle.keys().map(|keys| self.pads.put(shelf, run, keys, kind, at, out));
        out.zeroize();
        stored??;
        *stock = match kind {
            _ if at + run < shelf.strips => Stock::Run(kind, at + run),
            Kind::Pad if shelf.with_shares => Stock::Run(Kind::Share, 0),
            _ => {
                self.pads.commit(run)?;
                round.precomputed = Precomputed::Everything;
                return Ok(());
            }
        };
        Err(Stop::Busy)
    }
}
