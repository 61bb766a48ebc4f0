//! A trustee's open round: its keys, the announcement that they are bound to, and the tickets.

use super::rules::Rules;
use crate::base::trustee_message::{Offer, Refusal};
use crate::dp::Rho;
use ml_kem::{Decapsulate, DecapsulationKey768, KeyExport};
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::clause::{Entry, Noise, TrusteeKeys};
use ringsum_client::internals::keys::ticket::{Meeting, Ticket};
use ringsum_client::internals::keys::{Context, Digest, hash, model_digest, public_key};
use ringsum_client::internals::secret::PairSeed;
use ringsum_client::internals::wire::Reader;
use ringsum_client::{Announcement, Policy};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

/// A round whose keys have not been erased.
pub(super) struct Open {
    /// What both round keys derive from.
    pub seed: Zeroizing<[u8; 32]>,
    secret: Zeroizing<[u8; 32]>,
    kem: DecapsulationKey768,
    /// The list as it was when the round opened, in rising order.
    pub members: Vec<[u8; 32]>,
    /// For each member, its ticket. It never grows, so it leaves no copies.
    pub tickets: Vec<Option<Accepted>>,
    pub accepted: usize,
    pub bound: Option<Bound>,
}

/// What is kept of a ticket that was accepted.
pub(super) struct Accepted {
    /// Its digest.
    pub name: Digest,
    /// `k_ij`
    pub seed: PairSeed,
}

/// The one announcement that the round keys serve.
pub(super) struct Bound {
    pub round: Announcement,
    pub noise: Option<Noise>,
    /// This trustee's place among the round's.
    index: usize,
    keys: TrusteeKeys,
}

impl Open {
    pub fn new(seed: Zeroizing<[u8; 32]>, members: Vec<[u8; 32]>) -> Self {
        let derive = |label| Zeroizing::new(hash(label, &[&*seed]));
        let kem_seed = Zeroizing::new([*derive("trustee ML-KEM d"), *derive("trustee ML-KEM z")]);
        let kem =
            DecapsulationKey768::from_seed(ml_kem::Seed::from_fn(|i| kem_seed[i / 32][i % 32]));
        let tickets = members.iter().map(|_| None).collect();
        Self {
            secret: derive("trustee X25519"),
            seed,
            kem,
            members,
            tickets,
            accepted: 0,
            bound: None,
        }
    }

    pub fn offer(&self, long_term: [u8; 32], rules: &Rules) -> Offer {
        let kem_key = self.kem.encapsulation_key().to_bytes().to_vec();
        let keys =
            TrusteeKeys { long_term, round: public_key(&self.secret), kem: model_digest(&kem_key) };
        Offer { keys, kem_key, min_roster: rules.min_roster, needs_noise: rules.budget.is_some() }
    }

    /// Reads an announcement and its clauses, which must name this round's keys just once.
    pub fn read(&self, long_term: [u8; 32], bytes: &[u8]) -> Result<Bound, Refusal> {
        let keys = self.offer(long_term, &Rules::default()).keys;
        let read = || {
            let (round, clauses) = bytes.split_at_checked(Terms::len(2))?;
            let mut round = Announcement::parse(round).ok()?;
            let terms = *round.terms();
            let mut r = Reader(clauses);
            let mut trustees = Vec::new();
            let mut noise = Vec::new();
            for _ in 0..terms.clauses {
                match Entry::parse(&mut r, terms.values).ok()? {
                    Entry::Trustee(keys) => trustees.push(keys),
                    Entry::Noise(found) => noise.push(found),
                    Entry::Compression(compression) => round.compress(&compression).ok()?,
                    // A later release's clause may change what a trustee has to guard.
                    Entry::Unknown => return None,
                    _ => {}
                }
            }
            let is_sound = terms.policy == Policy::Trustee
                && (r.end().is_ok() && model_digest(clauses) == terms.seed)
                && trustees.len() == usize::from(terms.graph.degree)
                && trustees.is_sorted_by(|a, b| a.long_term < b.long_term)
                && noise.len() == usize::from(terms.is_noisy());
            let index = trustees.iter().position(|named| *named == keys)?;
            is_sound.then(|| Bound { round, noise: noise.pop(), index, keys })
        };
        read().ok_or(Refusal::BadAnnouncement)
    }

    pub fn bound_to(&self, context: &Context) -> Result<&Bound, Refusal> {
        self.bound
            .as_ref()
            .filter(|bound| bound.round.context() == context)
            .ok_or(Refusal::OtherRound)
    }

    /// The `k_ij` of a ticket, if this device made it for this round.
    pub fn seed_of(&self, secret: &[u8; 32], device: &[u8; 32], ticket: &[u8]) -> Option<PairSeed> {
        let Bound { round, index, keys, .. } = self.bound.as_ref()?;
        let ticket = Ticket::parse(ticket, round.terms().graph.degree.into())?;
        let ciphertext = ticket.ciphertexts.get(*index);
        let mut kem = ciphertext.map(|ciphertext| self.kem.decapsulate(ciphertext.into()));
        let kem = kem.as_mut().map_or(&mut [][..], |kem| &mut kem[..]);
        let meeting = Meeting {
            context: round.context(),
            device,
            ephemeral: &ticket.ephemeral(),
            trustee: &keys.long_term,
            round: &keys.round,
            ciphertext: ciphertext.map_or(&[], |ciphertext| ciphertext),
        };
        let agreed = meeting.as_trustee(secret, &self.secret, kem);
        kem.zeroize();
        let is_right = |mac: Digest| mac.ct_eq(&ticket.macs[*index]).into();
        agreed.filter(|agreed| is_right(agreed.mac(&ticket.body()))).map(|agreed| agreed.seed())
    }

    pub fn keep(&mut self, member: usize, ticket: Accepted) {
        if self.tickets[member].replace(ticket).is_none() {
            self.accepted += 1;
        }
    }
}

impl Bound {
    pub fn meets(&self, rules: &Rules) -> Result<(), Refusal> {
        let terms = self.round.terms();
        if terms.min_roster < rules.min_roster {
            Err(Refusal::BelowFloor)
        } else if terms.values > rules.max_values {
            Err(Refusal::TooLarge)
        } else if rules.budget.is_some() && self.noise.is_none() {
            Err(Refusal::NeedsNoise)
        } else {
            Ok(())
        }
    }

    /// What the round costs each device on its roster, if it has noise.
    pub fn cost(&self) -> Option<Rho> {
        self.noise.map(Rho::of)
    }
}
