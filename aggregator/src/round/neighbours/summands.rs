//! What the sum of a round among neighbours is made of.

use crate::round::{Member, Round};
use crate::tally::{Message, Place, Secret, Tally, Term, sign};
use ringsum_client::internals::wire::Doc;
use ringsum_client::{Finish, Policy};
use std::collections::BTreeMap;

/// The shares beyond the threshold that are kept at hand, in case some are bad.
const SPARES: usize = 8;

/// A helper's seat, the `x` of its share, and where its answer is.
type Help = (u32, u8, Place);

impl Round {
    /// Every record of a document that was sent whole, by the seat that it is about.
    fn answers(&self, doc: Doc) -> BTreeMap<u32, Vec<Help>> {
        let mut answers = BTreeMap::<_, Vec<_>>::new();
        for (helper, member) in self.members() {
            let Some(stored) = member.sent(doc) else { continue };
            for (record, (index, about, _)) in (0..).zip(self.asked(doc, helper)) {
                let x = self.terms().graph.mirror(index) + 1;
                answers.entry(about).or_default().push((helper, x as u8, (stored.clone(), record)));
            }
        }
        answers
    }

    pub(in crate::round) fn summands_among_neighbours(&self) -> Tally {
        let (terms, mut messages, mut key) = (self.terms(), Vec::new(), Vec::new());
        let sent = |doc| {
            let roster = self.members().filter(|(_, member)| member.on_roster);
            roster.filter_map(move |(_, member)| Some((member, member.sent(doc)?.clone())))
        };
        for (member, stored) in sent(Doc::Upload) {
            messages.push(Message { stored, lambda: self.lambda(member.client) });
        }
        for (member, stored) in sent(Doc::Finish) {
            if terms.finish == Finish::Key {
                key.push(Term::Key { seed: Secret::Whole((stored, 0)), tag: member.tag() });
            } else {
                messages.push(Message { stored, lambda: 1 });
            }
        }
        for doc in [Doc::Unmask, Doc::Recover] {
            for (seat, answers) in self.answers(doc) {
                let Some(member) = self.member(seat) else { continue };
                if terms.policy == Policy::Strict {
                    let mask = |(helper, _, seed)| Term::Mask { seed, sign: sign(helper, seat) };
                    key.extend(answers.into_iter().map(mask));
                    continue;
                }
                let enough = answers.into_iter().take(usize::from(terms.threshold) + SPARES);
                let secret = Secret::Shares(enough.map(|(_, x, place)| (x, place)).collect());
                key.push(match doc {
                    Doc::Recover => Term::Key { seed: secret, tag: member.tag() },
                    _ => self.masks(seat, member, secret),
                });
            }
        }
        Tally { announcement: self.announcement.clone(), messages, key }
    }

    fn masks(&self, seat: u32, member: &Member, secret: Secret) -> Term {
        let roster = self.neighbours(seat).filter(|(.., other)| other.on_roster);
        let roster = roster.map(|(_, seat, other)| (seat, other.mask_key())).collect();
        Term::Masks { secret, seat, key: member.mask_key(), roster }
    }
}
