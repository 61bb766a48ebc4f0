//! What a round's sum is made of.

use super::{Member, Round};
use crate::staging;
use crate::tally::{Message, Source, Tally, Term, sign};
use ringsum_client::internals::wire::Doc;
use ringsum_client::{Finish, Policy};
use std::collections::BTreeMap;

/// Every record of a document that was sent whole, by the seat that it is about: with the helper's
/// seat, the `x` of its share, and the record's offset.
fn answers(round: &Round, doc: Doc) -> BTreeMap<u32, Vec<(u32, u8, u64)>> {
    let (terms, mut answers) = (round.terms(), BTreeMap::<_, Vec<_>>::new());
    for (helper, _) in round.members().filter(|(_, member)| member.has_sent(doc)) {
        for (record, (index, about, _)) in (0..).zip(round.asked(doc, helper)) {
            let (x, place) =
                (terms.graph.mirror(index) + 1, staging::place(terms, doc, helper, record));
            answers.entry(about).or_default().push((helper, x as u8, place.1));
        }
    }
    answers
}

pub(super) fn tally(round: &Round) -> Tally {
    let terms = round.terms();
    let roster = || round.members().filter(|(_, member)| member.on_roster);
    let ciphertext = |(seat, member): (u32, &Member)| Message {
        doc: Doc::Upload,
        seat,
        lambda: round.lambda(member.client),
    };
    let (mut messages, mut key) = (Vec::from_iter(roster().map(ciphertext)), Vec::new());
    for (seat, member) in roster().filter(|(_, member)| member.has_sent(Doc::Finish)) {
        let seed = Source::Whole(staging::place(terms, Doc::Finish, seat, 0).1);
        if terms.finish == Finish::Key {
            key.push(Term::Key { seed, tag: member.tag() });
        } else {
            messages.push(Message { doc: Doc::Finish, seat, lambda: 1 });
        }
    }
    for doc in [Doc::Unmask, Doc::Recover] {
        for (seat, answers) in answers(round, doc) {
            let Some(member) = round.member(seat) else { continue };
            let enough = answers.iter().take(terms.threshold.into());
            let secret = Source::Shares(enough.map(|&(_, x, offset)| (x, offset)).collect());
            match (doc, terms.policy) {
                (Doc::Recover, _) => key.push(Term::Key { seed: secret, tag: member.tag() }),
                (_, Policy::Strict) => key.extend(answers.iter().map(|&(helper, _, offset)| {
                    Term::Mask { seed: Source::Whole(offset), sign: sign(helper, seat) }
                })),
                _ => key.push(masks(round, seat, member, secret)),
            }
        }
    }

    Tally { announcement: round.announcement().clone(), messages, key }
}

fn masks(round: &Round, seat: u32, member: &Member, secret: Source) -> Term {
    let roster = round.neighbours(seat).filter(|(.., other)| other.on_roster);
    let roster = roster.map(|(_, seat, other)| (seat, other.mask_key())).collect();
    Term::Masks { secret, seat, key: member.mask_key(), roster }
}
