//! A true round by message. The fuzzer edits the frames that an answer seals, the sealed answer, or
//! the sealed request and upload. Its input also goes as it is to the parsers of what a device seals.
#![no_main]

use ringsum_client::internals::keys::{model_digest, public_key};
use ringsum_client::internals::wire::message::{Record, Request, UploadHeader};
use ringsum_client::message::{Messenger, Wants, buffer_len};
use ringsum_client::trustee::{Client, Credential};
use ringsum_client::{Settings, workspace_words};
use ringsum_fuzz::{edit, script};
use ringsum_messages::{Model, exchange};
use ringsum_tests::messages::{MemoryStore, Radio};
use ringsum_tests::trustees::{Fleet, options};

const SECRET: [u8; 32] = [9; 32];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _parsed = (Request::parse(input), UploadHeader::parse(input), Record::parse(input));

    let (mode, mut script) = script(input);
    let bit = |index: u8| mode >> index & 1 == 1;
    let mut on = |path: u8, bytes: &mut Vec<u8>| {
        if (mode >> 5) % 3 == path {
            edit(bytes, &mut script);
        }
    };
    let options = options(3, 40, |options| {
        options.bits = Some(10);
        options.noise = bit(0).then_some(0.1);
    });
    let mut fleet = Fleet::new(1, &options);
    fleet.consult();

    let device = &fleet.devices[0];
    let credential = Credential::new(device.secret, public_key(&SECRET), &device.pins, 0).unwrap();
    let workspace = vec![0; workspace_words(4096, 4)];
    let client = Client::new(credential, workspace, device.learner().clone(), Settings::default());
    let mut wants = Wants::default();
    wants.result = bit(1);
    wants.newest_model = bit(2);
    let model = Model { digest: model_digest(b"a model"), bytes: b"a model"[..].into() };
    let held = bit(3).then(|| (model.digest, model.bytes.to_vec()));
    let mut buffer = [0; buffer_len(512)];
    let messenger = Messenger::new(client, wants, &mut buffer);
    let mut radio =
        Radio::new(messenger.with_store(MemoryStore { model: held, incoming: vec![] }), 0);

    let mut answer = Vec::new();
    for turn in 0..5 {
        let Ok(mut body) = radio.turn(&std::mem::take(&mut answer)) else { continue };
        on(2, &mut body);
        let handle = |_: &[u8; 32], frame: &[u8]| {
            let mut reply = fleet.server.handle(0, frame).unwrap_or_default();
            on(0, &mut reply);
            reply
        };
        answer = exchange(&SECRET, &body, Some(&model), handle).unwrap_or_default();
        on(1, &mut answer);
        if turn == 2 && bit(4) {
            (1..3).for_each(|other| _ = fleet.visit(other));
            fleet.consult();
            fleet.server.round.close(fleet.server.now);
            fleet.consult();
            fleet.server.move_on();
        }
    }
});
