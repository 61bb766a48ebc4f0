//! A trustee's logic, free of I/O and of clocks. `ringsum trustee serve` is this with a socket and a file.
//!
//! A trustee never sees a ciphertext. From each device's ticket it gets a seed `k_ij`, and for one
//! roster a round it gives `R_j = Σ mask(k_ij)`. While it is honest, the aggregator can open that one sum
//! and no other.
//!
//! The aggregator asks each trustee for an [`Offer`], and opens a round whose [`Spec`](crate::Spec) has
//! them. From then on [`Round::question`](crate::Round::question) says what to send to each.

mod answer;
#[doc(hidden)]
pub mod message;
mod round;
mod state;

pub use message::{Offer, Refusal};
pub use state::Journal;

use crate::noise::Rho;
use message::Request;
use ringsum_client::internals::keys::{Context, Digest, hash, public_key};
use ringsum_client::rand_core::CryptoRng;
use round::Open;
use std::collections::BTreeMap;
use std::time::Duration;
use zeroize::Zeroizing;

/// What a trustee's own operator asks of every round. The aggregator has no say in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// The smallest floor that a round may announce. The default, and the least, is 3.
    pub min_roster: u32,
    /// The most values in an update. Only a round with noise costs the trustee more for each. The
    /// default is 2^28.
    pub max_values: u32,
    /// What each device may spend over all rounds. With one, rounds without noise are refused.
    pub budget: Option<Rho>,
}

impl Default for Rules {
    fn default() -> Self {
        Self { min_roster: 3, max_values: 1 << 28, budget: None }
    }
}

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
        let (members, ledger, journal) = Default::default();
        Self {
            key: public_key(&secret),
            secret,
            rules,
            members,
            ledger,
            stage: Stage::None,
            entries: 0,
            journal,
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
        let (round, tickets) = match &self.stage {
            Stage::None => (None, 0),
            Stage::Open(open) => {
                (open.bound.as_ref().map(|bound| bound.round.round()), open.accepted)
            }
            Stage::Answered(answered) => (Some(answered.round), answered.roster.len()),
        };
        let answered = matches!(self.stage, Stage::Answered(_));
        Status { round, tickets, answered, members: self.members.len() }
    }

    /// The longest request that it can have a use for.
    pub fn request_limit(&self) -> usize {
        // All the clauses that a round can have, or a roster of all the seats.
        64 << 20
    }

    /// Answers one request. Any but the request for an offer may be repeated, and changes nothing then.
    pub fn handle(&mut self, request: &[u8], rng: &mut impl CryptoRng) -> Reply {
        let (mut delay, mut refused_tickets) = (Duration::ZERO, Vec::new());
        let answer =
            Request::parse(request).map_err(Refusal::from).and_then(|request| match request {
                Request::Open => Ok(self.open(rng).emit()),
                Request::Bind(round) => self.bind(round).map(|()| message::reply(Ok(&[]))),
                Request::Check(context, tickets) => {
                    let verdicts = self.check(&context, &tickets)?;
                    refused_tickets.extend(verdicts.iter().filter_map(|verdict| verdict.err()));
                    let code =
                        |verdict: Result<(), Refusal>| verdict.map_or_else(|r| r as u8, |()| 0);
                    Ok(message::reply(Ok(&Vec::from_iter(verdicts.into_iter().map(code)))))
                }
                Request::Close(context, roster) => {
                    delay = self.close(&context, roster, rng)?;
                    self.answer(&context, roster).map(|answer| message::reply(Ok(answer)))
                }
            });
        let refusal = answer.as_ref().err().copied();
        let bytes = answer.unwrap_or_else(|refusal| message::reply(Err(refusal)));
        Reply { bytes, refusal, refused_tickets, delay }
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
        let mut news = Vec::new();
        let verdict = |(device, ticket): &([u8; 32], &[u8])| {
            let index = open.members.binary_search(device).map_err(|_| Refusal::NotListed)?;
            match &open.tickets[index] {
                Some((kept, _)) if *kept == name(ticket) => return Ok(()),
                Some(_) => return Err(Refusal::SecondTicket),
                None => affords(&self.ledger, &self.rules, device, cost)?,
            }
            let seed = open.seed_of(&self.secret, device, ticket).ok_or(Refusal::BadTicket)?;
            open.keep(index, name(ticket), seed);
            news.push(index);
            Ok(())
        };
        let verdicts = tickets.iter().map(verdict).collect();
        self.note_tickets(&news);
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
            |device| Some(&open.tickets[open.members.binary_search(device).ok()?].as_ref()?.1);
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
        let (context, round) = (*context, bound.round.round());
        self.stage = Stage::Answered(Answered { context, round, roster: roster.into(), answer });
        self.snapshot();
        Ok(delay)
    }

    /// The stored answer, for the one roster that it belongs to.
    fn answer(&self, context: &Context, roster: &[[u8; 32]]) -> Result<&[u8], Refusal> {
        match &self.stage {
            Stage::Answered(answered) if answered.context == *context => (answered.roster
                == roster)
                .then_some(&answered.answer[..])
                .ok_or(Refusal::OtherRoster),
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
