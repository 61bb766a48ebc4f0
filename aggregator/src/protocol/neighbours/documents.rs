//! The bytes that a client is sent: the records that it fetches, and the inputs of its tasks.

use super::member::Member;
use super::{Neighbours, lambda};
use crate::base::ClientId;
use crate::error::Error;
use crate::protocol::common::Core;
use crate::staging::{self, Staging};
use crate::tally::append_rest;
use ringsum_client::Policy;
use ringsum_client::internals::announcement::Keying;
use ringsum_client::internals::graph;
use ringsum_client::internals::keys::{SEALED_KEY, SEALED_SHARES};
use ringsum_client::internals::wire::{Batch, Doc, Malformed};

/// A member's sealing key, or zeros for an empty seat.
fn seal_key(member: Option<&Member>) -> [u8; 32] {
    member.map_or([0; 32], |member| member.keys.seal)
}

impl Neighbours {
    /// Appends a public key as it travels: not at all, within a standing cohort.
    fn append_key(&self, key: [u8; 32], out: &mut Vec<u8>) {
        if !matches!(self.terms.keying, Keying::Resume(_)) {
            out.extend(key);
        }
    }

    /// Appends the records that a member fetches.
    pub(super) fn append_records(
        &self,
        core: &Core,
        client: ClientId,
        Batch { doc, at, count, .. }: Batch<'_>,
        staging: &dyn Staging,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let terms = &self.terms;
        let (seat, member) = self.seating.find(client).ok_or(Malformed::Field)?;
        let from_output =
            |doc| self.output().and_then(|output| output.sent(doc)).ok_or(Malformed::Field);
        match doc {
            Doc::Place => {
                out.extend(member.keys.tag);
                out.extend(seat.to_le_bytes());
                out.extend(lambda(core, client).to_le_bytes());
            }
            Doc::Frozen => {
                for index in (at as u16..).take(count.into()) {
                    let neighbour = self.seating.get(terms.graph.neighbour(seat, index));
                    let frozen = neighbour.filter(|member| member.frozen);
                    out.push(frozen.is_some().into());
                    self.append_key(frozen.map_or([0; 32], |member| member.keys.mask), out);
                }
            }
            Doc::Roster => {
                let mut listed = graph::Neighbours::NONE;
                for neighbour in self.neighbours(seat).filter(|other| other.member.on_roster) {
                    listed.insert(neighbour.index);
                }
                let has_output = terms.output.is_some();
                out.extend((self.recipients.len() as u32 + u32::from(has_output)).to_le_bytes());
                out.push(has_output.into());
                out.extend(listed.bitmap(terms.graph.degree));
            }
            Doc::ResultKey => {
                self.append_key(seal_key(self.output()), out);
                let rank = self.recipients.partition_point(|&other| other < seat);
                let start = (rank * SEALED_KEY) as u64;
                from_output(Doc::Wrap)?.append(staging, start, SEALED_KEY, out)?;
            }
            // The result, as the output client sealed it.
            _ => {
                let len = terms.record(doc).len;
                let start = u64::from(at) * len as u64;
                from_output(Doc::Seal)?.append(staging, start, usize::from(count) * len, out)?;
            }
        }
        Ok(())
    }

    /// Appends the inputs of a task.
    pub(super) fn append_inputs(
        &self,
        core: &Core,
        seat: u32,
        Batch { doc, at, count, .. }: Batch<'_>,
        staging: &dyn Staging,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let terms = &self.terms;
        let count = usize::from(count);
        match doc {
            Doc::Shares => {
                for index in (at as u16..).take(count) {
                    let joined = self.seating.get(terms.graph.neighbour(seat, index));
                    out.push(joined.is_some().into());
                    out.extend(seal_key(joined));
                }
            }
            Doc::Unmask | Doc::Recover => {
                for other in self.asked(doc, seat).skip(at as usize).take(count) {
                    out.extend(other.index.to_le_bytes());
                    if terms.policy == Policy::Strict {
                        self.append_key(other.member.keys.mask, out);
                    } else {
                        out.extend(other.member.keys.seal);
                        let ours = terms.graph.mirror(other.index).into();
                        // A sealed share has a tag of its own. Its holder tests that, so that damage
                        // costs one share and not all of this client's.
                        let mut sealed = [0; SEALED_SHARES];
                        staging::locate(terms, Doc::Shares, other.seat, ours)
                            .read(staging, &mut sealed)?;
                        out.extend(sealed);
                    }
                }
            }
            Doc::Wrap => {
                for &other in &self.recipients[at as usize..][..count] {
                    out.extend(other.to_le_bytes());
                    self.append_key(seal_key(self.seating.get(other)), out);
                }
            }
            Doc::Seal => append_rest(terms, &core.own(doc), at..at + count as u32, staging, out)?,
            _ => {}
        }
        Ok(())
    }
}
