//! What the operator is told of a round beyond the facts: its dangers, and the ways out.

use ringsum_aggregator::{Abort, ClientId, Loss, Phase, Plan, Policy, Status};
use ringsum_client::Announcement;

use crate::spelling::with_flags;

/// Looks up a client's name.
pub type NameOf<'a> = &'a dyn Fn(ClientId) -> String;

/// The most names in one message.
const NAMED: usize = 10;

/// A graph is weak unless it withstands these thousandths of its seats: half the default.
const LEAST_CORRUPT: u16 = 50;

const TRAIN_AGAIN: &str = "Its sum may have been open to the server, so have the clients train \
    again: a second sum of the same updates, less one, gives that one away";

/// Why a round was aborted, with whose absence caused it and the option that would have helped.
pub fn abort(
    round: &Announcement,
    status: &Status,
    absent: &[ClientId],
    name_of: NameOf,
) -> Option<String> {
    let mut text = with_flags(&status.abort?);
    if status.train_again {
        text += &format!(". {TRAIN_AGAIN}");
    }
    let (Abort::TooFewClients { .. } | Abort::TooFewNeighbours { .. } | Abort::Disconnected) =
        status.abort?
    else {
        return Some(text);
    };
    if round.terms().policy == Policy::Trustee {
        if !absent.is_empty() {
            let (count, names) = (absent.len(), some_names(absent, name_of));
            text += &format!(". {count} never uploaded ({names}): --upload-deadline allows longer");
        }
        return Some(text);
    }
    let came = status.clients.iter().filter(|c| c.lost.is_none() || c.phase > Phase::Join).count();
    if !absent.is_empty() && came < round.terms().graph.seats as usize {
        let names = some_names(absent, name_of);
        text += &format!(
            ". {} never answered ({names}), and empty seats count as lost: ",
            absent.len()
        );
        if came >= round.terms().min_roster as usize {
            text += &format!("plan for those online with --sample {came} or --clients {came}, ");
            text += "raise --lost, or ";
        }
        text += "wait longer with --join-deadline";
    }
    for phase in [Phase::Cohort, Phase::Upload, Phase::Finish, Phase::Recover] {
        let late =
            status.clients.iter().filter(|c| c.phase == phase && c.lost == Some(Loss::Deadline));
        let late: Vec<_> = late.map(|status| status.client).collect();
        if !late.is_empty() {
            let (count, names) = (late.len(), some_names(&late, name_of));
            text += &format!(". {count} came too late ({names}): --{phase}-deadline allows longer");
        }
    }
    Some(text)
}

/// What makes a round less private than it looks, if `invited` clients may join it, and it may follow
/// an aborted round whose sum was open.
pub fn privacy(
    plan: &Plan,
    invited: usize,
    follows_abort: Option<u64>,
) -> impl Iterator<Item = String> + use<> {
    let seats = plan.clients();
    let race = ((seats as usize) < invited).then(|| {
        format!(
            "{invited} clients may take {seats} seats, and the first to arrive get them, so a \
             prompt few that collude can outnumber the others; --sample {seats} draws them at random"
        )
    });
    let repeat = follows_abort.map(|last| format!("round {last} was aborted. {TRAIN_AGAIN}"));
    race.into_iter().chain(weak_graph(plan)).chain(repeat)
}

/// The warning for a weak graph, if this plan has one.
pub fn weak_graph(plan: &Plan) -> Option<String> {
    (!plan.withstands(LEAST_CORRUPT)).then(|| {
        format!(
            "this round is weak: the server and {} of a client's {} neighbours can read its update, \
             and one corrupt client in twenty may be enough for that; raise --corrupt",
            plan.colluders(),
            plan.neighbours()
        )
    })
}

/// The first few of these clients' names, and how many more there are.
pub fn some_names(clients: &[ClientId], name_of: NameOf) -> String {
    let names: Vec<_> = clients.iter().take(NAMED).map(|&id| name_of(id)).collect();
    match clients.len() - names.len() {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}
