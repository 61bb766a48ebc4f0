//! What a client sends once it is on a roster: all that helps to decrypt.
//!
//! Each such record comes from a [`Release`], which cannot be had without a [`Roster`], which cannot
//! be had without checking the floors and storing it. That is rule 3.

use super::{Party, Round, Stop};
use crate::arithmetic::params::STRIP;
use crate::keys::graph::Neighbours;
use crate::keys::{SEALED_SHARES, Sealed};
use crate::round::update::Application;
use crate::scheme::{JOINED_LIMBS, Joiner, Residues, ext_add};
use crate::storage::oracle::{Oracle, Pin};
use crate::storage::pads::Kind;
use crate::wire::announcement::{Finish, Policy, Terms};
use crate::wire::{Doc, Reader, Reason};
use core::ops::Range;
use embedded_storage::nor_flash::NorFlash;
use zeroize::{Zeroize, Zeroizing};

/// The neighbours on the one roster of this round, which is on flash and meets the floors.
pub(super) struct Roster(Neighbours);

impl Roster {
    /// Checks a roster (rule 7) and stores it, or compares it with the one stored (rule 3).
    pub(super) fn pin(
        oracle: &mut Oracle<impl NorFlash>,
        round: &Round,
        record: &[u8],
    ) -> Result<Self, Stop> {
        let (terms, seat) = (&round.announcement.terms, round.place()?.seat);
        let mut r = Reader(record);
        let (size, has_output) = (r.u32()?, r.flag()?);
        let listed = Neighbours::from_bitmap(r.rest());
        if !oracle.is_pinned(Pin::Update) {
            return Err(Reason::StateLost.into());
        }
        // In a complete graph the client sees the whole roster, and need not take its size on trust.
        let unseen = terms.graph.seats - 1 - u32::from(terms.graph.degree);
        let sizes = listed.count() + 1..=listed.count() + 1 + unseen;
        if !sizes.contains(&size) || !round.frozen.as_ref().is_some_and(|all| listed.is_subset(all))
        {
            return Err(Reason::RoundChanged.into());
        }
        if size < terms.min_roster || listed.count() < terms.threshold.into() {
            return Err(Reason::BelowFloor.into());
        }
        if let Some(output) = terms.output {
            let unlisted =
                terms.graph.index(seat, output).is_some_and(|index| !listed.contains(index));
            if unlisted || !has_output {
                return Err(Reason::BelowFloor.into());
            }
        }
        let digest = oracle.keys()?.digest("roster", record, &[]);
        oracle.pin(Pin::Roster, digest)?;
        Ok(Self(listed))
    }
}

/// The right to send what helps to decrypt.
pub(super) struct Release<'a, F, W: AsMut<[u32]>, A, P, S> {
    party: &'a mut Party<F, W, A, P, S>,
    round: &'a mut Round,
}

impl<'a, F: NorFlash, W: AsMut<[u32]>, A: Application, P: NorFlash, S: NorFlash>
    Release<'a, F, W, A, P, S>
{
    pub(super) fn new(
        party: &'a mut Party<F, W, A, P, S>,
        round: &'a mut Round,
    ) -> Result<Self, Reason> {
        if round.roster.is_some() { Ok(Self { party, round }) } else { Err(Reason::Forbidden) }
    }

    /// `h_i` from strip `at` on, or the key seed.
    #[inline(never)]
    pub(super) fn finish(self, at: u32, out: &mut [u8]) -> Result<(), Stop> {
        let Self { party, round } = self;
        if round.is_output() {
            return Err(Reason::Forbidden.into());
        }
        if round.announcement.terms.finish == Finish::Key {
            out.copy_from_slice(party.oracle.keys()?.key_seed().expose());
            return Ok(());
        }
        if party.take_precomputed(round, Kind::Share, at, out)? {
            return Ok(());
        }
        party.partial_decrypt(round, at, out)
    }

    /// Record `at` of a document that answers an input.
    pub(super) fn answer(
        self,
        doc: Doc,
        at: u32,
        input: &[u8],
        out: &mut [u8],
    ) -> Result<(), Stop> {
        match doc {
            Doc::Unmask | Doc::Recover => self.help(doc, input, out),
            Doc::Wrap if self.round.is_output() => self.wrap(input, out),
            Doc::Seal if self.round.is_output() => {
                match self.round.announcement.terms.group_checked_by(at) {
                    Some(group) => self.check(at, group, input, out),
                    None => self.seal(at, input, out),
                }
            }
            _ => Err(Reason::Forbidden.into()),
        }
    }

    /// Rule 4: the roster decides which of a neighbour's two secrets this client will help with.
    #[inline(never)]
    fn help(self, doc: Doc, input: &[u8], out: &mut [u8]) -> Result<(), Stop> {
        let Self { party, round } = self;
        let (terms, seat) = (&round.announcement.terms, round.place()?.seat);
        let mut r = Reader(input);
        let index = r.u16()?;
        let (Some(frozen), Some(Roster(listed))) = (&round.frozen, &round.roster) else {
            return Err(Reason::Forbidden.into());
        };
        if !frozen.contains(index) {
            return Err(Reason::Forbidden.into());
        }
        let other = terms.graph.neighbour(seat, index);
        let half = match (doc, listed.contains(index), terms.policy) {
            (Doc::Unmask, false, Policy::Strict) => {
                let secret = party.pair_secret(round, index, r.rest())?;
                out.copy_from_slice(round.announcement.context.pair_seed(&secret).expose());
                return Ok(());
            }
            (Doc::Unmask, false, Policy::Resilient) => 0..32,
            (Doc::Recover, true, Policy::Resilient) if terms.output != Some(other) => 32..64,
            _ => return Err(Reason::Forbidden.into()),
        };
        let key = party.box_key(round, [other, seat], r.array::<32>()?)?;
        let mut shares = Zeroizing::new([0; 64]);
        let sealed = r.array::<SEALED_SHARES>()?;
        key.open(Sealed::Shares as u32, sealed, &mut *shares).ok_or(Reason::Corrupt)?;
        out.copy_from_slice(&shares[half]);
        Ok(())
    }

    /// Wraps the result's key for one client on the roster.
    #[inline(never)]
    fn wrap(self, input: &[u8], out: &mut [u8]) -> Result<(), Stop> {
        let Self { party, round } = self;
        let mut r = Reader(input);
        let (seat, other) = (round.place()?.seat, r.u32()?);
        let index = round.announcement.terms.graph.index(seat, other);
        if index
            .zip(round.roster.as_ref())
            .is_some_and(|(index, Roster(listed))| !listed.contains(index))
        {
            return Err(Reason::Forbidden.into());
        }
        let key = party.box_key(round, [seat, other], r.rest())?;
        out[..32].copy_from_slice(party.oracle.keys()?.result_key().expose());
        key.seal(Sealed::ResultKey as u32, out);
        Ok(())
    }

    /// Adds this client's own `h` to one strip of the rest of the sum, decodes it and seals it.
    /// Nobody else sees that sum, so it is for this client to refuse garbage.
    #[inline(never)]
    fn seal(self, strip: u32, rest: &[u8], out: &mut [u8]) -> Result<(), Stop> {
        let Self { party, round } = self;
        let mut h = Zeroizing::new([0; 16 * STRIP]);
        let h = &mut h[..round.announcement.terms.params.strip_bytes()];
        party.partial_decrypt(round, strip, h)?;
        if !decode_strip(&round.announcement.terms, strip, [rest, h], out) {
            return Err(Reason::Corrupt.into());
        }
        party.oracle.keys()?.result_key().seal(strip, out);
        Ok(())
    }

    /// Refuses garbage in a compressed round. `rest` is the rest of the sum, added up over a group and
    /// its check. With this client's `h` over the same strips, only errors must be left.
    #[inline(never)]
    fn check(self, strip: u32, group: Range<u32>, rest: &[u8], out: &mut [u8]) -> Result<(), Stop> {
        let Self { party, round } = self;
        party.load_decryption_key(round)?;
        if party.engine.prepare(group.start) {
            return Err(Stop::Busy);
        }
        let (terms, lambda) = (&round.announcement.terms, round.place()?.lambda);
        let compression = terms.compression.as_ref().ok_or(Reason::Forbidden)?;
        let noise = party.oracle.read(terms.ciphertext_strips()).ok_or(Reason::StateLost)?;
        let fresh = party.oracle.keys()?.fresh_noise();
        let mut h = Zeroizing::new([0; 4 * JOINED_LIMBS * STRIP]);
        let h = &mut h[..terms.params.strip_bytes()];
        let mut errors: Zeroizing<Residues> = Zeroizing::new([0; _]);
        let sum = &mut errors[..terms.params.strip_words()];
        ext_add(&terms.params, sum, 1, rest);
        for strip in group.chain([strip]) {
            party.engine.partial_decrypt(strip, lambda, &noise, &fresh, h);
            ext_add(&terms.params, sum, 1, h);
        }
        if !Joiner::new(&terms.params).is_small(&errors, compression.tolerance()) {
            return Err(Reason::Corrupt.into());
        }
        out.fill(0);
        Ok(())
    }
}

/// Adds the two parts of a strip of `d`, decodes it, and says whether a true sum can give it. Its
/// buffers are not on the stack while `h` is made.
#[inline(never)]
fn decode_strip(terms: &Terms, strip: u32, parts: [&[u8]; 2], out: &mut [u8]) -> bool {
    let (params, width) = (&terms.params, terms.width());
    let mut d = Zeroizing::new([0; 4 * STRIP]);
    let d = &mut d[..params.strip_words()];
    parts.into_iter().for_each(|part| ext_add(params, d, 1, part));
    let out = &mut out[..width * STRIP];
    let mut passes = terms.error_test(terms.graph.seats).decode(params, strip, d, width, out);
    if strip == 0 {
        let mut first = Zeroizing::new([0]);
        terms.read_sums(out, &mut *first);
        let heaviest = u64::from(terms.graph.seats) * u64::from(terms.max_weight);
        let weights = terms.min_roster.into()..=heaviest.into();
        passes &= weights.contains(&terms.encoding().integer(first[0]));
    }
    if !passes {
        out.zeroize();
    }
    passes
}
