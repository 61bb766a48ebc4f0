//! Who is online, who is invited and who stays away.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use ringsum::client::{HostClient, HostOptions};
use ringsum::server::{Config, RoundRequest, Server};
use ringsum_aggregator::Phase;
use ringsum_client::internals::wire::{Ask, Reply, Request, Say};
use ringsum_client::{Ending, Outcome, Reason, channel};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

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
        peers.iter_mut().for_each(|peer| peer.send(&served, usize::MAX));
        eventually("the deadline", || served.status().phase.is_over().then_some(()));
        peers.iter_mut().for_each(|peer| peer.send(&served, usize::MAX));
        Some(served.status()).filter(|status| status.active == 3)
    });
    let abort = status.abort.unwrap();
    assert!(abort.contains("4 never answered (c-3, c-4, c-5, c-6)"), "{abort}");
    assert!(["--sample 3", "--lost", "--join-deadline"].iter().all(|flag| abort.contains(flag)));
    eventually("the count", || (served.metric("absent_clients_total") >= 4.0).then_some(()));
    assert!(served.metric("round_phase_seconds{phase=\"join\"}") > 0.0);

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
    let request = RoundRequest { number: Some(3), ..Counts::request() };
    assert!(served.remote().open(&request, &[]).unwrap().warnings.is_empty());
    complete(&served, &mut peers);
    assert_eq!(sums(&served, 3), Counts::sum(0..3));
}

#[test]
fn a_round_for_named_clients_is_closed_to_the_others() {
    let served = Served::new(6);
    for (options, says) in [
        ("--only c-0,c-1,nobody", "nobody is not enrolled"),
        ("--only c-0,c-1,c-1", "at least 3 clients, not 2"),
        ("--only c-0,c-1,c-2 --output-client c-3", "must be one of the clients"),
        ("--only c-0,c-1,c-2 --public-weights c-0=1", "goes with neither"),
        ("--sample 3", "needs that many clients online, and 0 are"),
        ("--sample 3 --clients 3", "cannot be used with"),
    ] {
        served.refuse(&format!("round open --values 5 {options}"), says);
    }
    let mut peers = Peer::all(&served, 6);
    let only = Some(["c-1", "c-2", "c-3", "c-5"].map(String::from).into());
    let opened = served.remote().open(&RoundRequest { only, ..Counts::request() }, &[]).unwrap();
    assert_eq!((opened.seats, opened.colluders, opened.absent.len()), (4, 2, 4));
    assert!(opened.warnings.is_empty());
    complete(&served, &mut peers);
    assert_eq!(peers[4].outcome, Some(Outcome::Ended(Ending::NotInvited)));
    assert_eq!(sums(&served, 1), Counts::sum([1, 2, 3, 5]));
    assert!(served.status().absent.is_empty());

    let (stdout, stderr) = served.run("round open --values 5 --clients 4");
    assert!(stderr.contains("6 clients may take 4 seats") && stderr.contains("--sample 4"));
    assert!(stdout.contains("it takes 2 clients, colluding"));
}

/// Listens on loopback, and passes everything on to `server` and back 40 ms late.
async fn distant(server: SocketAddr) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let Ok(server) = TcpStream::connect(server).await else { return };
            let (near, far) = (server.into_split(), client.into_split());
            for (mut from, mut to) in [(near.0, far.1), (far.0, near.1)] {
                tokio::spawn(async move {
                    let mut bytes = [0; 4096];
                    while let Ok(len @ 1..) = from.read(&mut bytes).await {
                        tokio::time::sleep(Duration::from_millis(40)).await;
                        let _ = to.write_all(&bytes[..len]).await;
                    }
                });
            }
        }
    });
    address
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sample_gives_distant_clients_their_share_of_the_seats() {
    let state = tempfile::tempdir().unwrap();
    let server = Server::start(Config::loopback(&state)).await.unwrap();
    let (admin, far) = (server.admin(), distant(server.address()).await);
    let names: Vec<_> = (0..44).map(|client| client.to_string()).collect();
    // The odd ones are far away, and the last four are never online.
    for (client, credential) in admin.issue(&names).await.unwrap().into_iter().enumerate().take(40)
    {
        let address = if client % 2 == 1 { far } else { server.address() };
        let host =
            HostClient::in_memory(address, credential, Counts::new(client), HostOptions::default());
        let mut host = host.unwrap();
        tokio::spawn(async move { while host.round().await.is_ok() {} });
    }
    while admin.online().unwrap().len() < 40 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let mut seats = [0; 2];
    for _ in 0..12 {
        let request = RoundRequest { sample: Some(10), ..Counts::request() };
        let round = admin.open(request, Vec::new()).await.unwrap().round;
        while admin.summary(round).await.unwrap().phase == Phase::Join {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let _ = admin.abort(round).await;
        let status = admin.status(round).await.unwrap();
        assert!(status.clients.len() == 10 && status.absent.is_empty());
        status.clients.iter().for_each(|c| seats[c.name.parse::<usize>().unwrap() % 2] += 1);
    }
    // A fair draw gives each half 60, with a deviation of 4.8.
    eprintln!("near and far: {seats:?}");
    assert!(seats.iter().all(|seats| (30..=90).contains(seats)), "{seats:?}");
    server.stop().await;
}

#[test]
fn a_sleeper_stays_online_and_the_next_round_waits_for_it() {
    let served = Served::with(3, "true", "--sleep 0.75");
    let when = |client| {
        let mut frame = [0; 32];
        let len = Request { round: 0, frame: 256, ask: Ask::When }.emit(&mut frame);
        let reply =
            Line::open(&served, &served.credential(client)).unwrap().exchange(&frame[..len]);
        match Reply::parse(&reply.unwrap()).unwrap().say {
            Say::Later { ms } => ms,
            other => panic!("{other:?}"),
        }
    };
    assert_eq!([0, 1, 2].map(when), [750; 3]);
    served.await_metric("ringsum_connections 0");
    assert_eq!(served.run("enroll --online").0, "c-0\nc-1\nc-2\n");
    let request = RoundRequest { sample: Some(3), ..RoundRequest::new(Counts::request().layout) };
    eventually("a round to open while one sleeps", || {
        when(0);
        let seconds = served.remote().open(&request, &[]).unwrap().seconds_left.unwrap();
        (seconds > 60.0).then_some(()).or_else(|| served.remote().abort(None).ok().and(None))
    });
    // One that owes the round something must not sleep at all.
    answer(&served, &mut Peer::all(&served, 3));
    assert_eq!(when(1), 0);
}

#[test]
fn a_revoked_update_counts_only_if_the_roster_was_fixed() {
    let mut served = Served::new(17);
    let mut peers = Peer::all(&served, 17);
    served.remote().open(&Counts::request(), &[]).unwrap();
    reach(&served, &mut peers, Phase::Upload);
    answer(&served, &mut peers[..3]);
    served.run("revoke c-0");
    served.process.kill();
    served.run("revoke c-1");
    served.restart();
    answer(&served, &mut peers[3..15]);
    answer(&served, &mut peers[16..]);
    // The round waits only for the first of these, and must not go on with the second.
    served.run("revoke c-15 c-16");
    served.run("revoke c-2");
    complete(&served, &mut peers[3..15]);
    assert_eq!(sums(&served, 1), Counts::sum(2..15));
    let status = served.run("round status").0;
    for line in [
        "c-0   lost in upload: it was revoked\n",
        "c-1   lost in upload: it was revoked\n",
        "c-2   lost in finish, after its upload: it was revoked; its update counts\n",
    ] {
        assert!(status.contains(line), "{status}");
    }
}

#[test]
fn an_abort_after_the_roster_says_to_train_again_until_a_round_is_done() {
    let mut served = Served::new(3);
    let mut peers = Peer::all(&served, 3);
    let open = |served: &Served| served.remote().open(&Counts::request(), &[]).unwrap().warnings;
    open(&served);
    reach(&served, &mut peers, Phase::Upload);
    assert!(!served.run("round abort").0.contains("train again"));
    complete(&served, &mut peers);
    assert!(open(&served).is_empty());
    reach(&served, &mut peers, Phase::Finish);
    assert!(served.run("round abort").0.contains("train again") && served.status().train_again);
    complete(&served, &mut peers);
    served.restart();
    let (_, stderr) = served.run("round open --values 5");
    assert!(stderr.contains("warning: round 2 was aborted") && stderr.contains("train again"));
    served.run("round abort");
    assert!(open(&served)[0].contains("round 2 was aborted"));
    complete(&served, &mut peers);
    assert!(open(&served).is_empty());
}

#[test]
fn a_thin_graph_is_opened_with_a_warning_that_stays() {
    let served = Served::new(100);
    let (stdout, stderr) = served.run("round open --values 5 --corrupt 0 --lost 0");
    assert!(stderr.contains("warning: ") && stderr.contains("--corrupt"), "{stderr}");
    assert!(stdout.contains("it takes 2 clients, colluding"));
    assert!(served.run("round abort").1.contains("--corrupt"));
    assert_eq!(served.run("round open --values 5").1, "");
}

#[test]
fn a_client_of_the_first_release_is_said_to_have_declined_for_its_age() {
    let served = Served::new(4);
    served.run("round open --values 5 --config epochs=2");
    // This is all that such a client says to an announcement of version 2.
    let (mut frame, ask) = ([0; 32], Ask::Leave(Reason::BadAnnouncement));
    let len = Request { round: 1, frame: 256, ask }.emit(&mut frame);
    Line::open(&served, &served.credential(0)).unwrap().exchange(&frame[..len]).unwrap();
    assert!(
        served
            .run("round status")
            .0
            .contains("c-0  lost in join: it declined: the round needs wire version 2")
    );
}
