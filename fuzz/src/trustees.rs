//! A true trustee round in which the fuzzer edits the messages on one of its paths.

use crate::{edit, script};
use ringsum_aggregator::trustee::{Offer, Trustee};
use ringsum_aggregator::{Phase, Round};
use ringsum_client::Progress;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::clause::Entry;
use ringsum_client::internals::keys::{hash, model_digest};
use ringsum_client::internals::wire::Reader;
use ringsum_client::trustee::Credential;
use ringsum_tests::trustees::{Fleet, options};

/// A small fleet in the mode that the low bits of `mode` choose.
fn fleet(mode: u8) -> Fleet {
    let options = options(3, 40, |o| {
        (o.bits, o.trustees, o.noise) = (Some(10), 1 + (mode & 1), (mode & 2 != 0).then_some(0.1));
    });
    let mut fleet = Fleet::new(1, &options);
    for (index, device) in fleet.devices.iter_mut().enumerate() {
        (device.audited, device.frame, device.uses_kem) = (false, 512, index == 0 && mode & 4 != 0);
    }
    fleet
}

/// Runs a round to its end, with edits to the frames to device 0 or from it, or to the messages to the
/// first trustee or from it. Any outcome will do, but a panic.
pub fn round(input: &[u8]) {
    let (mode, mut script) = script(input);
    let mut fleet = fleet(mode);
    let mut on = |path: u8, bytes: &mut Vec<u8>| {
        if mode >> 3 & 3 == path {
            edit(bytes, &mut script);
        }
    };
    for turn in 0..8 {
        let Fleet { devices, keepers, server, .. } = &mut fleet;
        if let Ok(Some(question)) =
            server.round.question(0, |id| devices[id as usize].key(), &server.staging)
        {
            let mut request = question.bytes().to_vec();
            on(0, &mut request);
            let mut reply = keepers[0].ask(&request).bytes;
            on(1, &mut reply);
            server.round.answered(&question, &reply, server.now, &server.staging).unwrap();
        }
        while fleet.keepers.len() > 1 && fleet.consult_one(1) {}
        let mut reply = None::<Vec<u8>>;
        for _ in 0..30 {
            let Ok((Progress::Send(_), mut request)) =
                fleet.devices[0].step(reply.take().as_deref())
            else {
                break;
            };
            on(2, &mut request);
            reply = fleet.server.handle(0, &request).ok();
            reply.iter_mut().for_each(|reply| on(3, reply));
        }
        if turn == 1 {
            _ = [1, 2].map(|device| fleet.talk(device, 100));
        }
        if fleet.server.round.phase() == Phase::Sum {
            fleet.server.move_on();
        }
    }
}

/// Edits an entry, and gives it a right checksum again, so that the edit reaches its parser.
fn edit_entry(entry: &mut Vec<u8>, script: &mut Vec<[u8; 4]>) {
    entry.truncate(entry.len() - 8);
    edit(entry, script);
    let check = hash("journal", &[entry]);
    entry.extend(&check[..8]);
}

/// Feeds the parsers of what is stored or committed to, whose checksums would stop most edits.
pub fn formats(input: &[u8]) {
    thread_local! {
        /// Rounds with two uploads: the fleet, and the announcement with its clauses.
        static ROUNDS: [(Fleet, Vec<u8>); 2] = [0, 3].map(|mode| {
            let mut fleet = fleet(mode);
            let bind = fleet.server.round.question(0, |_| [0; 32], &fleet.server.staging).unwrap().unwrap();
            _ = [0, 1].map(|device| fleet.visit(device));
            fleet.consult();
            (fleet, bind.bytes().into())
        });
    }
    let (mode, mut script) = script(input);
    ROUNDS.with(|rounds| {
        let (Fleet { devices, keepers, server, .. }, bind) = &rounds[usize::from(mode & 1)];
        let keeper = &keepers[0];
        match mode >> 1 & 3 {
            0 => {
                let mut entries = keeper.stored.clone();
                entries.iter_mut().for_each(|entry| edit_entry(entry, &mut script));
                _ = Trustee::restore(keeper.secret, keeper.rules, &entries)
                    .map(|trustee| trustee.status());
            }
            1 => {
                let mut entries = server.journal.clone();
                entries[1..].iter_mut().for_each(|entry| edit_entry(entry, &mut script));
                if let Ok(mut round) = Round::restore(&entries, server.now, &server.staging) {
                    let key_of = |id| devices[id as usize % 3].key();
                    _ = (
                        round.question(0, key_of, &server.staging),
                        round.status(),
                        round.trustees(),
                    );
                }
            }
            2 => {
                let (head, clauses) = bind.split_at(2 + Terms::len(2));
                let (mut head, mut clauses) = (head.to_vec(), clauses.to_vec());
                edit(&mut clauses, &mut script);
                head[11..43].copy_from_slice(&model_digest(&clauses));
                edit(&mut head, &mut script);
                let mut trustee =
                    Trustee::restore(keeper.secret, keeper.rules, &keeper.stored[..1]).unwrap();
                trustee.handle(&[head, clauses].concat(), &mut rand::rng());
            }
            _ => {
                let (bytes, mut r) = (&input[1..], Reader(&input[1..]));
                while Entry::parse(&mut r, 1 << 20).is_ok() {}
                _ = (Offer::parse([9; 32], bytes), Credential::parse(bytes).is_ok());
                _ = ringsum_aggregator::trustee::message::Request::parse(bytes).is_ok();
            }
        }
    });
}
