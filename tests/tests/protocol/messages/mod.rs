//! Trustee rounds by message.

mod rounds;
mod rules;
mod vectors;

use ringsum_client::internals::keys::public_key;
use ringsum_client::internals::wire::{Ask, HEADER, Reply, Request, Say};
use ringsum_client::message::{REQUEST_LEN, Wants};
use ringsum_client::trustee::{Client, Credential};
use ringsum_client::{Settings, workspace_words};
use ringsum_messages::{Error, Model, exchange};
use ringsum_tests::messages::{MemoryStore, Radio, messenger};
use ringsum_tests::trustees::{Fleet, Learner, options};

const AGGREGATOR_SECRET: [u8; 32] = [9; 32];
const VALUES: usize = 300;
const MODEL_LEN: usize = 2000;

type Device = Radio<'static, Learner, ringsum_client::trustee::NoKem, MemoryStore>;

fn model(seed: u8) -> Vec<u8> {
    (0..MODEL_LEN).map(|at| at as u8 ^ seed).collect()
}

/// Four devices, and round 2 open with a model of several records.
fn fleet() -> Fleet {
    let mut fleet = Fleet::new(1, &options(4, VALUES, |_| {}));
    next_round(&mut fleet, model(0));
    fleet
}

fn next_round(fleet: &mut Fleet, model: Vec<u8>) {
    fleet.next_round(&options(4, VALUES, |_| {}), |spec| spec.model = model);
    fleet.consult();
}

/// One of the fleet's devices, just switched on, with the update that the fleet has dealt it.
fn client(fleet: &Fleet, index: usize) -> Client<Vec<u32>, Learner> {
    let device = &fleet.devices[index];
    let credential =
        Credential::new(device.secret, public_key(&AGGREGATOR_SECRET), &device.pins, 0);
    let workspace = vec![0; workspace_words(4096, 4)];
    Client::new(credential.unwrap(), workspace, device.learner().clone(), Settings::default())
}

fn device_with(fleet: &Fleet, index: usize, wants: Wants, store: MemoryStore) -> Device {
    Radio::new(messenger(client(fleet, index), wants, 1024).with_store(store), index as u64)
}

fn device(fleet: &Fleet, index: usize) -> Device {
    device_with(fleet, index, Wants::default(), MemoryStore::default())
}

/// Carries a body to the fleet's server, and its answer back.
fn post_with(fleet: &mut Fleet, body: &[u8], newest: Option<&Model>) -> Result<Vec<u8>, Error> {
    let keys = Vec::from_iter(fleet.devices.iter().map(|device| device.key()));
    let server = &mut fleet.server;
    exchange(&AGGREGATOR_SECRET, body, newest, |key, frame| {
        if Request::parse(frame).unwrap().ask != Ask::When {
            return server.exchange(keys.iter().position(|known| known == key).unwrap(), frame);
        }
        let mut later = vec![0; HEADER];
        let len = Reply { round: 0, say: Say::Later { ms: 5000 } }.emit(&mut later);
        later[..len].into()
    })
}

fn post(fleet: &mut Fleet, body: &[u8]) -> Vec<u8> {
    post_with(fleet, body, None).unwrap()
}

/// The first exchange of a device: its answer, and the body of the second.
fn brief(fleet: &mut Fleet, device: &mut Device) -> (Vec<u8>, Vec<u8>) {
    let answer = post(fleet, &device.turn(&[]).unwrap());
    let body = device.turn(&answer).unwrap();
    (answer, body)
}

/// A body without the request at its end.
fn upload_of(body: &[u8]) -> &[u8] {
    &body[..body.len() - REQUEST_LEN]
}

/// The records of a message whose handshake has `start` bytes.
fn records(message: &[u8], start: usize) -> Vec<&[u8]> {
    let (mut rest, mut records) = (&message[start..], Vec::new());
    while let [high, low, ..] = *rest {
        records.extend(rest.split_off(..2 + usize::from(u16::from_be_bytes([high, low]))));
    }
    records
}
