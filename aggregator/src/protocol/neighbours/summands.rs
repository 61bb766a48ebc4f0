//! What the sum of a round among neighbours is made of.

use super::member::Member;
use super::{Neighbours, lambda};
use crate::protocol::common::Core;
use crate::staging::Stored;
use crate::tally::{KeyTerm, Peer, Secret, SecretRecord, Share, Summand, sign};
use ringsum_client::internals::wire::Doc;
use ringsum_client::{Finish, Policy};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The shares beyond the threshold that are kept at hand, in case some are bad.
const SPARES: usize = 8;

/// What one client has opened of a neighbour's secret: under `strict` their pair's seed, and else a share.
struct Help {
    /// The seat of the client that opened it.
    helper: u32,
    share: Share,
}

impl Neighbours {
    /// Each `b_i` on the roster, and each `h_i` that was sent.
    pub(super) fn summands(&self, core: &Core) -> Vec<Summand> {
        let mut summands = Vec::new();
        for (member, stored) in self.sent_by_roster(Doc::Upload) {
            summands.push(Summand { stored, lambda: lambda(core, member.client) });
        }
        if self.terms.finish == Finish::Share {
            for (_, stored) in self.sent_by_roster(Doc::Finish) {
                summands.push(Summand { stored, lambda: 1 });
            }
        }
        summands
    }

    /// The keys of those on the roster without an `h_i`, and the masks that they share with those off it.
    pub(super) fn key_terms(&self) -> Vec<KeyTerm> {
        let mut key = Vec::new();
        if self.terms.finish == Finish::Key {
            for (member, stored) in self.sent_by_roster(Doc::Finish) {
                let seed = Secret::Whole(SecretRecord { stored, index: 0 });
                key.push(KeyTerm::Key { seed, tag: member.keys.tag });
            }
        }
        for doc in [Doc::Unmask, Doc::Recover] {
            for (seat, helps) in self.helps(doc) {
                let Some(member) = self.seating.get(seat) else { continue };
                if self.terms.policy == Policy::Strict {
                    for Help { helper, share } in helps {
                        key.push(KeyTerm::Mask { seed: share.record, sign: sign(helper, seat) });
                    }
                    continue;
                }
                let enough = helps.into_iter().take(usize::from(self.terms.threshold) + SPARES);
                let secret = Secret::Shares(enough.map(|help| help.share).collect());
                key.push(match doc {
                    Doc::Recover => KeyTerm::Key { seed: secret, tag: member.keys.tag },
                    _ => self.masks(seat, member, secret),
                });
            }
        }
        key
    }

    fn sent_by_roster(&self, doc: Doc) -> impl Iterator<Item = (&Member, Arc<Stored>)> {
        let roster = self.seating.members().filter(|(_, member)| member.on_roster);
        roster.filter_map(move |(_, member)| Some((member, member.sent(doc)?.clone())))
    }

    /// Every record of a document that was sent whole, by the seat that it is about.
    fn helps(&self, doc: Doc) -> BTreeMap<u32, Vec<Help>> {
        let mut helps = BTreeMap::<_, Vec<_>>::new();
        for (helper, member) in self.seating.members() {
            let Some(stored) = member.sent(doc) else { continue };
            for (index, about) in (0..).zip(self.asked(doc, helper)) {
                let x = (self.terms.graph.mirror(about.index) + 1) as u8;
                let share = Share { x, record: SecretRecord { stored: stored.clone(), index } };
                helps.entry(about.seat).or_default().push(Help { helper, share });
            }
        }
        helps
    }

    /// The masks of a member that is off the roster, from its mask secret.
    fn masks(&self, seat: u32, member: &Member, secret: Secret) -> KeyTerm {
        let roster = self.neighbours(seat).filter(|other| other.member.on_roster);
        let roster = roster.map(|other| Peer { seat: other.seat, key: other.member.keys.mask });
        let owner = Peer { seat, key: member.keys.mask };
        KeyTerm::Masks { secret, owner, roster: roster.collect() }
    }
}
