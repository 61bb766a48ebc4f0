//! Whatever an aggregator sends the ready application, it neither panics nor passes the round's limit.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use ringsum_aggregator::{MemoryStaging, Round};
use ringsum_client::{Application, Attachment, Clause};

use crate::tensors::{OWN, VALUES, app, model, spec};
use crate::world::rng;

#[test]
fn edited_layouts_and_any_clauses_models_and_sums_are_survived() {
    let (mut rng, mut accepted) = (rng(1), 0);
    for (types, extra) in [(OWN, 0), (["i64", "f16", "f64"], 0), (["u8", "bf16", "f32"], 3)] {
        let spec = spec(&model(0.5), types, extra, |_| {});
        let (layout, model_len) = (spec.layout.clone(), spec.model.len());
        let round = Round::open(spec, [1; 32], Duration::ZERO, &MemoryStaging::default()).unwrap();
        let (round, ends) = (round.announcement(), [0, 3, 8, VALUES, VALUES + extra]);
        let mut app = app(1);
        app.trainer_mut().offsets.fill(0.0);
        for _ in 0..3000 {
            app.begin(round);
            let agreed = (0..rng.random_range(0..4)).all(|_| {
                let [values, digits] = [(); 2].map(|()| {
                    let [a, b] = [(); 2].map(|()| *ends.choose(&mut rng).unwrap());
                    a.min(b)..a.max(b)
                });
                app.clause(match rng.random_range(0..5) {
                    0 => Clause::Deltas,
                    1 => Clause::Clip { values, clip: 2f64.powi(rng.random_range(-1020..1020)) },
                    2 => Clause::Metric { name: "loss", digits },
                    3 => Clause::ClipCount { values, digits },
                    _ => Clause::Noise,
                })
            });
            let mut layout = layout.clone();
            for _ in 0..rng.random_range(0..3) {
                let at = rng.random_range(0..layout.len());
                layout[at] = *b"\",:ifu8164\xff".choose(&mut rng).unwrap();
            }
            app.receive(Attachment::Layout, 0, &layout);
            if !agreed || !app.accept(round) {
                continue;
            }
            accepted += 1;
            let (mask, frame) =
                (*[0, 0x3f, 0xff].choose(&mut rng).unwrap(), rng.random_range(1..99));
            let model: Vec<u8> = (0..model_len).map(|_| rng.random::<u8>() & mask).collect();
            for (offset, bytes) in (0..).step_by(frame).zip(model.chunks(frame)) {
                app.receive(Attachment::Model, offset, bytes);
            }
            while !app.prepare(round) {}
            let mut values = vec![i32::MIN; round.values()];
            for (start, out) in (0..).step_by(frame).zip(values.chunks_mut(frame)) {
                app.values(start, out);
            }
            let limit = round.encoding().limit();
            assert!(values.iter().all(|&value| i128::from(value).abs() <= limit), "{values:?}");

            let sum = |_| rng.random::<i128>() >> rng.random_range(0..128);
            let sums: Vec<_> = (0..round.values()).map(sum).collect();
            app.sums(round, rng.random::<u64>().unbounded_shr(rng.random_range(12..65)), 0, &sums);
            assert!(app.save());
        }
    }
    assert!(accepted > 1000, "only {accepted} rounds got past their clauses");
}
