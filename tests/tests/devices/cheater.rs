//! Firmware in Rust against the aggregator that cheats.

use std::cell::Cell;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use ringsum_client::message::{Event, Wants};
use ringsum_client::tensors::{Model, Tensor, Tensors, Trainer, Training, Values};
use ringsum_client::{
    Announcement, Application, Clause, Client, MemoryFlash, Participant, Progress, Reason,
    Settings, trustee, workspace_words,
};
use ringsum_tests::cheater::{COLUMNS, Cheater, OVERFLOWING, ROWS, SAFE, Victim, assert_same};
use ringsum_tests::messages::{MemoryStore, Radio, messenger};

const SEEDS: u64 = 12;
const ROUNDS: usize = 8;
const VALUES: usize = ROWS * COLUMNS.len();
const DIMS: [u64; 2] = [ROWS as u64, COLUMNS.len() as u64];

/// Runs a client until `ROUNDS` have ended, as a program would. `between` is that program's turn.
fn run<C: Participant>(
    mut client: C,
    cheater: &mut Cheater,
    mut between: impl FnMut(&mut C, Progress),
) {
    let (mut request, mut reply) = ([0; 1024], None);
    let (mut rng, mut steps, mut ended) = (ChaCha8Rng::seed_from_u64(0), 0, 0);
    while ended < ROUNDS {
        let progress = client.advance(reply.as_deref(), &mut request, &mut rng).unwrap();
        steps += 1;
        assert!(steps < 10_000, "it is stuck");
        match progress {
            Progress::Busy => {}
            Progress::Send(len) => {
                cheater.note_steps(std::mem::take(&mut steps));
                reply = Some(cheater.answer(&request[..len]));
            }
            _ => reply = None,
        }
        ended += usize::from(matches!(progress, Progress::Done { .. }));
        between(&mut client, progress);
    }
}

fn with_trustee<A: Application>(victim: Victim, app: A) -> trustee::Client<Vec<u32>, A> {
    let credential = trustee::Credential::parse(&victim.credential()).unwrap();
    trustee::Client::new(credential, vec![0; workspace_words(2048, 1)], app, Settings::default())
}

/// The ready application, with a model of zeros.
fn tensors<T: Trainer>(trainer: T) -> Tensors<'static, T> {
    let tensors = vec![Tensor::f32("", &DIMS, vec![0.0; VALUES].leak())];
    Tensors::new(tensors.leak(), trainer).with_copy(vec![0; 4 * VALUES].leak())
}

/// A step of least squares on the private example `x`. With `reports`, it says so if that overflows.
fn least_squares(x: f32, reports: bool, failures: &Cell<usize>) -> impl Trainer {
    move |model: &mut Model| {
        let Some([Values::F32(weights)]) = model.get_mut([""]) else { unreachable!() };
        weights.iter_mut().for_each(|w| *w -= 0.01 * ((*w * x - 1.0) * x));
        let has_failed = !weights[0].is_finite();
        failures.set(failures.get() + usize::from(has_failed));
        if has_failed && reports { Training::Failed } else { Training::Done }
    }
}

/// What the cheater sees of a device whose program looks at its application now and then.
fn transcript(seed: u64, victim: Victim, trainer: impl Trainer) -> Vec<String> {
    let (mut cheater, mut frames) = (Cheater::new(seed, victim), 0);
    run(with_trustee(victim, tensors(trainer)), &mut cheater, |client, progress| {
        if let Progress::Send(_) = progress {
            frames += 1;
            if frames % 17 == 0 {
                client.app_mut();
            }
        }
    });
    cheater.transcript()
}

#[test]
fn under_noise_a_device_whose_training_fails_looks_like_any_other() {
    let (sound, failing) = (Cell::new(0), Cell::new(0));
    for seed in 0..SEEDS {
        let seen = |x, reports, failures| {
            transcript(seed, Victim::NeedsNoise, least_squares(x, reports, failures))
        };
        let usual = seen(SAFE, false, &sound);
        assert_same(&usual, &seen(OVERFLOWING, false, &failing), format!("infinity, seed {seed}"));
        assert_same(&usual, &seen(OVERFLOWING, true, &failing), format!("failure, seed {seed}"));
    }
    assert!(sound.get() == 0 && failing.get() > SEEDS as usize);
}

/// The budget of a trustee that never hears of these rounds cannot help. Only the credential does.
#[test]
fn only_a_least_noise_in_the_credential_keeps_a_device_out_of_rounds_that_search_its_data() {
    let failures = Cell::new(0);
    let seen = |victim, x| {
        let of_seed = |seed| transcript(seed, victim, least_squares(x, false, &failures));
        Vec::from_iter((0..4).flat_map(of_seed))
    };
    assert!(seen(Victim::WithTrustee, SAFE) != seen(Victim::WithTrustee, OVERFLOWING));
    let guarded = seen(Victim::NeedsNoise, OVERFLOWING);
    assert_same(&seen(Victim::NeedsNoise, SAFE), &guarded, "with a least noise");
    assert!(guarded.iter().any(|line| line.contains("leave: WeakRound")));
}

/// An application that trains elsewhere, while the client waits.
#[derive(Default)]
struct Elsewhere {
    is_trained: bool,
}

impl Application for Elsewhere {
    fn begin(&mut self, _: &Announcement) {
        self.is_trained = false;
    }

    fn clause(&mut self, _: Clause<'_>) -> bool {
        true
    }

    fn accept(&mut self, _: &Announcement) -> bool {
        true
    }

    fn prepare(&mut self, _: &Announcement) -> bool {
        self.is_trained
    }

    fn values(&self, _: usize, out: &mut [i32]) {
        assert!(self.is_trained, "there are no values to read");
        out.fill(7);
    }
}

#[test]
fn under_noise_a_device_that_withdraws_looks_like_one_that_has_trained() {
    let mut uploads = 0;
    for seed in 0..SEEDS {
        let [trained, withdrawn] = [true, false].map(|succeeds| {
            let mut cheater = Cheater::new(seed, Victim::NeedsNoise);
            let client = with_trustee(Victim::NeedsNoise, Elsewhere::default());
            run(client, &mut cheater, |client, progress| match progress {
                Progress::Wait if succeeds => client.app_mut().is_trained = true,
                Progress::Wait => client.withdraw(Reason::Failed),
                _ => {}
            });
            uploads += cheater.uploads();
            cheater.transcript()
        });
        assert_same(&trained, &withdrawn, format!("seed {seed}"));
    }
    assert!(uploads > SEEDS as usize);
}

/// Runs a device of either kind, and shows `look` its application after every step.
fn run_as(victim: Victim, seed: u64, mut look: impl FnMut(Option<&Model>, &Model)) -> Cheater {
    let (mut cheater, failures) = (Cheater::new(seed, victim), Cell::new(0));
    let app = tensors(least_squares(SAFE, false, &failures));
    if victim == Victim::AmongNeighbours {
        let workspace = vec![0; workspace_words(2048, 1)];
        let client = Client::new(MemoryFlash::new(2), workspace, app, Settings::default()).unwrap();
        run(client, &mut cheater, |client, _| {
            look(client.app().whole_model(), client.app().model())
        });
    } else {
        let client = with_trustee(victim, app);
        run(client, &mut cheater, |client, _| {
            look(client.app().whole_model(), client.app().model())
        });
    }
    cheater
}

#[test]
fn a_program_that_counts_the_ends_of_rounds_uploads_in_no_more_than_that() {
    for victim in Victim::ALL {
        let uploads =
            Vec::from_iter((0..SEEDS).map(|seed| run_as(victim, seed, |_, _| {}).uploads()));
        assert!(uploads.iter().all(|&uploads| uploads <= ROUNDS), "{victim:?}: {uploads:?}");
        assert!(uploads.iter().any(|&uploads| uploads > ROUNDS / 2), "{victim:?}: {uploads:?}");
    }
}

/// Each of the cheater's models and means has one value throughout, and so has a trained model.
#[test]
fn tensors_that_are_part_old_and_part_new_are_never_called_whole() {
    let (mut torn, mut whole) = (0, 0);
    for (seed, victim) in (0..).zip(Victim::ALL) {
        run_as(victim, seed, |whole_model, model| {
            let values = model.f32("").unwrap();
            let is_torn = values[0] != values[VALUES - 1];
            assert!(!(is_torn && whole_model.is_some()));
            torn += usize::from(is_torn);
            whole += usize::from(whole_model.is_some());
        });
    }
    assert!(torn > 100 && whole > 100, "{torn} torn and {whole} whole");
}

/// Runs a device by message until `ROUNDS` have ended. Gives the cheater, and the device's steps.
fn by_message(seed: u64, victim: Victim, trainer: impl Trainer) -> (Cheater, Vec<usize>) {
    let mut wants = Wants::default();
    wants.result = true;
    let messenger = messenger(with_trustee(victim, tensors(trainer)), wants, 1024);
    let mut radio = Radio::new(messenger.with_store(MemoryStore::default()), 0);
    let (mut cheater, mut answer) = (Cheater::new(seed, victim), Vec::new());
    for _ in 0..100 * ROUNDS {
        let body = radio.turn(&answer).or_else(|_| radio.turn(&[])).unwrap();
        let ends = radio.events.iter().filter(|event| matches!(event, Event::Done { .. }));
        if ends.count() >= ROUNDS {
            return (cheater, radio.steps);
        }
        answer = cheater.exchange(&body);
    }
    panic!("it is stuck");
}

#[test]
fn by_message_a_device_whose_training_fails_looks_like_any_other_under_noise() {
    let failures = Cell::new(0);
    for seed in 0..SEEDS {
        let seen = |x, reports| {
            let (cheater, steps) =
                by_message(seed, Victim::NeedsNoise, least_squares(x, reports, &failures));
            [cheater.transcript(), steps.iter().map(usize::to_string).collect()].concat()
        };
        let usual = seen(SAFE, false);
        assert_same(&usual, &seen(OVERFLOWING, false), format!("infinity, seed {seed}"));
        assert_same(&usual, &seen(OVERFLOWING, true), format!("failure, seed {seed}"));
    }
    assert!(failures.get() > SEEDS as usize);
}

#[test]
fn by_message_a_program_that_counts_the_ends_of_rounds_uploads_in_no_more_than_that() {
    let failures = Cell::new(0);
    for victim in [Victim::WithTrustee, Victim::NeedsNoise] {
        let run =
            |seed| by_message(seed, victim, least_squares(SAFE, false, &failures)).0.uploads();
        let uploads = Vec::from_iter((0..SEEDS).map(run));
        assert!(uploads.iter().all(|&uploads| uploads <= ROUNDS), "{victim:?}: {uploads:?}");
        assert!(uploads.iter().any(|&uploads| uploads > ROUNDS / 2), "{victim:?}: {uploads:?}");
    }
}
