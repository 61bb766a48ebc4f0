//! SIGKILL and a full disk: nothing acknowledged is lost, or counted twice.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::{fs, thread};

use ringsum::options::Finish;
use ringsum::server::RoundStatus;
use ringsum_aggregator::Phase;
use ringsum_client::Outcome;

use super::peer::{Counts, Peer, answer, complete, reach, sums};
use super::served::{Process, Served, eventually};

/// Kills the server in `phase`, and checks that the next one knows all that it had shown.
#[track_caller]
fn crash(served: &mut Served, phase: Phase) {
    let lasting = |status| RoundStatus { seconds_left: None, warnings: vec![], ..status };
    let before = lasting(served.status());
    assert_eq!(before.phase, phase);
    served.restart();
    assert_eq!(lasting(served.status()), before);
}

fn expel(served: &Served, name: &str) {
    served.remote().expel(None, vec![name.to_owned()]).unwrap();
}

#[test]
fn sigkill_in_every_phase_loses_nothing_and_doubles_nothing() {
    for finish in [Finish::Share, Finish::Key] {
        let mut served = Served::new(8);
        let (mut peers, mut request) = (Peer::all(&served, 8), Counts::request());
        request.options.finish = Some(finish);
        served.remote().open(&request, &[]).unwrap();
        for phase in [Phase::Join, Phase::Cohort] {
            answer(&served, &mut peers[..4]);
            crash(&mut served, phase);
            answer(&served, &mut peers[4..]);
        }

        // Client 0 never returns from half an upload. Client 1 never returns from a whole one, so
        // it is in the sum only if the disk kept it. Client 2 has to send its half again.
        peers[0].send(&served, 2);
        peers[1].answer(&served);
        peers[2].send(&served, 2);
        crash(&mut served, Phase::Upload);
        expel(&served, "c-0");
        answer(&served, &mut peers[2..]);

        answer(&served, &mut peers[2..4]);
        peers[4].send(&served, 1);
        crash(&mut served, Phase::Finish);
        expel(&served, "c-1");
        answer(&served, &mut peers[4..]);

        answer(&served, &mut peers[2..4]);
        served.jam(1);
        crash(&mut served, Phase::Recover);
        answer(&served, &mut peers[4..]);
        served.process.await_log("the round waits for the disk");
        assert_eq!(served.status().phase, Phase::Sum);
        served.unjam(1);
        served.restart();

        complete(&served, &mut peers[2..5]);
        crash(&mut served, Phase::Done);
        complete(&served, &mut peers[5..]);
        let expected = Counts::sum(1..8);
        assert_eq!(sums(&served, 1), expected);
        assert!(peers[2..].iter().all(|peer| peer.result() == expected));
        assert!(!served.path("ringsum-state/rounds/1.uploads").exists());
    }
}

#[test]
fn sigkill_while_the_output_client_seals() {
    let mut served = Served::new(4);
    let (mut peers, mut request) = (Peer::all(&served, 4), Counts::request());
    request.output_client = Some("c-0".to_owned());
    served.remote().open(&request, &[]).unwrap();
    reach(&served, &mut peers, Phase::Sum);
    eventually("the sum", || (served.status().phase == Phase::Seal).then_some(()));
    peers[0].send(&served, 2);
    crash(&mut served, Phase::Seal);
    complete(&served, &mut peers);
    assert!(peers.iter().all(|peer| peer.result() == Counts::sum(0..4)));
}

#[test]
fn real_clients_and_a_watching_operator_outlast_a_kill_at_each_new_phase() {
    const VALUES: i32 = 200_000;
    let mut served = Served::new(5);
    for client in 0..5 {
        served.write_integers(&format!("{client}.npy"), (0..VALUES).map(|i| i * (client + 1)));
    }
    served.run("round open --like 0.npy --sum");
    let mut operator = served.spawn("round result --out sum.npy");
    operator.await_log("round 1: join");
    let mut clients = served.clients(0..5, "#.npy --out sum-#.npy --frame 4096");
    for phase in [Phase::Cohort, Phase::Upload, Phase::Finish, Phase::Sum] {
        eventually("the next phase", || (served.status().phase >= phase).then_some(()));
        served.restart();
    }
    clients.iter_mut().chain([&mut operator]).for_each(|process| drop(process.succeed()));
    let expected: Vec<_> = (0..VALUES).map(|i| f64::from(15 * i)).collect();
    assert!(served.values("sum.npy") == expected && served.values("sum-4.npy") == expected);
}

#[test]
fn a_result_that_is_cut_short_is_fetched_again() {
    let served = Served::new(3);
    served.remote().open(&Counts::request(), &[]).unwrap();
    complete(&served, &mut Peer::all(&served, 3));
    // The way to the API, which breaks in the middle of the first file.
    let (way, api) = (TcpListener::bind("127.0.0.1:0").unwrap(), served.api.clone());
    let (address, (cut, was_cut)) = (way.local_addr().unwrap(), mpsc::channel());
    thread::spawn(move || {
        let mut cut = Some(cut);
        for mut near in way.incoming().map(Result::unwrap) {
            let mut far = TcpStream::connect(&api).unwrap();
            let (mut from, mut to) = (near.try_clone().unwrap(), far.try_clone().unwrap());
            thread::spawn(move || io::copy(&mut from, &mut to).and(to.shutdown(Shutdown::Both)));
            let mut bytes = [0; 2048];
            while let Ok(len @ 1..) = far.read(&mut bytes) {
                let _ = near.write_all(&bytes[..len]);
                if let Some(cut) = cut.take_if(|_| bytes.windows(5).any(|w| w == b"NUMPY")) {
                    cut.send(()).unwrap();
                    near.shutdown(Shutdown::Both).unwrap();
                }
            }
        }
    });
    served.run(&format!(
        "round result --out sum.npy --api {address} --token-file ringsum-state/token"
    ));
    was_cut.try_recv().unwrap();
    assert!(
        served.values("sum.npy").into_iter().eq(Counts::sum(0..3).into_iter().map(|x| x as f64))
    );
}

#[test]
fn a_killed_client_goes_on_where_it_was() {
    let served = Served::new(4);
    served.run("round open --like client-0.npy");
    let mut clients = served.clients(0..3, "client-#.npy");
    // The last holds the round in its upload phase, while the first is killed after its own.
    let mut last = served.client_command(3, "client-#.npy");
    let mut last = Process::spawn(last.args(["--train", "until [ -e go ]; do sleep 0.02; done"]));
    eventually("three uploads", || {
        let status = served.status();
        (status.phase == Phase::Upload && status.answered == 3).then_some(())
    });
    clients[0].kill();
    fs::write(served.path("go"), "").unwrap();
    served.clients([0], "client-#.npy --out mean.npy")[0].succeed();
    last.succeed();
    assert_eq!(served.status().lost, 0);
    served.assert_mean("mean.npy", &[1; 4]);
}

#[test]
fn a_restart_without_the_uploads_aborts_and_never_reruns() {
    let mut served = Served::new(4);
    let mut peers = Peer::all(&served, 4);
    served.remote().open(&Counts::request(), &[]).unwrap();
    reach(&served, &mut peers, Phase::Finish);
    fs::remove_file(served.path("ringsum-state/rounds/1.uploads")).unwrap();
    for _ in 0..2 {
        served.restart();
        let status = served.status();
        assert!(status.round == 1 && status.abort.unwrap().contains("restarted without"));
    }
    complete(&served, &mut peers);
    assert_eq!(peers[0].outcome, Some(Outcome::Ended(ringsum_client::Ending::Aborted)));
    assert_eq!(served.remote().open(&Counts::request(), &[]).unwrap().round, 2);
    complete(&served, &mut peers);
    assert_eq!(sums(&served, 2), Counts::sum(0..4));
}

/// The limit on file size stands in for the disk: past it every write fails, and it needs no root.
#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_a_clear_error_and_loses_nothing_acknowledged() {
    use rustix::process::{Resource, Rlimit, prlimit};
    let served = Served::new(4);
    let room = |current| {
        let limit =
            Rlimit { current, maximum: rustix::process::getrlimit(Resource::Fsize).maximum };
        prlimit(Some(served.process.pid()), Resource::Fsize, limit).unwrap();
    };
    room(Some(0));
    served.refuse("round open --values 1000", "the disk is full");
    served.refuse("enroll late", "the disk is full");
    assert_eq!(fs::read_dir(served.path("ringsum-state/rounds")).unwrap().count(), 0);
    room(None);

    // A join needs only the database. Its commit fails, so it is not acknowledged.
    let mut peers = Peer::all(&served, 4);
    assert_eq!(served.remote().open(&Counts::request(), &[]).unwrap().round, 1);
    peers[0].answer(&served);
    room(Some(0));
    assert!(peers[1].try_send(&served, 1).is_err());
    served.process.await_log("the disk is full");
    assert_eq!(served.get("/health").0, 503);
    room(None);
    let restored = eventually("the round to return", || served.remote().status(None, true).ok());
    assert_eq!(restored.clients.iter().map(|client| &client.name).collect::<Vec<_>>(), ["c-0"]);
    reach(&served, &mut peers, Phase::Upload);

    // An upload needs the staging. While that fails, the deadline's clock stands still.
    peers[0].answer(&served);
    room(Some(0));
    assert!(peers[1].try_send(&served, 1).is_err());
    let stalled = served.status();
    assert!(stalled.warnings[0].contains("the disk is full") && stalled.answered == 1);
    assert_eq!(served.status().seconds_left, stalled.seconds_left);
    room(None);
    complete(&served, &mut peers);
    assert_eq!(sums(&served, 1), Counts::sum(0..4));
}

#[test]
fn a_late_client_is_told_that_a_deleted_result_is_gone() {
    let mut served = Served::new(3);
    let mut peers = Peer::all(&served, 3);
    served.remote().open(&Counts::request(), &[]).unwrap();
    reach(&served, &mut peers, Phase::Sum);
    served.run("round status --wait");
    fs::remove_file(served.path("ringsum-state/rounds/1.result")).unwrap();
    served.restart();
    complete(&served, &mut peers);
    assert_eq!(peers[0].outcome, Some(Outcome::Ended(ringsum_client::Ending::UnknownRound)));
}
