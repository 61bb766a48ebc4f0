//! The entries after the first, and those of them that every protocol has.

use super::fields::{NO_SEAT, VERSION, doc_id, emit_checked, emit_checks, kind, parse_checks};
use super::neighbours::NeighbourEvent;
use super::trustees::TrusteeEvent;
use crate::base::trustee_message::Refusal;
use crate::base::{ClientId, Phase, entry};
use crate::staging::{Damage, DocId};
use crate::status::{Abort, Loss};
use ringsum_client::internals::wire::{Doc, Malformed, Reader};

/// One change to a round.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    /// A client is out.
    Lost { client: ClientId, loss: Loss },
    /// One of the aggregator's own documents is staged, with these checksums.
    Checked { doc: Doc, checks: Vec<u32> },
    /// The model of which clients get a rounded copy is staged, with this length and these checksums.
    FullModel { len: u64, checks: Vec<u32> },
    /// A phase begins.
    Entered(Phase),
    /// The result is staged, so the round is done.
    Summed { total_weight: u64 },
    /// There will be no result.
    Aborted(Abort),
    /// One that only a round among neighbours has.
    Neighbours(NeighbourEvent),
    /// One that only a trustee round has.
    Trustees(TrusteeEvent),
}

impl From<NeighbourEvent> for Event {
    fn from(event: NeighbourEvent) -> Self {
        Self::Neighbours(event)
    }
}

impl From<TrusteeEvent> for Event {
    fn from(event: TrusteeEvent) -> Self {
        Self::Trustees(event)
    }
}

impl Event {
    /// Its entry, at this index of a journal.
    pub fn emit(&self, index: u32) -> Vec<u8> {
        let fields = match self {
            Self::Lost { client, loss } => {
                [&[kind::LOST][..], &client.to_le_bytes(), &emit_loss(*loss)].concat()
            }
            Self::Checked { doc, checks } => emit_checked(DocId::own(*doc), checks),
            Self::FullModel { len, checks } => {
                [&[kind::FULL_MODEL][..], &len.to_le_bytes(), &emit_checks(checks)].concat()
            }
            Self::Entered(phase) => vec![kind::ENTERED, *phase as u8],
            Self::Summed { total_weight } => {
                [&[kind::SUMMED][..], &total_weight.to_le_bytes()].concat()
            }
            Self::Aborted(abort) => AbortFields::of(*abort).emit(),
            Self::Neighbours(event) => event.emit(),
            Self::Trustees(event) => event.emit(),
        };
        entry::seal(VERSION, index, &[&fields])
    }

    pub fn parse(index: u32, bytes: &[u8]) -> Result<Self, Malformed> {
        let entry::Entry { kind, fields: mut r, .. } = entry::open(VERSION, index, bytes)?;
        let event = match kind {
            kind::LOST => Self::Lost { client: r.u64()?, loss: parse_loss(&mut r)? },
            kind::CHECKED => {
                let DocId { doc, seat } = doc_id(r.u8()?.into(), r.u32()?)?;
                let checks = parse_checks(&mut r)?;
                match seat {
                    None => Self::Checked { doc, checks },
                    Some(seat) => NeighbourEvent::Adopted { seat, doc, checks }.into(),
                }
            }
            kind::FULL_MODEL => Self::FullModel { len: r.u64()?, checks: parse_checks(&mut r)? },
            kind::ENTERED => Self::Entered(parse_phase(&mut r)?),
            kind::SUMMED => Self::Summed { total_weight: r.u64()? },
            kind::ABORTED => Self::Aborted(AbortFields::parse(&mut r)?.abort()?),
            kind::JOINED | kind::COMPLETED | kind::ROSTER_SHOWN => {
                NeighbourEvent::parse(kind, &mut r)?.into()
            }
            _ => TrusteeEvent::parse(kind, &mut r)?.into(),
        };
        r.end()?;
        Ok(event)
    }
}

fn parse_phase(r: &mut Reader<'_>) -> Result<Phase, Malformed> {
    Phase::ALL.get(usize::from(r.u8()?)).copied().ok_or(Malformed::Field)
}

fn refusal(code: u8) -> Result<Refusal, Malformed> {
    Refusal::of(code).err().ok_or(Malformed::Field)
}

fn emit_loss(loss: Loss) -> Vec<u8> {
    match loss {
        Loss::Deadline => vec![0, 0],
        Loss::Expelled => vec![1, 0],
        Loss::Left(reason) => vec![2, reason as u8],
        Loss::Revoked => vec![3, 0],
        Loss::Outdated => vec![4, 0],
        Loss::Damaged => vec![5, 0],
        Loss::Refused { trustee, refusal } => vec![6, refusal as u8, trustee],
    }
}

fn parse_loss(r: &mut Reader<'_>) -> Result<Loss, Malformed> {
    let [cause, reason] = *r.array()?;
    Ok(match cause {
        0 => Loss::Deadline,
        1 => Loss::Expelled,
        2 => Loss::Left(reason.into()),
        3 => Loss::Revoked,
        4 => Loss::Outdated,
        5 => Loss::Damaged,
        6 => Loss::Refused { trustee: r.u8()?, refusal: refusal(reason)? },
        _ => return Err(Malformed::Field),
    })
}

/// An abort as it is stored. A cause that counts no clients has its own use for `have` and `need`.
struct AbortFields {
    cause: u8,
    phase: Phase,
    have: u32,
    need: u32,
}

impl AbortFields {
    fn of(abort: Abort) -> Self {
        let bare = |cause| Self { cause, phase: Phase::Join, have: 0, need: 0 };
        match abort {
            Abort::Operator => bare(0),
            Abort::TooFewClients { phase, have, need } => Self { cause: 1, phase, have, need },
            Abort::TooFewNeighbours { phase, have, need } => Self { cause: 2, phase, have, need },
            Abort::Disconnected => bare(3),
            Abort::StrictLoss => bare(4),
            Abort::OutputLost => bare(5),
            Abort::Inconsistent => bare(6),
            // A release that does not know of garbage reads this as the line above.
            Abort::Garbage { budgets_spent } => {
                Self { have: 1, need: budgets_spent.into(), ..bare(6) }
            }
            Abort::StateLost => bare(7),
            Abort::Damaged(Damage(DocId { doc, seat })) => {
                Self { have: doc as u32, need: seat.unwrap_or(NO_SEAT), ..bare(8) }
            }
            Abort::Trustee { trustee, refusal } => {
                Self { have: trustee.into(), need: refusal as u32, ..bare(9) }
            }
        }
    }

    fn abort(self) -> Result<Abort, Malformed> {
        let Self { cause, phase, have, need } = self;
        let byte = |number| u8::try_from(number).map_err(|_| Malformed::Field);
        Ok(match cause {
            0 => Abort::Operator,
            1 => Abort::TooFewClients { phase, have, need },
            2 => Abort::TooFewNeighbours { phase, have, need },
            3 => Abort::Disconnected,
            4 => Abort::StrictLoss,
            5 => Abort::OutputLost,
            6 if have == 1 => Abort::Garbage { budgets_spent: need != 0 },
            6 => Abort::Inconsistent,
            7 => Abort::StateLost,
            8 => Abort::Damaged(Damage(doc_id(have, need)?)),
            9 => Abort::Trustee { trustee: byte(have)?, refusal: refusal(byte(need)?)? },
            _ => return Err(Malformed::Field),
        })
    }

    fn emit(&self) -> Vec<u8> {
        let head = [kind::ABORTED, self.cause, self.phase as u8];
        [&head[..], &self.have.to_le_bytes(), &self.need.to_le_bytes()].concat()
    }

    fn parse(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self { cause: r.u8()?, phase: parse_phase(r)?, have: r.u32()?, need: r.u32()? })
    }
}
