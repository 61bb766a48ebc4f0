//! A trustee's logic, free of I/O and of clocks. `ringsum trustee serve` is this with a socket and a file.
//!
//! A trustee never sees a ciphertext. From each device's ticket it gets a seed `k_ij`, and for one
//! roster a round it gives `R_j = Σ mask(k_ij)`. While it is honest, the aggregator can open that one sum
//! and no other.
//!
//! The aggregator asks each trustee for an [`Offer`], and opens a round whose [`Spec`](crate::Spec) has
//! them. From then on [`Round::question`](crate::Round::question) says what to send to each.

mod answer;
mod round;
mod rules;
mod state;

#[doc(hidden)]
pub use crate::base::trustee_message as message;
pub use crate::base::trustee_message::{Offer, Refusal};
pub use rules::Rules;
pub use state::Journal;

use crate::base::trustee_message::Request;
use crate::dp::Rho;
use ringsum_client::internals::keys::{Context, Digest, hash, public_key};
use ringsum_client::rand_core::CryptoRng;
use round::{Accepted, Open};
use std::collections::BTreeMap;
use std::time::Duration;
use zeroize::Zeroizing;

/// A reply to the aggregator.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reply {
    /// Its bytes.
    pub bytes: Vec<u8>,
    /// Why the request was refused, if it was.
    pub refusal: Option<Refusal>,
    /// Why each ticket that was refused was.
    #[doc(hidden)]
    pub refused_tickets: Vec<Refusal>,
    /// Rule 21, unless it is zero: this reply may leave only a whole multiple of this time after the
    /// request came, and nothing else may be answered meanwhile. Only public sizes decide it.
    pub delay: Duration,
}

impl Reply {
    fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, refusal: None, refused_tickets: Vec::new(), delay: Duration::ZERO }
    }
}

/// Where a trustee is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub struct Status {
    /// The number of the round that it is bound to, or has answered.
    pub round: Option<u64>,
    /// The tickets that it has accepted, or once it has answered, the size of the roster.
    pub tickets: usize,
    /// Whether it has answered.
    pub answered: bool,
    /// The devices on the list that the next round will have.
    pub members: usize,
}

/// The one round of a trustee.
enum Stage {
    None,
    Open(Box<Open>),
    Answered(Answered),
}

/// All that is left of a round that was answered.
struct Answered {
    context: Context,
    round: u64,
    roster: Vec<[u8; 32]>,
    answer: Vec<u8>,
}

/// One trustee of one aggregator.
///
/// The caller authenticates the aggregator, passes in its requests, and must make
/// [`take_journal`](Self::take_journal) durable before a reply leaves. If that fails, it must drop this
/// trustee and [restore](Self::restore) another.
pub struct Trustee {
    secret: Zeroizing<[u8; 32]>,
    key: [u8; 32],
    rules: Rules,
    /// In rising order.
    members: Vec<[u8; 32]>,
    /// What each device has spent, whether or not it is listed now.
    ledger: BTreeMap<[u8; 32], Rho>,
    stage: Stage,
    entries: u32,
    journal: Journal,
}

/// Names a ticket.
fn name(ticket: &[u8]) -> Digest {
    ringsum_client::internals::keys::truncate(&hash("ticket name", &[ticket]))
}

impl Trustee {
    /// A trustee that has never run, with its long-term X25519 secret. One that has run must be
    /// [restored](Self::restore), or it would forget what its devices have spent (rule 20).
    pub fn new(secret: [u8; 32], rules: Rules) -> Self {
        let mut trustee = Self::blank(secret, rules);
        trustee.snapshot();
        trustee
    }

    fn blank(secret: [u8; 32], rules: Rules) -> Self {
        let secret = Zeroizing::new(secret);
        let rules = Rules { min_roster: rules.min_roster.max(3), ..rules };
        Self {
            key: public_key(&secret),
            secret,
            rules,
            members: Vec::new(),
            ledger: BTreeMap::new(),
            stage: Stage::None,
            entries: 0,
            journal: Journal::default(),
        }
    }

    /// Its long-term public key.
    pub fn key(&self) -> [u8; 32] {
        self.key
    }

    /// Sets the public keys of the devices that it admits, from the next round on.
    pub fn set_members(&mut self, mut members: Vec<[u8; 32]>) {
        members.sort_unstable();
        members.dedup();
        self.members = members;
    }

    /// What each device has spent in rounds with noise, by its public key.
    pub fn spending(&self) -> impl Iterator<Item = ([u8; 32], Rho)> {
        self.ledger.iter().map(|(&device, &spent)| (device, spent))
    }

    /// Where it is.
    #[doc(hidden)]
    pub fn status(&self) -> Status {
        let idle = Status { members: self.members.len(), ..Status::default() };
        match &self.stage {
            Stage::None => idle,
            Stage::Open(open) => {
                let round = open.bound.as_ref().map(|bound| bound.round.round());
                Status { round, tickets: open.accepted, ..idle }
            }
            Stage::Answered(Answered { round, roster, .. }) => {
                Status { round: Some(*round), tickets: roster.len(), answered: true, ..idle }
            }
        }
    }

    /// The longest request that it can have a use for.
    pub fn request_limit(&self) -> usize {
        // All the clauses that a round can have, or a roster of all the seats.
        64 << 20
    }

    /// Answers one request. Any but the request for an offer may be repeated, and changes nothing then.
    pub fn handle(&mut self, request: &[u8], rng: &mut impl CryptoRng) -> Reply {
        self.try_handle(request, rng).unwrap_or_else(|refusal| Reply {
            refusal: Some(refusal),
            ..Reply::new(message::reply(Err(refusal)))
        })
    }

    fn try_handle(&mut self, request: &[u8], rng: &mut impl CryptoRng) -> Result<Reply, Refusal> {
        Ok(match Request::parse(request)? {
            Request::Open => Reply::new(self.open(rng).emit()),
            Request::Bind(round) => {
                self.bind(round)?;
                Reply::new(message::reply(Ok(&[])))
            }
            Request::Check(context, tickets) => {
                let verdicts = self.check(&context, &tickets)?;
                let code = |verdict: &Result<(), Refusal>| verdict.err().map_or(0, |r| r as u8);
                let codes: Vec<_> = verdicts.iter().map(code).collect();
                let refused_tickets = verdicts.into_iter().filter_map(Result::err).collect();
                Reply { refused_tickets, ..Reply::new(message::reply(Ok(&codes))) }
            }
            Request::Close(context, roster) => {
                let delay = self.close(&context, roster, rng)?;
                let answer = self.answer(&context, roster)?;
                Reply { delay, ..Reply::new(message::reply(Ok(answer))) }
            }
        })
    }

    /// Makes fresh round keys and fixes the list, in place of any round before.
    fn open(&mut self, rng: &mut impl CryptoRng) -> Offer {
        let mut seed = Zeroizing::new([0; 32]);
        rng.fill_bytes(&mut *seed);
        let open = Open::new(seed, self.members.clone());
        let offer = open.offer(self.key, &self.rules);
        self.stage = Stage::Open(Box::new(open));
        self.snapshot();
        offer
    }

    fn bind(&mut self, round: &[u8]) -> Result<(), Refusal> {
        let Stage::Open(open) = &mut self.stage else { return Err(Refusal::OtherRound) };
        let bound = open.read(self.key, round)?;
        bound.meets(&self.rules)?;
        match &open.bound {
            Some(earlier) if earlier.round.context() != bound.round.context() => {
                Err(Refusal::OtherRound)
            }
            Some(_) => Ok(()),
            None => {
                open.bound = Some(bound);
                self.note_bound(round);
                Ok(())
            }
        }
    }

    /// Rule 16, and rule 20's budget.
    fn check(
        &mut self,
        context: &Context,
        tickets: &[([u8; 32], &[u8])],
    ) -> Result<Vec<Result<(), Refusal>>, Refusal> {
        let Stage::Open(open) = &mut self.stage else { return Err(Refusal::OtherRound) };
        let cost = open.bound_to(context)?.cost();
        let mut newly_accepted = Vec::new();
        let verdict = |(device, ticket): &([u8; 32], &[u8])| {
            let index = open.members.binary_search(device).map_err(|_| Refusal::NotListed)?;
            match &open.tickets[index] {
                Some(kept) if kept.name == name(ticket) => return Ok(()),
                Some(_) => return Err(Refusal::SecondTicket),
                None => affords(&self.ledger, &self.rules, device, cost)?,
            }
            let seed = open.seed_of(&self.secret, device, ticket).ok_or(Refusal::BadTicket)?;
            open.keep(index, Accepted { name: name(ticket), seed });
            newly_accepted.push(index);
            Ok(())
        };
        let verdicts = tickets.iter().map(verdict).collect();
        self.note_tickets(&newly_accepted);
        Ok(verdicts)
    }

    /// Rule 17: computes the answer for the first roster that is fit, charges its devices, and erases
    /// the round's keys and seeds, all in one entry. Returns the delay of rule 21.
    fn close(
        &mut self,
        context: &Context,
        roster: &[[u8; 32]],
        rng: &mut impl CryptoRng,
    ) -> Result<Duration, Refusal> {
        let Stage::Open(open) = &self.stage else { return Ok(Duration::ZERO) };
        let bound = open.bound_to(context)?;
        // The operator may have changed the rules since the round was bound.
        bound.meets(&self.rules)?;
        if roster.len() < bound.round.terms().min_roster as usize {
            return Err(Refusal::BelowFloor);
        }
        let seed =
            |device| Some(&open.tickets[open.members.binary_search(device).ok()?].as_ref()?.seed);
        let seeds: Option<Vec<_>> = roster.iter().map(seed).collect();
        let seeds =
            seeds.filter(|_| roster.is_sorted_by(|a, b| a < b)).ok_or(Refusal::OtherRoster)?;
        let cost = bound.cost();
        roster.iter().try_for_each(|device| affords(&self.ledger, &self.rules, device, cost))?;

        let (answer, delay) = answer::compute(bound, &seeds, rng);
        if let Some(cost) = cost {
            for device in roster {
                let spent = self.ledger.entry(*device).or_default();
                *spent = spent.plus(cost);
            }
        }
        let round = bound.round.round();
        self.stage =
            Stage::Answered(Answered { context: *context, round, roster: roster.into(), answer });
        self.snapshot();
        Ok(delay)
    }

    /// The stored answer, for the one roster that it belongs to.
    fn answer(&self, context: &Context, roster: &[[u8; 32]]) -> Result<&[u8], Refusal> {
        match &self.stage {
            Stage::Answered(answered) if answered.context == *context => {
                if answered.roster == roster {
                    Ok(&answered.answer)
                } else {
                    Err(Refusal::OtherRoster)
                }
            }
            _ => Err(Refusal::OtherRound),
        }
    }
}

/// Rule 20: whether a device can pay for a round. One without noise is beyond any budget.
fn affords(
    ledger: &BTreeMap<[u8; 32], Rho>,
    rules: &Rules,
    device: &[u8; 32],
    cost: Option<Rho>,
) -> Result<(), Refusal> {
    let total = cost.map(|cost| cost.plus(ledger.get(device).copied().unwrap_or_default()));
    let fits = rules.budget.is_none_or(|budget| total.is_some_and(|total| total <= budget));
    fits.then_some(()).ok_or(Refusal::OverBudget)
}
