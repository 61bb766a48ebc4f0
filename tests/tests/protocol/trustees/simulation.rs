//! Seeded trustee rounds with lost, late and repeated messages, reboots, restarts and damage.
//!
//! Every frame passes the audit, every round ends in the roster's exact sum or a clean abort, and no
//! upload that was acknowledged is lost.

use rand::RngExt;
use rand::seq::IndexedRandom;
use ringsum_aggregator::{Abort, Area, Loss, Phase, Question, Scheme};
use ringsum_client::Progress;
use ringsum_tests::trustees::{Fleet, options};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

#[derive(Default)]
struct Network {
    replies: BTreeMap<usize, Vec<u8>>,
    late_requests: Vec<(usize, Vec<u8>)>,
    late_replies: Vec<(usize, Vec<u8>)>,
    late_answers: Vec<(Question, Vec<u8>)>,
    /// The devices that were told that their upload is stored, with the round.
    acknowledged: BTreeSet<(u64, usize)>,
}

/// The server dies with only part of its latest entries on disk.
fn crash(fleet: &mut Fleet) {
    let entries = fleet.server.round.take_journal();
    fleet.server.journal.extend_from_slice(&entries[..fleet.rng.random_range(0..=entries.len())]);
    fleet.server.restart();
}

impl Network {
    fn carry(&mut self, fleet: &mut Fleet, index: usize) {
        let request =
            match fleet.devices[index].step(self.replies.remove(&index).as_deref()).unwrap() {
                (Progress::Send(_), request) => request,
                (Progress::Uploaded { round }, _) => {
                    self.acknowledged.insert((round, index));
                    return;
                }
                _ => return,
            };
        match fleet.rng.random_range(0..100) {
            0..3 => {}
            3..6 => self.late_requests.push((index, request)),
            6 => {
                fleet.server.handle(index, &request).unwrap();
                crash(fleet);
            }
            fate => {
                let reply = fleet.server.exchange(index, &request);
                if fate < 14 {
                    self.late_requests.push((index, request));
                    self.late_replies.push((index, reply.clone()));
                }
                if fate > 10 {
                    self.replies.insert(index, reply);
                }
            }
        }
    }

    fn consult(&mut self, fleet: &mut Fleet) {
        let (trustee, fate) =
            (fleet.rng.random_range(0..fleet.keepers.len()), fleet.rng.random_range(0..10));
        let Fleet { devices, keepers, server, .. } = fleet;
        let question = server
            .round
            .question(trustee, |id| devices[id as usize].key(), &server.staging)
            .unwrap();
        server.commit();
        let (Some(question), keeper) = (question, &mut keepers[trustee]) else { return };
        if fate == 0 {
            // It dies before its state is durable.
            keeper.trustee.handle(question.bytes(), &mut keeper.rng);
            return keeper.restart();
        }
        let reply = keeper.ask(question.bytes()).bytes;
        if fate > 1 {
            server.round.answered(&question, &reply, server.now, &server.staging).unwrap();
        }
        match fate {
            2 => crash(fleet),
            3 => keeper.restart(),
            _ => {}
        }
        fleet.server.commit();
        self.late_answers.push((question, reply));
    }

    fn mishap(&mut self, fleet: &mut Fleet, index: usize) {
        let (server, rng) = (&mut fleet.server, &mut fleet.rng);
        match rng.random_range(0..1000) {
            0..30 if let Some((from, request)) = self.late_requests.choose(rng) => {
                _ = server.exchange(*from, request)
            }
            30..45 if let Some((to, reply)) = self.late_replies.choose(rng) => {
                _ = self.replies.insert(*to, reply.clone())
            }
            45..55 if let Some((question, reply)) = self.late_answers.choose(rng) => {
                server.round.answered(question, reply, server.now, &server.staging).unwrap();
            }
            55..70 => fleet.devices[index].reboot(),
            70..80 => _ = fleet.devices[index].learner_mut(),
            80..85 => server.restart(),
            85..90 => server.now += Duration::from_secs(20),
            90 => server.round.revoke(&[index as u64], server.now),
            91 => server.damage(Area::Uploads, rng),
            100..200 => self.consult(fleet),
            _ => {}
        }
        fleet.server.commit();
    }
}

fn simulate(seed: u64, seen: &mut BTreeMap<&'static str, u32>) {
    let (devices, trustees) = (4 + seed as usize % 4, 1 + (seed % 7 / 2) as u8);
    let mut fleet = Fleet::new(seed, &options(devices as u32, 0, |o| o.trustees = trustees));
    fleet
        .devices
        .iter_mut()
        .for_each(|device| device.frame = *[300, 1024, 4096].choose(&mut fleet.rng).unwrap());
    let mut network = Network::default();
    for _ in 0..4 {
        let rng = &mut fleet.rng;
        let options =
            options(rng.random_range(3..=devices as u32), rng.random_range(0..200), |o| {
                (o.trustees, o.scheme) = (trustees, rng.random_bool(0.2).then_some(Scheme::Ckks));
                (o.bits, o.max_weight) =
                    *[(Some(10), 1), (Some(8), 5), (Some(22), 30)].choose(rng).unwrap();
            });
        fleet.next_round(&options, |spec| {
            (spec.enrolled, spec.deadlines.upload) = (devices as u32, Duration::from_secs(200))
        });
        let awake: Vec<_> = (0..devices).filter(|_| fleet.rng.random_bool(0.85)).collect();
        while !fleet.server.round.phase().is_over() {
            let index = fleet.rng.random_range(0..devices);
            network.mishap(&mut fleet, index);
            if awake.contains(&index) {
                network.carry(&mut fleet, index);
            }
            fleet.server.round.tick(fleet.server.now);
            fleet.server.commit();
            if fleet.server.round.phase() == Phase::Sum {
                fleet.server.move_on();
            }
        }
        awake.iter().for_each(|&index| _ = [0, 1].map(|_| fleet.talk(index, 1000)));

        let (status, number) = (fleet.server.round.status(), fleet.server.round.spec().number);
        for &(_, index) in network.acknowledged.range((number, 0)..) {
            let lost = status
                .clients
                .iter()
                .find(|client| client.client == index as u64)
                .expect("it is known")
                .lost;
            assert!(
                matches!(lost, None | Some(Loss::Revoked | Loss::Damaged)),
                "seed {seed}: {lost:?}"
            );
        }
        let what = match fleet.check() {
            Ok(_) => "exact sums",
            Err(Abort::TooFewClients { .. }) => "too few",
            Err(Abort::Damaged(_) | Abort::StateLost) if fleet.server.is_damaged => "damage named",
            Err(abort) => panic!("seed {seed}: {abort}"),
        };
        *seen.entry(what).or_default() += 1;
    }
    let attempts =
        fleet.devices.iter().map(|device| device.attempts.len().saturating_sub(4) as u32);
    *seen.entry("uploads begun again").or_default() += attempts.sum::<u32>();
}

#[test]
fn six_hundred_rounds_end_in_the_exact_sum_or_a_clean_abort_and_lose_no_acknowledged_upload() {
    let mut seen = BTreeMap::new();
    (0..150).for_each(|seed| simulate(seed, &mut seen));
    println!("{seen:?}");
    assert!(
        seen.len() == 4 && seen.values().all(|&count| count >= 10) && seen["exact sums"] > 300,
        "{seen:?}"
    );
}
