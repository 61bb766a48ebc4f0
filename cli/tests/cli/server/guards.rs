//! What the server refuses, while the round goes on.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use ringsum::files::{Dtype, Format, Layout, TensorInfo, Tensors};
use ringsum::operator::credentials::new_credential;
use ringsum_aggregator::Phase;
use ringsum_client::channel::{self, Handshake};

use super::peer::{Counts, Line, Peer, Socket, answer, complete, poll, reach, sums};
use super::served::{Served, agent, eventually, serve};
use crate::scratch::Scratch;

#[track_caller]
fn refused(served: &Served, reason: &str, count: usize) {
    served.await_metric(&format!("ringsum_refusals_total{{reason=\"{reason}\"}} {count}"));
}

#[test]
fn strangers_and_bad_frames_are_refused_in_mid_round() {
    let served = Served::with(4, "true", "--max-frame 2048");
    let (mut peers, credential) = (Peer::all(&served, 4), served.credential(0));
    served.remote().open(&Counts::request(), &[]).unwrap();
    answer(&served, &mut peers);
    let line = || Line::open(&served, &credential).unwrap();

    let (stranger, _) = new_credential("stranger", credential.aggregator_key());
    assert_eq!(Line::open(&served, &stranger).err(), Some(channel::Error::NotEnrolled));
    refused(&served, "stranger", 1);

    let (elsewhere, _) = new_credential("lost", stranger.public_key());
    let (_, for_another_server) = Handshake::start(&elsewhere, &mut rand::rng()).unwrap();
    for hello in [&for_another_server[..], &[], &[7; 96], &[7; 5000]] {
        assert!(Socket::connect(&served).round_trip(hello).is_err());
    }
    refused(&served, "handshake", 4);

    // A message again on its own connection, one with a bit flipped, and one shorter than a tag.
    let mut recorded = line();
    let sealed = recorded.seal(&poll());
    recorded.socket.round_trip(&sealed).unwrap();
    assert!(recorded.socket.round_trip(&sealed).is_err());
    let mut altered = line();
    let mut flipped = altered.seal(&poll());
    flipped[3] ^= 1;
    assert!(altered.socket.round_trip(&flipped).is_err());
    assert!(line().socket.round_trip(&[1, 2, 3]).is_err());
    refused(&served, "unauthentic", 3);

    // A whole recorded connection gets no further than its hello, and displaces nobody.
    let (mut live, mut replay) = (line(), Socket::connect(&served));
    live.exchange(&poll()).unwrap();
    replay.round_trip(&recorded.hello).unwrap();
    assert!(replay.round_trip(&sealed).is_err());
    live.exchange(&poll()).unwrap();

    // A client's own new connection does displace its last.
    line().exchange(&poll()).unwrap();
    live.socket.assert_closed();

    assert!(line().exchange(&[1; 2049]).is_err());
    refused(&served, "oversized", 1);
    let (whole, later_version) = (poll(), [&[2], &poll()[1..]].concat());
    for frame in [&[][..], &whole[..9], &[&whole[..], &[0]].concat(), &later_version, &[1; 2048]] {
        assert!(line().exchange(frame).is_err());
    }
    refused(&served, "malformed", 5);

    complete(&served, &mut peers);
    assert_eq!(sums(&served, 1), Counts::sum(0..4));
}

#[test]
fn a_stall_at_any_point_is_timed_out() {
    let served = Served::with(3, "true", "--timeout 6 --idle-timeout 6.5");
    let line = |client| Line::open(&served, &served.credential(client)).unwrap();
    let (mute, mut half_hello) = (Socket::connect(&served), Socket::connect(&served));
    half_hello.0.write_all(&[0, 96, 1, 2, 3]).unwrap();
    let (no_frame, mut half_frame) = (line(0), line(1));
    half_frame.exchange(&poll()).unwrap();
    half_frame.socket.0.write_all(&[1, 0, 9]).unwrap();
    let mut idle = line(2);
    idle.exchange(&poll()).unwrap();
    for mut socket in [mute, half_hello, no_frame.socket, half_frame.socket, idle.socket] {
        socket.assert_closed();
    }
    refused(&served, "timeout", 5);
    served.await_metric("ringsum_connections 0");
}

#[test]
fn a_revoked_client_is_cut_off_and_the_round_goes_on_without_it() {
    let mut served = Served::new(5);
    let mut peers = Peer::all(&served, 5);
    served.remote().open(&Counts::request(), &[]).unwrap();
    reach(&served, &mut peers, Phase::Upload);
    let mut connected = Line::open(&served, &served.credential(4)).unwrap();
    connected.exchange(&poll()).unwrap();
    let mut halfway = Line::open(&served, &served.credential(4)).unwrap();
    served.run("revoke c-4");
    connected.socket.assert_closed();
    assert!(halfway.exchange(&poll()).is_err());

    complete(&served, &mut peers[..4]);
    assert_eq!(sums(&served, 1), Counts::sum(0..4));
    assert!(served.run("round status").0.contains("c-4  lost in upload: it was revoked"));
    served.restart();
    served.clients([4], "client-0.npy")[0].fail("not enrolled, or was revoked");
}

#[test]
fn a_connection_past_the_limit_is_told_that_the_server_is_busy() {
    let served = Served::with(3, "true", "--max-connections 2");
    let open = |client| Line::open(&served, &served.credential(client));
    // A hello proves nothing, and may be a replay, so it takes no place.
    let _replays = [0, 1, 2].map(|client| open(client).unwrap());
    let mut held = [open(0).unwrap(), open(1).unwrap()];
    held.iter_mut().for_each(|line| drop(line.exchange(&poll()).unwrap()));
    assert_eq!(open(2).err(), Some(channel::Error::Busy));
    drop(held);
    served.await_metric("ringsum_connections 0");
    open(2).unwrap().exchange(&poll()).unwrap();
}

#[test]
fn sockets_that_prove_nothing_give_way_to_those_that_do() {
    // Room for 38 handshakes and 25 operators, and no timeout to clear it.
    let served = Served::with(3, "ulimit -n 200", "--timeout 3600");
    let hello = Line::open(&served, &served.credential(0)).unwrap().hello;
    let mut idle: Vec<_> = (0..80).map(|_| Socket::connect(&served)).collect();
    for replay in &mut idle[..40] {
        replay.0.write_all(&[&[0, 96], &hello[..]].concat()).unwrap();
    }
    let _clients = served.clients(0..3, "client-#.npy");
    served.run("round open --like mean.npy --out out.npy --deadline 3600");
    served.assert_mean("out.npy", &[1; 3]);

    // Monitors that keep their connections busy are never timed out either.
    let mut monitors: Vec<_> = (0..30).map(|_| TcpStream::connect(&served.api).unwrap()).collect();
    let mut operator = served.spawn("round status");
    eventually("the operator's turn", || {
        for monitor in &mut monitors {
            let _ = monitor.write_all(b"GET /health HTTP/1.1\r\nhost: a\r\n\r\n");
        }
        operator.has_ended().then_some(())
    });
    operator.succeed();
}

#[test]
fn a_low_limit_on_open_files_gives_advice_and_the_clients_take_turns() {
    serve(&Scratch::new(), "ulimit -n 30", "", "127.0.0.1:0").fail("ulimit -n");

    let served = Served::with(8, "ulimit -n 56", "");
    served.await_metric("ringsum_connection_limit 6");
    let mut clients = served.clients(0..8, "client-#.npy");
    let (_, stderr) = served.run("round open --like client-0.npy --out out.npy");
    assert!(stderr.contains("8 clients will take turns") && stderr.contains("ulimit -n"));
    clients.iter_mut().for_each(|client| drop(client.succeed()));
    served.assert_mean("out.npy", &[1; 8]);
}

#[test]
fn a_round_past_a_limit_is_refused_with_the_way_out() {
    let limits = "--max-values 100000 --max-model-bytes 1KiB --max-staged-bytes 1MiB";
    let served = Served::with(8, "true", limits);
    served.refuse("round open --values 100001", "--max-values");
    served.refuse("round open --values 100000", "--max-staged-bytes");
    served.refuse("round open --model client-0.npy", "--max-model-bytes");
    let nan = Tensors::new(
        Layout::new(vec![TensorInfo { name: String::new(), dtype: Dtype::F32, shape: vec![] }])
            .unwrap(),
        f32::NAN.to_le_bytes().into(),
    );
    fs::write(served.path("nan.npy"), nan.unwrap().to_bytes(Format::Npy).unwrap()).unwrap();
    served.refuse("round open --model nan.npy", "NaN");
    served.refuse("round open --values 9 --deadline 0", "a deadline is from");
    served.refuse("round open --values 9 --clip 0", "--clip must be a positive");
    for option in ["clip", "corrupt", "lost", "deadline", "upload-deadline"] {
        for number in ["inf", "nan", "1e999"] {
            served.refuse(&format!("round open --values 9 --{option} {number}"), "finite");
        }
    }
    served.refuse("round open --values 9 --deadline 1e308", "not 1e308\n");
    served.refuse("round open --values 9 --clients 2", "at least 3 clients");
    served.refuse("round open --values 9 --output-client nobody", "nobody is not enrolled");
    served.refuse("round status", "no round has been opened");
    assert_eq!(served.json("round open --like client-0.npy")["round"], 1);
    served.refuse("round open --values 9", "round 1 is still running");
}

#[test]
fn the_api_needs_the_token_and_refuses_bad_requests() {
    let served = Served::new(3);
    let post = |path: &str, token: &str, body: &[u8]| {
        let request = agent().post(format!("http://{}{path}", served.api));
        let mut response = request.header("authorization", token).send(body).unwrap();
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
    };
    for path in ["server", "clients", "rounds", "rounds/1", "rounds/latest/result", "unknown"] {
        assert_eq!(served.get(&format!("/v1/{path}")).0, 401);
    }
    let bearer = format!("Bearer {}", served.token());
    for path in ["clients", "clients/revoke", "rounds", "rounds/1/abort", "rounds/1/expel"] {
        for wrong in ["Bearer ", &bearer[..bearer.len() - 1], &served.token()] {
            assert_eq!(post(&format!("/v1/{path}"), wrong, b"").0, 401);
        }
    }
    assert_eq!(served.get("/health"), (200, r#"{"status":"ok"}"#.to_owned()));

    let layout = r#""layout": {"tensors": [{"dtype": "u8", "shape": [3]}]}"#;
    for (body, code, says) in [
        (String::new(), 400, "JSON is not valid"),
        ("[".repeat(5000), 400, "JSON is not valid"),
        (format!(r#"{{{layout}, "client": 3}}"#), 400, "unknown field `client`"),
        (format!("{{{layout}}}\nab"), 400, "the layout's 3 bytes"),
        (format!("{{{layout}}}\n bc\n"), 400, "the layout's 3 bytes"),
        (format!("{{{layout}}}\nabc"), 201, r#""phase":"join""#),
        (format!("{{{layout}}}\n"), 409, "still running"),
    ] {
        let answer = post("/v1/rounds", &bearer, body.as_bytes());
        assert!(answer.0 == code && answer.1.contains(says), "{answer:?}");
    }
    let misspelt =
        format!(r#"{{"clients": [{{"name": "d", "key": "{:064}", "revokd": true}}]}}"#, 9);
    assert_eq!(post("/v1/clients", &bearer, misspelt.as_bytes()).0, 400);
    let (code, body) = post("/v1/server", &bearer, b"");
    assert!(code == 405 && body.contains("another method"));
    assert_eq!(post("/v1/rounds/one/abort", &bearer, b"").0, 400);
    assert_eq!(post("/v1/rounds/2/abort", &bearer, b"").0, 404);
    assert_eq!(post("/v1/rounds/latest/abort", &bearer, b"").0, 200);
}

#[test]
fn secrets_are_for_their_owner_alone_and_stay_out_of_the_log() {
    fn check(path: &Path) -> usize {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0, "{path:?}");
        let inside = fs::read_dir(path).into_iter().flatten();
        1 + inside.map(|entry| check(&entry.unwrap().path())).sum::<usize>()
    }
    let served = Served::on(Scratch::new(), "umask 0", "--log-format json --log-level debug");
    served.run("enroll c --count 3 --dir keys");
    served.run("round open --like client-0.npy");
    let line =
        format!("client client-0.npy --credential keys/c-0.credential --server {}", served.address);
    served.spawn(&line).await_log("round 1: join");
    assert_eq!([check(&served.path("ringsum-state")), check(&served.path("keys"))], [10, 6]);

    let (log, key) =
        (served.process.log(), fs::read_to_string(served.path("ringsum-state/server.key")));
    assert!(!log.contains(&served.token()) && !log.contains(&key.unwrap()[20..60]));
    let events: Vec<serde_json::Value> =
        log.lines().map(|l| serde_json::from_str(l).unwrap()).collect();
    assert!(events.iter().any(|event| event["message"] == "round opened" && event["seats"] == 3));
}
