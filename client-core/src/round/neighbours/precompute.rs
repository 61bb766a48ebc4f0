//! Pads and shares `h_i` that are made before the update exists.
//!
//! They only save time. Whatever fails its check is computed afresh, and gives the same bytes.

use super::{Key, Party, Precomputed, Round, Stop};
use crate::round::update::Application;
use crate::storage::oracle::Pin;
use crate::storage::pads::{Kind, Shelf};
use crate::wire::Reason;
use crate::wire::announcement::Finish;
use embedded_storage::nor_flash::NorFlash;

impl Round {
    /// What there is to precompute: the pads, and the shares if this client will send them.
    fn shelf(&self) -> Shelf {
        let terms = &self.announcement.terms;
        Shelf {
            strips: terms.strips(),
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

    /// Stores the pads and the shares, a frame's worth at a time, if there is room for them.
    #[inline(never)]
    pub(super) fn precompute(&mut self, round: &mut Round, scratch: &mut [u8]) -> Result<(), Stop> {
        let shelf = round.shelf();
        let run = (scratch.len() / shelf.strip_bytes) as u32;
        if !self.pads.holds(shelf, run) || round.key != Key::Encrypting {
            return Ok(());
        }
        self.oracle.write(shelf.strips, None)?;
        let noise = self.oracle.read(shelf.strips).ok_or(Reason::StateLost)?;
        self.pads.clear(shelf, run)?;
        for &kind in shelf.kinds() {
            for at in (0..shelf.strips).step_by(run as usize) {
                let out = &mut scratch[..run.min(shelf.strips - at) as usize * shelf.strip_bytes];
                match kind {
                    Kind::Pad => self.engine.pad(at, &noise, out),
                    Kind::Share => self.partial_decrypt(round, at, out)?,
                }
                self.pads.put(shelf, run, self.oracle.keys()?, kind, at, out)?;
            }
        }
        self.pads.commit(run)?;
        round.precomputed = Precomputed::Everything;
        Ok(())
    }
}
