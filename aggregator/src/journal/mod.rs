//! The journal: every change to a round, as bytes. Replaying it restores the round.
//!
//! `docs/formats/journal.md` has the fields.

pub(crate) mod entry;
mod trustees;

pub(crate) use trustees::TrusteeEvent;

use crate::phase::Phase;
use crate::plan::Plan;
use crate::spec::{ClientId, Cohort, Deadlines, Spec, Standing, emit_map, parse_map};
use crate::staging::Damage;
use crate::status::{Abort, Loss};
use crate::trustee::{Offer, Refusal};
use ringsum_client::Announcement;
use ringsum_client::internals::announcement::{Keying, Terms};
use ringsum_client::internals::clause::Entry;
use ringsum_client::internals::wire::{Doc, Malformed, Reader};
use std::time::Duration;

/// The version that is written. Entries of version 1 are read too, and one journal may hold both.
const VERSION: u8 = 2;

/// A client's commitment to its key seed, its mask key and its sealing key.
pub(crate) type PublicKeys = [u8; 80];

/// What the first entry holds.
pub(crate) struct Opening {
    pub announcement: Announcement,
    /// The announcement's clauses, each as it travels.
    pub clauses: Vec<Vec<u8>>,
    /// Without its model, which is staged.
    pub spec: Spec,
    /// The secret from which the seats are dealt.
    pub seed: [u8; 32],
}

/// What each later entry holds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    Joined {
        client: ClientId,
        seat: u32,
        keys: PublicKeys,
    },
    Lost {
        client: ClientId,
        loss: Loss,
    },
    Completed {
        seat: u32,
        doc: Doc,
        checks: Vec<u32>,
    },
    /// The checksums of one of the aggregator's own documents, or of one that version 1 staged.
    Checked {
        name: Damage,
        checks: Vec<u32>,
    },
    Entered(Phase),
    RosterShown,
    Summed {
        total_weight: u64,
    },
    Aborted(Abort),
    Trustee(TrusteeEvent),
}

fn seal(index: u32, fields: &[&[u8]]) -> Vec<u8> {
    entry::seal(VERSION, index, fields)
}

fn phase(r: &mut Reader<'_>) -> Result<Phase, Malformed> {
    Phase::ALL.get(usize::from(r.u8()?)).copied().ok_or(Malformed::Field)
}

fn refusal(code: u8) -> Result<Refusal, Malformed> {
    Refusal::of(code).err().ok_or(Malformed::Field)
}

/// A document, and a seat or all ones.
fn name(doc: u32, seat: u32) -> Result<Damage, Malformed> {
    let doc = u8::try_from(doc).map_err(|_| Malformed::Field)?.try_into()?;
    Ok(Damage { doc, seat: (seat != u32::MAX).then_some(seat) })
}

fn emit_checks(checks: &[u32]) -> Vec<u8> {
    checks.iter().flat_map(|check| check.to_le_bytes()).collect()
}

/// The checksums that fill the rest of an entry.
fn parse_checks(r: &mut Reader<'_>) -> Result<Vec<u32>, Malformed> {
    (0..r.0.len() / 4).map(|_| r.u32()).collect()
}

impl Opening {
    pub fn emit(&self) -> Vec<u8> {
        let Spec { plan, deadlines, .. } = &self.spec;
        let mut out = [&[0][..], &self.announcement.terms().emit(), &self.seed].concat();
        for number in [plan.bits, plan.noise, self.spec.enrolled] {
            out.extend(number.to_le_bytes());
        }
        let Deadlines { join, cohort, upload, finish, recover } = deadlines;
        for time in [join, cohort, upload, finish, recover] {
            out.extend(u64::try_from(time.as_millis()).unwrap_or(u64::MAX).to_le_bytes());
        }
        out.extend(self.spec.output_client.unwrap_or(0).to_le_bytes());
        emit_map(&self.spec.public_weights, &mut out);
        emit_map(self.spec.members().unwrap_or(&Default::default()), &mut out);
        out.push(self.spec.only.is_some().into());
        if let Some(only) = &self.spec.only {
            out.extend((only.len() as u32).to_le_bytes());
            out.extend(only.iter().flat_map(|client| client.to_le_bytes()));
        }
        let offers: Vec<_> = self.spec.trustees.iter().flat_map(Offer::emit).collect();
        seal(0, &[&out, &self.clauses.concat(), &offers, &self.spec.layout])
    }

    pub fn parse(entry: &[u8]) -> Result<Self, Malformed> {
        let (version, 0, mut r) = entry::open(VERSION, 0, entry)? else {
            return Err(Malformed::Field);
        };
        let announcement = Announcement::parse(r.take(Terms::len(Reader(r.0).u8()?))?)?;
        let (terms, seed) = (*announcement.terms(), *r.array()?);
        let plan = Plan { terms, bits: r.u32()?, noise: r.u32()?, privacy: None };
        let mut spec = Spec::new(terms.round, plan, terms.shapes);
        spec.enrolled = r.u32()?;
        let Deadlines { join, cohort, upload, finish, recover } = &mut spec.deadlines;
        for time in [join, cohort, upload, finish, recover] {
            *time = Duration::from_millis(r.u64()?);
        }
        spec.output_client = terms.output.and(Some(r.u64()?));
        spec.public_weights = parse_map(&mut r)?;
        let (seats, members) = (terms.graph.seats, parse_map(&mut r)?);
        if version > 1 && r.flag()? {
            spec.only = Some((0..r.u32()?).map(|_| r.u64()).collect::<Result<_, _>>()?);
        }
        let mut clause = || {
            let [_kind, len] = *Reader(r.0).array()?;
            r.take(2 + usize::from(len)).map(Vec::from)
        };
        let clauses = (0..terms.clauses).map(|_| clause()).collect::<Result<Vec<_>, _>>()?;
        spec.clauses =
            clauses.iter().filter(|bytes| spec.parse(bytes).is_some()).cloned().collect();
        for clause in &clauses {
            match Entry::parse(&mut Reader(clause), terms.values)? {
                Entry::Trustee(keys) => {
                    let offer = Offer::parse(keys.long_term, r.take(Offer::LEN)?);
                    spec.trustees.push(offer.map_err(|_| Malformed::Field)?);
                }
                Entry::Noise(noise) => spec.plan.privacy = Some(noise),
                _ => {}
            }
        }
        spec.layout = r.rest().to_vec();
        if spec.layout.len() != terms.layout_len as usize
            || spec.trustees.len() != spec.plan.trustees()
            || members.values().any(|&seat| seat >= seats)
        {
            return Err(Malformed::Field);
        }
        spec.standing = match terms.keying {
            Keying::Fresh => Standing::No,
            Keying::Found => Standing::Found,
            Keying::Resume(id) => Standing::Resume(Cohort { id, seats, members }),
        };
        Ok(Self { announcement, clauses, spec, seed })
    }
}

impl Event {
    pub fn emit(&self, index: u32) -> Vec<u8> {
        match *self {
            Self::Joined { client, seat, keys } => {
                seal(index, &[&[1], &client.to_le_bytes(), &seat.to_le_bytes(), &keys])
            }
            Self::Lost { client, loss } => {
                let code: &[u8] = match loss {
                    Loss::Deadline => &[0, 0],
                    Loss::Expelled => &[1, 0],
                    Loss::Left(reason) => &[2, reason as u8],
                    Loss::Revoked => &[3, 0],
                    Loss::Outdated => &[4, 0],
                    Loss::Damaged => &[5, 0],
                    Loss::Refused { trustee, refusal } => &[6, refusal as u8, trustee],
                };
                seal(index, &[&[2], &client.to_le_bytes(), code])
            }
            Self::Completed { seat, doc, ref checks } => {
                seal(index, &[&[3], &seat.to_le_bytes(), &[doc as u8], &emit_checks(checks)])
            }
            Self::Checked { name: Damage { doc, seat }, ref checks } => {
                let seat = seat.unwrap_or(u32::MAX).to_le_bytes();
                seal(index, &[&[8, doc as u8], &seat, &emit_checks(checks)])
            }
            Self::Entered(phase) => seal(index, &[&[4, phase as u8]]),
            Self::Trustee(ref event) => seal(index, &[&event.emit()]),
            Self::RosterShown => seal(index, &[&[7]]),
            Self::Summed { total_weight } => seal(index, &[&[5], &total_weight.to_le_bytes()]),
            Self::Aborted(abort) => {
                let plain = |code| (code, Phase::Join, 0, 0);
                let (code, phase, have, need) = match abort {
                    Abort::Operator => plain(0),
                    Abort::TooFewClients { phase, have, need } => (1, phase, have, need),
                    Abort::TooFewNeighbours { phase, have, need } => (2, phase, have, need),
                    Abort::Disconnected => plain(3),
                    Abort::StrictLoss => plain(4),
                    Abort::OutputLost => plain(5),
                    Abort::Inconsistent => plain(6),
                    // A release that does not know of garbage reads this as the line above.
                    Abort::Garbage { budgets_spent } => (6, Phase::Join, 1, budgets_spent.into()),
                    Abort::StateLost => plain(7),
                    Abort::Trustee { trustee, refusal } => {
                        (9, Phase::Join, trustee.into(), refusal as u32)
                    }
                    Abort::Damaged(Damage { doc, seat }) => {
                        (8, Phase::Join, doc as u32, seat.unwrap_or(u32::MAX))
                    }
                };
                seal(index, &[&[6, code, phase as u8], &have.to_le_bytes(), &need.to_le_bytes()])
            }
        }
    }

    pub fn parse(index: u32, entry: &[u8]) -> Result<Self, Malformed> {
        let (_, kind, mut r) = entry::open(VERSION, index, entry)?;
        let event = match kind {
            1 => Self::Joined { client: r.u64()?, seat: r.u32()?, keys: *r.array()? },
            2 => Self::Lost {
                client: r.u64()?,
                loss: match *r.array()? {
                    [0, _] => Loss::Deadline,
                    [1, _] => Loss::Expelled,
                    [2, reason] => Loss::Left(reason.into()),
                    [3, _] => Loss::Revoked,
                    [4, _] => Loss::Outdated,
                    [5, _] => Loss::Damaged,
                    [6, code] => Loss::Refused { trustee: r.u8()?, refusal: refusal(code)? },
                    _ => return Err(Malformed::Field),
                },
            },
            3 => Self::Completed {
                seat: r.u32()?,
                doc: r.u8()?.try_into()?,
                checks: parse_checks(&mut r)?,
            },
            4 => Self::Entered(phase(&mut r)?),
            5 => Self::Summed { total_weight: r.u64()? },
            6 => Self::Aborted(match (r.u8()?, phase(&mut r)?, r.u32()?, r.u32()?) {
                (0, ..) => Abort::Operator,
                (1, phase, have, need) => Abort::TooFewClients { phase, have, need },
                (2, phase, have, need) => Abort::TooFewNeighbours { phase, have, need },
                (3, ..) => Abort::Disconnected,
                (4, ..) => Abort::StrictLoss,
                (5, ..) => Abort::OutputLost,
                (6, _, 1, spent) => Abort::Garbage { budgets_spent: spent != 0 },
                (6, ..) => Abort::Inconsistent,
                (7, ..) => Abort::StateLost,
                (8, _, doc, seat) => Abort::Damaged(name(doc, seat)?),
                (9, _, trustee @ ..256, code @ ..256) => {
                    Abort::Trustee { trustee: trustee as u8, refusal: refusal(code as u8)? }
                }
                _ => return Err(Malformed::Field),
            }),
            7 => Self::RosterShown,
            8 => Self::Checked {
                name: name(r.u8()?.into(), r.u32()?)?,
                checks: parse_checks(&mut r)?,
            },
            _ => Self::Trustee(TrusteeEvent::parse(kind, &mut r)?),
        };
        r.end().map(|()| event)
    }
}
