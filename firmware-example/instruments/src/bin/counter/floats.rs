//! From `f32` to plaintexts, and on to packed bytes through the ready application.

use core::hint::black_box;

use ringsum_client::internals::announcement::{Keying, Terms};
use ringsum_client::internals::graph::Graph;
use ringsum_client::internals::keys::Keys;
use ringsum_client::internals::params::Params;
use ringsum_client::internals::scheme::Engine;
use ringsum_client::internals::secret::RoundSeed;
use ringsum_client::internals::update;
use ringsum_client::tensors::{Model, Tensor, Tensors, Training};
use ringsum_client::{Announcement, Application, Finish, Policy, Shape};

use crate::scheme::count_frames;
use crate::{check, count, report};

/// With the weight, four blocks.
const VALUES: usize = 8191;

/// Zeros, values beyond the clip, values below a step, and a spread over the clip.
const UPDATES: [fn(usize) -> f32; 4] =
    [|_| 0.0, |_| -1e30, |i| i as f32 * 1e-42, |i| (i % 23) as f32 * 0.77 - 8.5];

/// Counts the quantisers alone, also on floats that no update may hold.
#[inline(never)]
pub fn quantise(params: &Params, limit: u128) {
    let quantiser = black_box(announce(params, limit).encoding().f32_quantiser());
    let odd: [fn(usize) -> f32; 2] = [|_| f32::NAN, |_| f32::NEG_INFINITY];
    let (mut narrow, mut wide) = ([0; 6], [0; 6]);
    for (i, update) in UPDATES.iter().chain(&odd).enumerate() {
        let (floats, mut out) = (black_box(core::array::from_fn::<_, 64, _>(update)), [0; 64]);
        narrow[i] = count(&mut || quantiser.fill(black_box(&floats), black_box(&mut out)));
        let mut differences = 0;
        wide[i] = count(&mut || {
            for (&x, &plain) in floats.iter().zip(&out) {
                differences |= quantiser.quantise_wide(x) ^ i128::from(plain);
            }
        });
        check(differences == 0, "quantising");
    }
    report("quantise_instructions_per_value", "narrow", 64, &narrow);
    report("quantise_instructions_per_value", "wide", 64, &wide);
}

/// All that a client does with each value of a trained tensor: the application's own check, the
/// digest, and the encryption. The engine holds a key.
#[inline(never)]
pub fn encrypt(engine: &mut Engine<&mut [u32]>, set: &str, params: &Params, limit: u128) {
    let round = announce(params, limit);
    let counts = [0, 1, 2, 3].map(|choice| {
        let keys = Keys::new(RoundSeed::new(black_box([choice; 32])), *round.context());
        let mut floats: [f32; VALUES] = core::array::from_fn(UPDATES[usize::from(choice)]);
        let mut tensors = [Tensor::f32("", &[VALUES as u64], black_box(&mut floats))];
        let mut app = Tensors::new(&mut tensors, |_: &mut Model| Training::Done).without_model();
        app.begin(&round);
        check(app.accept(&round), "accepting");

        let mut ready = false;
        let survey = count(&mut || {
            while !app.prepare(&round) {}
            ready = update::digest(&app, &round, 1, &keys).1;
        });
        check(ready && app.weight() == 1, "the update");
        let noise = keys.noise();
        let encrypt = count_frames(params, |strip, frame| {
            let values = |start, out: &mut [i32]| update::plaintext(&app, &round, start, out);
            engine.encrypt(strip, &noise, 1, values, frame);
        });
        survey + encrypt
    });
    report("f32_instructions_per_value", set, VALUES, &counts);
}

/// A round of 32 clients over one tensor.
#[inline(never)]
fn announce(params: &Params, limit: u128) -> Announcement {
    let terms = Terms {
        round: 1,
        seed: [0; 32],
        clauses: 0,
        params: *params,
        values: VALUES as u32,
        shapes: Shape::digest([Shape { name: "", integer: false, dims: &[VALUES as u64] }]),
        layout_len: 0,
        model_len: 0,
        model: [0; 32],
        clip: 8.0,
        limit,
        unit: 1,
        max_weight: 1,
        graph: Graph { seats: 32, degree: 31 },
        threshold: 22,
        min_roster: 23,
        policy: Policy::Resilient,
        finish: Finish::Share,
        public_weights: false,
        output: None,
        keying: Keying::Fresh,
        compression: None,
    };
    Announcement::parse(&terms.emit()).unwrap()
}
