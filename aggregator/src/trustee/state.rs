//! What a trustee stores: a snapshot, and the entries that follow it.
//!
//! ```text
//! snapshot  key:32 count:4 (S:32 spent:8)… | 0
//!                                          | 1 seed:32 S:32…                          an open round
//!                                          | 2 context:32 round:8 count:4 S:32… answer   an answered one
//! bound     announcement clauses
//! tickets   (member:4 name:16 seed:32)…
//! ```
//!
//! Opening a round and answering it each replace everything by a new snapshot. So the roster, its
//! charges and the erasure of the keys are one write.

use super::round::{Accepted, Open};
use super::rules::Rules;
use super::{Answered, Stage, Trustee};
use crate::base::entry::{Entry, open, seal};
use crate::dp::Rho;
use ringsum_client::Malformed;
use ringsum_client::internals::keys::Context;
use ringsum_client::internals::secret::PairSeed;
use ringsum_client::internals::wire::Reader;
use zeroize::Zeroizing;

const VERSION: u8 = 1;
const SNAPSHOT: u8 = 0;
const BOUND: u8 = 1;
const TICKETS: u8 = 2;

/// What must be durable before a trustee's next reply leaves. It holds secrets.
#[derive(Default)]
#[non_exhaustive]
pub struct Journal {
    /// Whether these entries take the place of all that are stored, atomically, and leave no copy of
    /// those. Otherwise they are appended.
    pub replaces: bool,
    /// The entries. Each has a checksum and its place.
    pub entries: Vec<Zeroizing<Vec<u8>>>,
}

fn keys(r: &mut Reader<'_>, count: usize) -> Result<Vec<[u8; 32]>, Malformed> {
    let keys: &[[u8; 32]] = r.take(count.saturating_mul(32))?.as_chunks().0;
    if keys.is_sorted_by(|a, b| a < b) { Ok(keys.into()) } else { Err(Malformed::Field) }
}

impl Trustee {
    /// Takes up what a trustee with this secret stored. Any damage is an error.
    ///
    /// Rule 18: never give it an earlier copy. With the keys of a round that it has answered, it would
    /// answer again, and two answers differ by a device's mask.
    pub fn restore(
        secret: [u8; 32],
        rules: Rules,
        entries: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Self, Malformed> {
        let mut trustee = Self::blank(secret, rules);
        for entry in entries {
            let Entry { kind, fields: mut r, .. } = open(VERSION, trustee.entries, entry.as_ref())?;
            match (kind, &mut trustee.stage) {
                (SNAPSHOT, _) if trustee.entries == 0 => trustee.read_snapshot(&mut r)?,
                (BOUND, Stage::Open(open)) if open.bound.is_none() => {
                    open.bound =
                        Some(open.read(trustee.key, r.rest()).map_err(|_| Malformed::Field)?);
                }
                (TICKETS, Stage::Open(open)) => {
                    while !r.0.is_empty() {
                        let member = r.u32()? as usize;
                        if member >= open.members.len() {
                            return Err(Malformed::Field);
                        }
                        let ticket =
                            Accepted { name: *r.array()?, seed: PairSeed::new(*r.array()?) };
                        open.keep(member, ticket);
                    }
                }
                _ => return Err(Malformed::Field),
            }
            r.end()?;
            trustee.entries += 1;
        }
        if trustee.entries == 0 { Err(Malformed::Truncated) } else { Ok(trustee) }
    }

    fn read_snapshot(&mut self, r: &mut Reader<'_>) -> Result<(), Malformed> {
        if *r.array()? != self.key {
            return Err(Malformed::Field);
        }
        let spending = (0..r.u32()?).map(|_| Ok((*r.array()?, Rho(r.u64()?))));
        self.ledger = spending.collect::<Result<_, Malformed>>()?;
        self.stage = match r.u8()? {
            0 => Stage::None,
            1 => {
                let seed = Zeroizing::new(*r.array()?);
                Stage::Open(Box::new(Open::new(seed, keys(r, r.0.len() / 32)?)))
            }
            2 => {
                let context = Context(*r.array()?);
                let round = r.u64()?;
                let count = r.u32()?;
                let roster = keys(r, count as usize)?;
                Stage::Answered(Answered { context, round, roster, answer: r.rest().into() })
            }
            _ => return Err(Malformed::Field),
        };
        Ok(())
    }

    /// What has changed since the last call.
    pub fn take_journal(&mut self) -> Journal {
        std::mem::take(&mut self.journal)
    }

    fn note(&mut self, fields: &[&[u8]]) {
        self.journal.entries.push(Zeroizing::new(seal(VERSION, self.entries, fields)));
        self.entries += 1;
    }

    pub(super) fn snapshot(&mut self) {
        let mut head =
            [&[SNAPSHOT][..], &self.key, &(self.ledger.len() as u32).to_le_bytes()].concat();
        for (device, spent) in &self.ledger {
            head.extend(device.iter().chain(&spent.0.to_le_bytes()));
        }
        let entry = |stage: &[&[u8]]| seal(VERSION, 0, &[&[&head[..]], stage].concat());
        let entry = match &self.stage {
            Stage::None => entry(&[&[0]]),
            Stage::Open(open) => entry(&[&[1], &*open.seed, open.members.as_flattened()]),
            Stage::Answered(Answered { context, round, roster, answer }) => {
                let count = (roster.len() as u32).to_le_bytes();
                entry(&[
                    &[2],
                    &context.0,
                    &round.to_le_bytes(),
                    &count,
                    roster.as_flattened(),
                    answer,
                ])
            }
        };
        self.journal = Journal { replaces: true, entries: vec![entry.into()] };
        self.entries = 1;
    }

    pub(super) fn note_bound(&mut self, round: &[u8]) {
        self.note(&[&[BOUND], round]);
    }

    /// Stores the tickets of these members.
    pub(super) fn note_tickets(&mut self, members: &[usize]) {
        let Stage::Open(open) = &self.stage else { return };
        if members.is_empty() {
            return;
        }
        let mut bytes = Zeroizing::new(Vec::with_capacity(52 * members.len()));
        for &member in members {
            if let Some(Accepted { name, seed }) = &open.tickets[member] {
                bytes.extend((member as u32).to_le_bytes().iter().chain(name).chain(seed.expose()));
            }
        }
        self.note(&[&[TICKETS], &bytes]);
    }
}
