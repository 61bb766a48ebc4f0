//! The drivers and the ready application in trustee rounds, with noise and without.

use std::time::Duration;

use ringsum_aggregator::{MemoryStaging, Options, Round, Spec};
use ringsum_client::driver::{Error, Event};
use ringsum_client::tensors::{Refusal, Training};
use ringsum_client::trustee::{Client, Credential};
use ringsum_client::{
    Application, Clause, MemoryFlash, Outcome, Participant, Policy, Reason, Settings,
};
use ringsum_tests::trustees::Keeper;

use crate::drivers::{KINDS, driver, until_done};
use crate::tensors::{Adder, App, OWN, VALUES, app, model, spec, values};
use crate::world::{self, Shared, World, member, workspace};

type Device = Client<Vec<u32>, App>;

struct Fleet {
    world: Shared,
    keeper: Keeper,
    devices: Vec<Device>,
}

fn credential(id: usize, keeper: &Keeper) -> Credential {
    let aggregator = world::credential().aggregator_key();
    Credential::new([8 * id as u8 + 8; 32], aggregator, &[keeper.key()], 0).unwrap()
}

fn trustee_spec(model: &[f64], change: impl FnOnce(&mut Options)) -> Spec {
    spec(model, OWN, 0, |options| {
        (options.clients, options.policy) = (4, Policy::Trustee);
        change(options);
    })
}

impl Fleet {
    fn open(mut spec: Spec, apps: [App; 4]) -> Self {
        let (world, mut keeper, staging) =
            (World::new(1), Keeper::new(1), MemoryStaging::default());
        keeper.list((0..4).map(|id| credential(id, &keeper).channel().public_key()).collect());
        spec.trustees = vec![keeper.offer()];
        let round = Round::open(spec, [1; 32], Duration::ZERO, &staging).unwrap();
        world.borrow_mut().round = Some((round, staging));
        let device =
            |(id, app)| Client::new(credential(id, &keeper), workspace(), app, Settings::default());
        let devices = apps.into_iter().enumerate().map(device).collect();
        let mut fleet = Self { world, keeper, devices };
        fleet.consult();
        fleet
    }

    /// Lets the trustee answer, and the aggregator add up.
    fn consult(&mut self) {
        let mut world = self.world.borrow_mut();
        let (round, staging) = world.round.as_mut().unwrap();
        let keys = [0, 1, 2, 3].map(|id| credential(id, &self.keeper).channel().public_key());
        while let Some(question) = round.question(0, |id| keys[id as usize], staging).unwrap() {
            let reply = self.keeper.ask(question.bytes()).bytes;
            round.answered(&question, &reply, Duration::ZERO, staging).unwrap();
        }
        if let Some(tally) = round.tally() {
            round.tallied(tally.run(staging, 1).unwrap(), Duration::ZERO);
        }
    }

    /// Runs a device, each on another kind of driver, up to its first news.
    fn visit(&mut self, id: usize) -> Event {
        self.world.borrow_mut().device = id as u64;
        let mut advance = driver(KINDS[id], &self.world, &credential(id, &self.keeper), id as u64);
        let mut events = (0..10_000).map(|_| advance(&mut self.devices[id]).unwrap());
        let news = events.find(|event| !matches!(event, Event::Busy | Event::Sleep { .. }));
        self.consult();
        news.unwrap()
    }

    /// Has the devices upload one after another, and then fetch the mean.
    fn play(&mut self) -> Vec<Vec<f64>> {
        (0..4).for_each(|id| assert_eq!(self.visit(id), Event::Uploaded { round: 1 }));
        let delivered = Event::Done { round: 1, outcome: Outcome::Delivered };
        (0..4).for_each(|id| assert_eq!(self.visit(id), delivered));
        self.devices.iter().map(|device| values(device.app().mean().unwrap())).collect()
    }

    fn offsets(&self, id: usize) -> &[f64] {
        &self.devices[id].app().trainer().offsets
    }
}

#[test]
fn every_driver_uploads_once_and_later_fetches_the_mean() {
    let model = model(0.5);
    let mut fleet = Fleet::open(trustee_spec(&model, |_| {}), [1, 2, 3, 4].map(app));
    for mean in fleet.play() {
        for index in 8..VALUES {
            let sum: f64 = (0..4).map(|id| (id + 1) as f64 * fleet.offsets(id)[index]).sum();
            assert!((mean[index] - model[index] - sum / 10.0).abs() < 3e-6);
        }
    }
}

#[test]
fn no_driver_runs_a_client_of_neighbours_on_a_credential_that_pins_trustees() {
    for kind in KINDS {
        let (world, mut client) = (World::new(1), member(0, MemoryFlash::new(2)).unwrap());
        world.borrow_mut().open(1);
        let mut advance = driver(kind, &world, &credential(0, &Keeper::new(1)), 1);
        let events: Vec<_> = (0..20).map(|_| advance(&mut client)).collect();
        assert!(events.iter().step_by(2).all(|event| *event == Err(Error::PinsTrustees)));
        assert_eq!(world.borrow().bytes, 0);
    }
}

#[test]
fn a_trustee_round_without_a_model_is_never_trained_from_the_last_result() {
    let mut fleet = Fleet::open(trustee_spec(&[], |_| {}), [1, 2, 3, 4].map(|w| app(w).resumed()));
    let mut advance = driver(KINDS[0], &fleet.world, &credential(0, &fleet.keeper), 1);
    let (outcome, _) = until_done(&fleet.world, || advance(&mut fleet.devices[0]));
    assert_eq!(outcome, Outcome::Left(Reason::Declined));
    assert_eq!(fleet.devices[0].app().refusal(), Some(Refusal::NoModel));
}

const BOUND: f64 = 2.0;

fn noisy_spec(model: &[f64]) -> Spec {
    // So little noise that the mean shows what each device sent.
    let mut spec = trustee_spec(model, |options| {
        (options.clip, options.noise, options.max_weight) = (BOUND, Some(1e-4), 1);
    });
    spec.add_clause(Clause::Deltas).unwrap();
    spec
}

fn norm(offsets: &[f64]) -> f64 {
    offsets[3..].iter().map(|x| x * x).sum::<f64>().sqrt()
}

#[test]
fn under_noise_a_large_update_is_scaled_to_the_bound_and_a_failure_sends_zeros() {
    let spoilers: [fn(&mut Adder); 2] = [
        |trainer| trainer.script = vec![Training::Failed],
        |trainer| trainer.offsets[9] = f64::NAN,
    ];
    for spoil in spoilers {
        let (model, mut apps) = (model(12.0), [1, 2, 3, 4].map(app));
        apps[1].trainer_mut().offsets[12..].fill(0.0);
        apps[1].trainer_mut().offsets[3..12].fill(0.125);
        spoil(apps[3].trainer_mut());
        let mut fleet = Fleet::open(noisy_spec(&model), apps);
        let norms = [0, 1, 2].map(|id| norm(fleet.offsets(id)));
        assert!(norms[0] > 2.0 * BOUND && norms[1] < BOUND, "{norms:?}");

        for mean in fleet.play() {
            assert_eq!(mean[..3], model[..3], "integers come from the model");
            for index in 3..VALUES {
                let sent = (0..3).map(|id| fleet.offsets(id)[index] * (BOUND / norms[id]).min(1.0));
                let error = (mean[index] - model[index] - sent.sum::<f64>() / 4.0).abs();
                // Six deviations of the noise, and for the scaled integers half a step.
                assert!(error < if index < 8 { 2.3e-3 } else { 3.2e-4 }, "{index}: {error}");
            }
        }
        let clipped = [0, 1].map(|id| fleet.devices[id].app().model().clipped());
        assert_eq!(clipped, [VALUES as u32 - 3, 0]);
    }
}

/// The client would shrink what is beyond the bound. The application must leave it next to nothing to do.
#[test]
fn under_noise_the_plaintexts_are_within_the_bound_and_use_it() {
    for (weight, size) in [(1, 1.0), (2, 1e30), (3, 37.0)] {
        let mut apps = [weight, 2, 3, 4].map(app);
        apps[0].trainer_mut().offsets[8..].iter_mut().for_each(|offset| *offset *= size);
        let mut fleet = Fleet::open(noisy_spec(&model(0.5)), apps);
        assert_eq!(fleet.visit(0), Event::Uploaded { round: 1 });
        let mut plaintexts = [1; VALUES];
        fleet.devices[0].app().values(0, &mut plaintexts);
        let limit = fleet.world.borrow().round.as_ref().unwrap().0.plan().encoding().limit();
        let used = norm(&plaintexts.map(f64::from)) / limit as f64;
        assert!(plaintexts[..3] == [0; 3] && (0.9999..=1.0).contains(&used), "{used}");
    }
}
