//! Who is online, who is invited and who stays away.

use std::fs;

use ringsum_aggregator::Phase;
use ringsum_client::{Ending, Outcome, channel};
use serde_json::json;

use super::peer::{Counts, Line, Peer, answer, complete, poll, reach, sums};
use super::served::{Served, eventually};
use super::stored::copy;

#[test]
fn the_absent_are_named_and_so_is_the_way_to_do_without_them() {
    let mut served = Served::new(8);
    served.run("revoke c-7");
    let mut request = Counts::request();
    request.deadlines.join = Some(5.0);
    let mut peers = Peer::all(&served, 3);
    // On a machine that is too slow for the deadline, fewer join; so try again.
    let status = eventually("three to join in time", || {
        served.remote().open(&request, &[]).unwrap();
        complete(&served, &mut peers);
        Some(served.status()).filter(|status| status.active == 3)
    });
    let abort = status.abort.unwrap();
    assert!(abort.contains("4 never answered (c-3, c-4, c-5, c-6)"), "{abort}");
    assert!(["--clients 3", "--lost", "--join-deadline"].iter().all(|flag| abort.contains(flag)));
    assert!(served.metric("absent_clients_total") >= 4.0);
    assert!(served.metric("round_phase_seconds{phase=\"join\"}") >= 4.0);

    served.run("enroll late");
    served.restart();
    assert_eq!(served.json("round status")["absent"], json!(["c-3", "c-4", "c-5", "c-6"]));
    assert!(served.run("round status").0.ends_with("  absent: c-3, c-4, c-5, c-6\n"));
    let summary = served.remote().status(None, false).unwrap();
    assert!(summary.absent.is_empty() && summary.unheard == 4);
}

#[test]
fn who_is_online_is_listed_and_losses_are_counted_by_phase() {
    let served = Served::new(6);
    let mut lines = [4, 1].map(|client| Line::open(&served, &served.credential(client)).unwrap());
    assert_eq!(served.run("enroll --online").0, "");
    lines.iter_mut().for_each(|line| drop(line.exchange(&poll()).unwrap()));
    assert_eq!(served.run("enroll --list --online").0, "c-1\nc-4\n");
    assert_eq!(served.metric("online_clients"), 2.0);
    drop(lines);
    served.await_metric("ringsum_online_clients 0");

    let mut peers = Peer::all(&served, 6);
    served.remote().open(&Counts::request(), &[]).unwrap();
    reach(&served, &mut peers, Phase::Upload);
    served.run("round expel c-5");
    complete(&served, &mut peers[..5]);
    served.await_metric("ringsum_lost_clients_total{phase=\"upload\"} 1");
    assert_eq!(served.metric("lost_clients_total{phase=\"join\"}"), 0.0);
    for phase in ["join", "cohort", "upload", "finish"] {
        let time = |name| served.metric(&format!("{name}{{phase=\"{phase}\"}}"));
        assert!(time("round_phase_seconds") > 0.0);
        assert_eq!(time("round_phase_seconds"), time("phase_seconds_total"));
    }
    assert_eq!(served.metric("phase_seconds_total{phase=\"recover\"}"), 0.0);
}

#[test]
fn one_result_can_be_deleted_and_its_status_stays() {
    let mut served = Served::new(3);
    let mut peers = Peer::all(&served, 3);
    served.remote().open(&Counts::request(), &[]).unwrap();
    complete(&served, &mut peers);
    served.remote().open(&Counts::request(), &[]).unwrap();
    answer(&served, &mut peers);
    served.refuse("round delete 2", "still running");
    served.refuse("round delete 3", "there is no round 3");
    reach(&served, &mut peers, Phase::Sum);
    served.run("round status --wait");
    assert!(served.run("round delete 2").0.contains("since deleted"));
    complete(&served, &mut peers);
    assert_eq!(peers[0].outcome, Some(Outcome::Ended(Ending::UnknownRound)));
    for _ in 0..2 {
        assert!(!served.path("ringsum-state/rounds/2.result").exists());
        served.refuse("round result 2 --out out.npy", "the result of round 2 was deleted");
        assert!(served.status().deleted && served.status().roster.len() == 3);
        assert_eq!(sums(&served, 1), Counts::sum(0..3));
        served.restart();
    }
    assert_eq!(served.remote().open(&Counts::request(), &[]).unwrap().round, 3);
}

#[test]
fn a_credential_on_two_hosts_is_named_and_one_of_them_keeps_its_place() {
    let served = Served::new(3);
    let open = || Line::open(&served, &served.credential(0));
    // A client that only connects anew, however often, is no clone.
    let mut lines: Vec<_> = (0..5).map(|_| open().unwrap()).collect();
    lines.iter_mut().for_each(|line| drop(line.exchange(&poll()).unwrap()));
    served.remote().open(&Counts::request(), &[]).unwrap();
    assert!(served.status().warnings.is_empty());

    let mut holder = eventually("two holders to be seen", || {
        let [mut first, mut second] = [open().unwrap(), open().unwrap()];
        first.exchange(&poll()).and_then(|_| second.exchange(&poll())).unwrap();
        while first.exchange(&poll()).is_ok() {}
        (!served.status().warnings.is_empty()).then_some(second)
    });
    assert!(served.run("round status").1.contains("in use on two hosts"));
    assert!(served.status().warnings[0].contains("(c-0)"));
    served.process.await_log("one credential is in use on two hosts");
    holder.exchange(&poll()).unwrap();
    assert_eq!(open().err(), Some(channel::Error::Refused(3)));
    holder.exchange(&poll()).unwrap();
    drop(holder);
    served.await_metric("ringsum_connections 0");
    open().unwrap().exchange(&poll()).unwrap();
}

#[test]
fn after_a_restore_the_operator_is_told_which_number_to_pass() {
    let mut served = Served::new(3);
    let (state, backup) = (served.path("ringsum-state"), served.path("backup"));
    served.stop();
    copy(&state, &backup);
    served.restart();
    let mut peers = Peer::all(&served, 3);
    for _ in 0..2 {
        served.remote().open(&Counts::request(), &[]).unwrap();
        complete(&served, &mut peers);
    }
    served.stop();
    fs::remove_dir_all(&state).unwrap();
    copy(&backup, &state);
    served.restart();
    peers[0].send(&served, 1);
    assert!(served.run("round open --values 5").1.contains("open the next round with --number 3"));
    served.run("round abort");
    let request = ringsum::server::RoundRequest { number: Some(3), ..Counts::request() };
    assert!(served.remote().open(&request, &[]).unwrap().warnings.is_empty());
    complete(&served, &mut peers);
    assert_eq!(sums(&served, 3), Counts::sum(0..3));
}
