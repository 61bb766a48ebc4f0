//! What the operator is told of a round beyond the facts: its dangers, and the ways out.

use ringsum_aggregator::{Abort, ClientId, Loss, Phase, Plan, Policy, Status};
use ringsum_client::Announcement;

use super::{Hub, store::Record, weakness};

/// The most names in one message.
const NAMED: usize = 10;

const TRAIN_AGAIN: &str = "Its sum may have been open to the server, so have the clients train \
    again: a second sum of the same updates, less one, gives that one away";

/// Why a round was aborted, with whose absence caused it and the option that would have helped.
pub(super) fn abort(
    hub: &Hub,
    round: &Announcement,
    status: &Status,
    absent: &[ClientId],
) -> Option<String> {
    let mut text = status.abort?.to_string();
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
            let (count, names) = (absent.len(), some_names(hub, absent));
            text += &format!(". {count} never uploaded ({names}): --upload-deadline allows longer");
        }
        return Some(text);
    }
    let came = status.clients.iter().filter(|c| c.lost.is_none() || c.phase > Phase::Join).count();
    if !absent.is_empty() && came < round.terms().graph.seats as usize {
        let names = some_names(hub, absent);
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
            let (count, names) = (late.len(), some_names(hub, &late));
            text += &format!(". {count} came too late ({names}): --{phase}-deadline allows longer");
        }
    }
    Some(text)
}

/// What makes a round less private than it looks.
pub(super) fn privacy(record: &Record, plan: &Plan) -> impl Iterator<Item = String> + use<> {
    let (seats, invited) = (plan.clients(), record.invited);
    let race = ((seats as usize) < invited).then(|| {
        format!(
            "{invited} clients may take {seats} seats, and the first to arrive get them, so a \
             prompt few that collude can outnumber the others; --sample {seats} draws them at random"
        )
    });
    let repeat =
        record.follows_abort.map(|last| format!("round {last} was aborted. {TRAIN_AGAIN}"));
    race.into_iter().chain(weakness::warning(plan)).chain(repeat)
}

/// What to do if a round needs more clients at once than can connect. A trustee round needs none.
pub(super) fn crowding(hub: &Hub, plan: &Plan) -> Option<String> {
    hub.gate.crowding(plan.clients() as usize).filter(|_| plan.trustees() == 0)
}

/// What stands in the way of the newest round's clients.
pub(super) fn fleet(hub: &Hub, number: u64) -> impl Iterator<Item = String> {
    let cloned: Vec<_> = hub.gate.cloned().into_iter().collect();
    let cloned = (!cloned.is_empty()).then(|| {
        format!(
            "a credential is in use on two hosts, and only one of them can take part ({}); \
             `ringsum enroll` issues one for each",
            some_names(hub, &cloned)
        )
    });
    let ahead = hub.furthest_client().filter(|&(seen, _)| seen >= number).map(|(seen, client)| {
        format!(
            "{} has seen round {seen}, and joins only later ones; if the state directory was \
             restored, open the next round with --number {}",
            hub.registry.name(client),
            seen + 1
        )
    });
    cloned.into_iter().chain(ahead)
}

fn some_names(hub: &Hub, clients: &[ClientId]) -> String {
    let names: Vec<_> = clients.iter().take(NAMED).map(|&id| hub.registry.name(id)).collect();
    match clients.len() - names.len() {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}
