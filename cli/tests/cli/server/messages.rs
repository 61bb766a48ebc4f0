//! The port for messages, with a carrier that cuts, alters, reorders and replays them.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use ringsum::files::Tensors;
use ringsum::server::RoundRequest;
use ringsum_aggregator::Phase;
use ringsum_client::internals::keys::model_digest;
use ringsum_client::internals::wire::message::{REQUEST_LEN, UPLOAD_HEADER_LEN};
use ringsum_client::internals::wire::{Ask, Doc, Request};
use ringsum_client::message::{Error, Event, Wants};
use ringsum_client::trustee::{Client, Credential, NoKem};
use ringsum_client::{Ending, Outcome, Settings, channel};
use ringsum_tests::messages::{MemoryStore, Radio, messenger};

use super::peer::{Counts, Line, poll, sums};
use super::served::{PATIENCE, Served, agent, eventually};
use super::trusted::{Trusted, request, wake};

pub type Device = Radio<'static, Counts, NoKem, MemoryStore>;

fn credential(served: &Served, device: usize) -> Credential {
    Credential::parse(&fs::read(served.path(format!("c-{device}.credential"))).unwrap()).unwrap()
}

/// Device `c-{number}`, just powered up.
pub fn device(served: &Served, number: usize) -> Device {
    device_that(served, number, Wants::default())
}

fn device_that(served: &Served, number: usize, wants: Wants) -> Device {
    let (workspace, app) = (ringsum::client::workspace(), Counts::new(number));
    let client = Client::new(credential(served, number), workspace, app, Settings::default());
    Radio::new(messenger(client, wants, 1024).with_store(MemoryStore::default()), rand::random())
}

/// The status and the body of the reply.
pub fn post(address: &str, body: &[u8]) -> (u16, Vec<u8>) {
    let mut response = agent().post(format!("http://{address}/v1/messages")).send(body).unwrap();
    (response.status().as_u16(), response.body_mut().read_to_vec().unwrap())
}

/// Carries a body faithfully, and gives the device's next.
#[track_caller]
pub fn carry(address: &str, device: &mut Device, body: &[u8]) -> Vec<u8> {
    let (status, answer) = post(address, body);
    assert_eq!(status, 200, "{}", String::from_utf8_lossy(&answer));
    device.turn(&answer).unwrap()
}

/// A device's first exchange. It gives the upload, and the request that follows it.
#[track_caller]
pub fn seal(address: &str, device: &mut Device) -> (Vec<u8>, Vec<u8>) {
    let request = device.turn(&[]).unwrap();
    let mut upload = carry(address, device, &request);
    let request = upload.split_off(upload.len() - REQUEST_LEN);
    assert!(!upload.is_empty(), "{:?}", device.events);
    (upload, request)
}

/// A device's round, in two exchanges.
#[track_caller]
pub fn take_part(served: &Served, number: usize) {
    let mut device = device(served, number);
    let (upload, request) = seal(served.http(), &mut device);
    carry(served.http(), &mut device, &[upload, request].concat());
    assert!(matches!(device.events.last(), Some(Event::Uploaded { .. })), "{:?}", device.events);
}

/// An upload's header, and then each of its records.
pub fn records(upload: &[u8]) -> Vec<&[u8]> {
    let (header, mut rest) = upload.split_at(UPLOAD_HEADER_LEN);
    let mut records = vec![header];
    while let Some(len) = rest.first_chunk() {
        records.push(rest.split_off(..2 + usize::from(u16::from_be_bytes(*len))).unwrap());
    }
    records
}

/// Says that a body has `len` bytes, and sends only its start.
fn begin_post(served: &Served, len: usize, start: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(served.http()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = format!("POST /v1/messages HTTP/1.1\r\nHost: a\r\nContent-Length: {len}\r\n\r\n");
    stream.write_all(&[head.as_bytes(), start].concat()).unwrap();
    stream
}

fn status_of(mut stream: &TcpStream) -> u16 {
    let mut line = [0; "HTTP/1.1 200".len()];
    stream.read_exact(&mut line).unwrap();
    str::from_utf8(&line[9..]).unwrap().parse().unwrap()
}

fn refusals(served: &Served, reason: &str) -> f64 {
    served.metric(&format!("message_refusals_total{{reason=\"{reason}\"}}"))
}

/// Opens a trustee round, and waits until it takes uploads.
pub fn open(served: &Served, request: &RoundRequest, model: &[u8]) {
    served.remote().open(request, model).unwrap();
    eventually("the trustee", || (served.status().phase == Phase::Upload).then_some(()));
}

fn open_fleet(devices: usize, options: &str) -> Trusted {
    let fleet = Trusted::by_message(devices, options);
    open(&fleet.served, &request(), &[]);
    fleet
}

#[test]
fn a_round_is_two_exchanges_and_a_receipt_outlives_the_server() {
    let mut fleet = open_fleet(4, "");
    take_part(&fleet.served, 0);
    assert_eq!(fleet.served.metric("message_exchanges_total"), 2.0);
    assert_eq!(fleet.served.metric("message_uploads_total"), 1.0);
    assert!(fleet.served.metric("message_received_bytes_total") > 3000.0);
    fleet.served.restart();

    // An upload may go alone, and a device on TCP shares the round.
    let served = &fleet.served;
    let (upload, _) = seal(served.http(), &mut device(served, 1));
    assert_eq!(post(served.http(), &upload), (200, Vec::new()));
    assert!(wake(served, 2, usize::MAX).unwrap());
    take_part(served, 3);
    served.run("round status --wait");
    assert_eq!(sums(served, 1), Counts::sum(0..4));
}

#[test]
fn rule_22_a_cut_reordered_or_altered_upload_changes_nothing() {
    let fleet = open_fleet(3, "");
    let (served, http) = (&fleet.served, fleet.served.http());
    let (upload, request) = seal(http, &mut device(served, 0));
    let records = records(&upload);
    let mut spoilt: Vec<_> = (1..records.len()).map(|kept| records[..kept].concat()).collect();
    for at in 1..records.len() - 1 {
        let (mut swapped, mut dropped) = (records.clone(), records.clone());
        swapped.swap(at, at + 1);
        dropped.remove(at);
        spoilt.extend([swapped.concat(), dropped.concat()]);
    }
    for at in (0..upload.len()).step_by(251).chain([upload.len() - 1]) {
        let mut altered = upload.clone();
        altered[at] ^= 1;
        spoilt.extend([altered, upload[..at].to_vec()]);
    }
    spoilt.push([&upload[..upload.len() - 18], &request].concat());
    // Neither kind of message passes for the other.
    spoilt.push([&[1], &upload[1..REQUEST_LEN]].concat());
    spoilt.push([&[2], &request[1..], &upload[UPLOAD_HEADER_LEN..]].concat());
    for body in &spoilt {
        let stream = begin_post(served, body.len(), body);
        assert!(matches!(status_of(&stream), 400 | 413));
    }
    assert!(served.status().clients.is_empty());
    assert_eq!(served.metric("message_spooled_bytes"), 0.0);

    // None of that has cost the true one anything.
    assert_eq!(post(http, &upload).0, 200);
    (1..3).for_each(|number| take_part(served, number));
    served.run("round status --wait");
    assert_eq!(sums(served, 1), Counts::sum(0..3));
}

#[test]
fn rule_23_a_replayed_request_changes_nothing_and_has_few_answers() {
    let fleet = open_fleet(3, "");
    let (served, http) = (&fleet.served, fleet.served.http());
    let mut line = Line::open(served, &credential(served, 1).channel()).unwrap();
    line.exchange(&poll()).unwrap();
    for number in [0, 1] {
        let recorded = device(served, number).turn(&[]).unwrap();
        // Forgeries under its ephemeral key are not counted against it.
        let forged = [&recorded[..REQUEST_LEN - 1], &[!recorded[REQUEST_LEN - 1]]].concat();
        assert!((0..10).all(|_| post(http, &forged).0 == 400));
        let replies: Vec<_> = (0..20).map(|_| post(http, &recorded)).collect();
        assert!(replies[..8].iter().all(|(status, _)| *status == 200));
        assert!(replies[8..].iter().all(|(status, _)| *status == 429));
        assert_ne!(replies[0].1[..32], replies[1].1[..32], "rule 24");
    }
    assert_eq!(refusals(served, "replayed"), 24.0);
    assert!(served.status().clients.is_empty());
    line.exchange(&poll()).unwrap();

    // A device that is sent to sleep is not online either.
    (0..3).for_each(|number| take_part(served, number));
    served.run("round status --wait");
    assert_eq!(served.metric("online_clients"), 1.0);
}

/// On a connection, to name the open round as one's last is to leave it.
#[test]
fn rule_23_a_request_does_not_take_a_seated_client_out_of_a_resilient_round() {
    let fleet = Trusted::by_message(4, "");
    let (served, http) = (&fleet.served, fleet.served.http());
    served.remote().open(&Counts::request(), &[]).unwrap();
    let mut line = Line::open(served, &credential(served, 0).channel()).unwrap();
    let (mut frame, keys) = ([0; 256], [9; 16 + 2 * 32]);
    let len = Request { round: 1, frame: 256, ask: Ask::Put(Doc::Keys, 0, &keys) }.emit(&mut frame);
    line.exchange(&frame[..len]).unwrap();
    assert_eq!(served.status().active, 1);

    let mut device = device(served, 0);
    device.messenger.await_receipt(1);
    let awaiting = device.turn(&[]).unwrap();
    device.messenger.withdraw(ringsum_client::Reason::Declined);
    for request in [awaiting, device.turn(&[]).unwrap()] {
        assert_eq!(post(http, &request).0, 200);
    }
    let status = served.status();
    assert_eq!((status.phase, status.active, &status.clients[0].lost), (Phase::Join, 1, &None));
}

#[test]
fn rule_26_the_first_whole_upload_counts_and_a_late_one_is_not_kept() {
    let fleet = open_fleet(5, "");
    let (served, http) = (&fleet.served, fleet.served.http());
    let (first, _) = seal(http, &mut device(served, 0));
    let mut rebooted = device(served, 0);
    *rebooted.messenger.app_mut() = Counts::new(9);
    let (second, _) = seal(http, &mut rebooted);
    let mut late = device(served, 4);
    let (late_upload, late_request) = seal(http, &mut late);

    // Copies that never end share one spool, and keep the whole one from nothing.
    let start = &second[..second.len() - 1];
    let frames: usize = records(&second)[1..].iter().map(|record| record.len() - 18).sum();
    let stalled: Vec<_> = (0..8).map(|_| begin_post(served, second.len(), start)).collect();
    served.await_metric(&format!("ringsum_message_spooled_bytes {frames}"));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!(post(http, &first).0, 200));
        }
    });
    for mut stream in &stalled {
        stream.write_all(&second[start.len()..]).unwrap();
        assert_eq!(status_of(stream), 200);
    }
    assert_eq!(served.metric("message_uploads_total"), 1.0);
    (1..3).for_each(|number| take_part(served, number));
    served.run("round close --wait");
    assert_eq!(sums(served, 1), Counts::sum(0..3));

    open(served, &request(), &[]);
    let received = served.metric("message_received_bytes_total") + late_upload.len() as f64 - 1.0;
    let mut stream = begin_post(served, late_upload.len(), &late_upload[..late_upload.len() - 1]);
    served.await_metric(&format!("ringsum_message_received_bytes_total {received}"));
    assert_eq!(served.metric("message_spooled_bytes"), 0.0);
    stream.write_all(&late_upload[late_upload.len() - 1..]).unwrap();
    assert_eq!(status_of(&stream), 409);
    carry(http, &mut late, &[late_upload, late_request].concat());
    assert!(
        late.events.contains(&Event::Done { round: 1, outcome: Outcome::Ended(Ending::Closed) })
    );
    assert!(served.status().clients.is_empty());
}

#[test]
fn a_revoked_device_is_told_so_under_seal_and_nothing_of_it_is_kept() {
    let fleet = open_fleet(4, "");
    let (served, http) = (&fleet.served, fleet.served.http());
    let mut revoked = device(served, 0);
    let (upload, request) = seal(http, &mut revoked);
    let (under_way, _) = seal(http, &mut device(served, 1));
    let (start, rest) = under_way.split_at(under_way.len() - 1);
    let mut stream = begin_post(served, under_way.len(), start);
    eventually("its spool", || (served.metric("message_spooled_bytes") > 0.0).then_some(()));
    served.run("revoke c-0 c-1");

    stream.write_all(rest).unwrap();
    assert_eq!((status_of(&stream), post(http, &upload).0), (403, 403));
    let (_, answer) = post(http, &[upload, request].concat());
    assert_eq!(revoked.turn(&answer), Err(Error::Channel(channel::Error::NotEnrolled)));
    assert_eq!((served.status().active, served.metric("message_uploads_total")), (0, 0.0));
}

#[test]
fn what_is_too_long_or_has_no_room_is_refused_at_once() {
    let fleet = open_fleet(3, "--max-exchanges 2 --max-spooled-bytes 6000");
    let (served, http) = (&fleet.served, fleet.served.http());
    assert_eq!(status_of(&begin_post(served, 6001, &[])), 413);
    assert_eq!(status_of(&begin_post(served, 5000, b"junk")), 400);
    assert_eq!(post(http, &[]).0, 400);
    let request = device(served, 2).turn(&[]).unwrap();
    assert_eq!(post(http, &[&request[..], &[0]].concat()).0, 413);
    for (path, status) in [("/v1/messages", 405), ("/v1/rounds", 404), ("/metrics", 404)] {
        assert_eq!(agent().get(format!("http://{http}{path}")).call().unwrap().status(), status);
    }

    let [first, second] = [0, 1].map(|number| seal(http, &mut device(served, number)).0);
    let hold = |upload: &[u8], kept: usize| {
        let before = served.metric("message_spooled_bytes");
        let kept = &records(upload)[..kept];
        let stream = begin_post(served, upload.len(), &kept.concat());
        let spooled =
            before + kept[1..].iter().map(|record| record.len() - 18).sum::<usize>() as f64;
        served.await_metric(&format!("ringsum_message_spooled_bytes {spooled}"));
        stream
    };
    let held = hold(&first, records(&first).len() - 1);
    assert_eq!(status_of(&begin_post(served, second.len(), &second)), 503);
    let held = [held, hold(&second, 2)];
    assert_eq!((post(http, &request).0, refusals(served, "busy")), (503, 2.0));
    drop(held);
    served.await_metric("ringsum_message_spooled_bytes 0");
    assert!([first, second, request].iter().all(|body| post(http, body).0 == 200));
}

#[test]
fn what_is_too_slow_or_too_frequent_is_refused() {
    let served = Served::with(1, "true", "--http 127.0.0.1:0 --timeout 0.5 --max-message-rate 1");
    let mut silent = TcpStream::connect(served.http()).unwrap();
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(status_of(&begin_post(&served, REQUEST_LEN, &[1])), 408);
    silent.read_to_end(&mut Vec::new()).unwrap();

    // No pause is as long as the timeout, and the whole is still too slow.
    let mut dripping = begin_post(&served, REQUEST_LEN, &[]);
    for _ in 1..REQUEST_LEN {
        std::thread::sleep(std::time::Duration::from_millis(100));
        if refusals(&served, "timeout") == 2.0 || dripping.write_all(&[1]).is_err() {
            break;
        }
    }
    assert_eq!(refusals(&served, "timeout"), 2.0);
    eventually("the rate", || (post(served.http(), &[1; REQUEST_LEN]).0 == 429).then_some(()));
}

#[test]
fn a_reader_that_stalls_loses_its_room() {
    let fleet = Trusted::by_message(3, "--timeout 1 --max-exchanges 1");
    let served = &fleet.served;
    // More than the sockets' buffers hold.
    let model = Tensors::from_f32(&vec![0.5; 4 << 20]).unwrap();
    let options = request().options;
    let mut round = RoundRequest { options, ..RoundRequest::new(model.layout().clone()) };
    round.options.sum = false;
    open(served, &round, model.data());
    let stalled = begin_post(served, REQUEST_LEN, &device(served, 0).turn(&[]).unwrap());
    assert_eq!(status_of(&stalled), 200);
    let mut wants = Wants::default();
    wants.model = false;
    let mut other = device_that(served, 1, wants);
    eventually("room", || (post(served.http(), &other.turn(&[]).unwrap()).0 == 200).then_some(()));
    assert_eq!(served.metric("message_answers_total"), 1.0);
    assert!(served.metric("message_sent_bytes_total") < model.data().len() as f64);
}

#[test]
fn a_sample_is_drawn_from_all_who_are_enrolled() {
    let fleet = Trusted::by_message(6, "");
    let served = &fleet.served;
    served.run("revoke c-0");
    served.refuse("round open --values 5 --sample 3", "online");
    served.refuse("round open --values 5 --policy trustee --sample 6", "there are 5");
    open(served, &RoundRequest { sample: Some(3), ..request() }, &[]);
    let drawn = served.status().absent;
    assert!(drawn.len() == 3 && !drawn.contains(&"c-0".into()), "{drawn:?}");
    drawn.iter().for_each(|name| take_part(served, name[2..].parse().unwrap()));
    served.run("round status --wait");
}

#[test]
fn with_no_round_open_an_answer_brings_the_newest_model_once() {
    let fleet = Trusted::by_message(4, "");
    let (served, http) = (&fleet.served, fleet.served.http());
    let mut wants = Wants::default();
    wants.newest_model = true;
    let ask = |device: &mut Device| {
        let (_, answer) = post(http, &device.turn(&[]).unwrap());
        device.turn(&answer).unwrap();
        answer.len()
    };
    let run = |options: &str| {
        served.run(&format!("round open --policy trustee --only c-0,c-1,c-2 {options}"));
        served.clients(0..3, "client-#.npy").iter_mut().for_each(|client| drop(client.succeed()));
        served.run("round result --out mean.npy");
    };
    // A round that handed out no model has a result for its roster alone.
    run("--like client-0.npy");
    let mut device = device_that(served, 3, wants);
    let bare = ask(&mut device);
    assert!(device.messenger.store().model.is_none());

    run("--model client-0.npy --deltas");
    served.run("round open --policy trustee --like client-0.npy");
    served.run("round abort");
    ask(&mut device);
    let mean = Tensors::read(served.path("mean.npy")).unwrap().into_parts().1;
    assert_eq!(device.messenger.store().model, Some((model_digest(&mean), mean)));
    assert_eq!(ask(&mut device), bare);
    served.run("round delete 2");
    assert_eq!(ask(&mut device_that(served, 3, wants)), bare);
}
