//! A journal's first entry.

use super::fields::{VERSION, kind};
use crate::base::entry;
use crate::base::trustee_message::Offer;
use crate::plan::Plan;
use crate::spec::{Cohort, Deadlines, Spec, Standing, emit_map, parse_map};
use ringsum_client::Announcement;
use ringsum_client::internals::announcement::{Keying, Terms};
use ringsum_client::internals::clause::Entry;
use ringsum_client::internals::wire::{Malformed, Reader};
use std::time::Duration;

/// All that a round starts from.
pub(crate) struct Opening {
    pub announcement: Announcement,
    /// The announcement's clauses, each as it travels.
    pub clauses: Vec<Vec<u8>>,
    /// Without its model, which is staged.
    pub spec: Spec,
    /// The secret from which the seats are dealt.
    pub seed: [u8; 32],
}

/// One clause, as it travels.
fn clause(r: &mut Reader<'_>) -> Result<Vec<u8>, Malformed> {
    let [_kind, len] = *Reader(r.0).array()?;
    r.take(2 + usize::from(len)).map(Vec::from)
}

impl Opening {
    pub fn emit(&self) -> Vec<u8> {
        let Spec { plan, deadlines, .. } = &self.spec;
        let mut out = [&[kind::OPENED][..], &self.announcement.terms().emit(), &self.seed].concat();
        for number in [plan.bits, plan.rlwe_error, self.spec.enrolled] {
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
        entry::seal(VERSION, 0, &[&out, &self.clauses.concat(), &offers, &self.spec.layout])
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let entry::Entry { version, kind: kind::OPENED, fields: mut r } =
            entry::open(VERSION, 0, bytes)?
        else {
            return Err(Malformed::Field);
        };
        let mut announcement = Announcement::parse(r.take(Terms::len(Reader(r.0).u8()?))?)?;
        let terms = *announcement.terms();
        let seed = *r.array()?;
        let plan = Plan { terms, bits: r.u32()?, rlwe_error: r.u32()?, dp_noise: None };
        let mut spec = Spec::new(terms.round, plan, terms.shapes);
        spec.enrolled = r.u32()?;
        let Deadlines { join, cohort, upload, finish, recover } = &mut spec.deadlines;
        for time in [join, cohort, upload, finish, recover] {
            *time = Duration::from_millis(r.u64()?);
        }
        spec.output_client = terms.output.and(Some(r.u64()?));
        spec.public_weights = parse_map(&mut r)?;
        let members = parse_map(&mut r)?;
        if version > 1 && r.flag()? {
            spec.only = Some((0..r.u32()?).map(|_| r.u64()).collect::<Result<_, _>>()?);
        }
        let clauses = (0..terms.clauses).map(|_| clause(&mut r)).collect::<Result<Vec<_>, _>>()?;
        for clause in &clauses {
            match Entry::parse(&mut Reader(clause), terms.values)? {
                Entry::App(_) => spec.clauses.push(clause.clone()),
                Entry::Trustee(keys) => {
                    let offer = Offer::parse(keys.long_term, r.take(Offer::LEN)?);
                    spec.trustees.push(offer.map_err(|_| Malformed::Field)?);
                }
                Entry::Noise(noise) => spec.plan.dp_noise = Some(noise),
                Entry::Compression(compression) => {
                    announcement.compress(&compression)?;
                    spec.plan.terms.compression = Some(compression);
                }
                _ => {}
            }
        }
        spec.layout = r.rest().to_vec();
        let seats = terms.graph.seats;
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
