//! A true trustee round in windows, in which the fuzzer edits the device's frames or the replies.
#![no_main]

use std::collections::VecDeque;

use rand::SeedableRng;
use rand::rngs::StdRng;
use ringsum_client::internals::window::{Pacing, Transfer, Windows};
use ringsum_client::internals::wire::Request;
use ringsum_client::internals::wire::window::Framing;
use ringsum_client::trustee::{Client, Credential};
use ringsum_client::{Participant, Progress, Settings, workspace_words};
use ringsum_fuzz::{edit, script};
use ringsum_tests::Server;
use ringsum_tests::trustees::{Fleet, options};

/// The replies to one frame, as the server's port makes them.
fn serve(server: &mut Server, mut frame: Vec<u8>) -> Vec<Vec<u8>> {
    let (framing, plain) = Framing::strip(&mut frame);
    let Ok(asked) = Request::parse(&frame[plain.clone()]) else { return Vec::new() };
    let (mut replies, mut next) = (Vec::new(), Some(frame[plain].to_vec()));
    while let Some(Ok(mut reply)) = next.map(|frame| server.handle(0, &frame)) {
        next = framing.next_request(asked.round, asked.frame, &reply).map(Vec::from);
        replies.extend(framing.prepare_reply(&mut reply).then_some(reply));
    }
    replies
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mode, mut script) = script(input);
    let mut on = |path: u8, bytes: &mut Vec<u8>| {
        if mode & 1 == path {
            edit(bytes, &mut script);
        }
    };
    let options = options(3, 200, |options| options.bits = Some(10));
    let mut fleet = Fleet::new(1, &options);
    fleet.next_round(&options, |spec| spec.model = vec![7; 700]);
    fleet.consult();
    let device = &fleet.devices[0];
    let credential = Credential::new(device.secret, [9; 32], &device.pins, 0).unwrap();
    let workspace = vec![0; workspace_words(4096, 4)];
    let mut client =
        Client::new(credential, workspace, device.learner().clone(), Settings::default());

    let (mut windows, mut incoming) = (Windows::default(), VecDeque::new());
    let (mut buffer, mut reply, mut rng) = ([0; 256], None::<Vec<u8>>, StdRng::seed_from_u64(0));
    for _ in 0..100 {
        let mut next = match client.advance(reply.as_deref(), &mut buffer, &mut rng) {
            Ok(Progress::Busy) => continue,
            Ok(Progress::Uploaded { .. }) => break,
            Ok(Progress::Send(len)) => Some(windows.request(client.terms(), &mut buffer, len)),
            _ => None,
        };
        reply = None;
        while let Some(transfer) = next.take() {
            if let Transfer::Exchange(len) | Transfer::Send(len) = transfer {
                let mut frame = buffer[..len].to_vec();
                on(0, &mut frame);
                incoming.extend(serve(&mut fleet.server, frame));
            }
            if let Transfer::Send(_) = transfer {
                let mut task = [0; 256];
                let len = windows.implied_reply(&mut task);
                reply = Some(task[..len].to_vec());
            } else if let Some(mut frame) = incoming.pop_front() {
                on(1, &mut frame);
                next = windows.reply(&mut frame, &mut buffer);
                reply = Some(frame);
            } else {
                // The connection times out, and the device makes another.
                windows = Windows::default();
                reply = None;
            }
        }
    }
});
