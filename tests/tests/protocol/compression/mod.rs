//! Rounds whose uploads leave out their low bits.

mod garbage;
mod sums;
mod vectors;

use ringsum_aggregator::{Finish, Options, Phase, Plan, Policy, Spec, Standing};
use ringsum_tests::{Fleet, options, trustees};
use std::ops::Range;

const CLIENTS: u32 = 8;

/// A kind of round among neighbours.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Strict,
    /// Resilient and with private weights. One client is lost before its upload, and another after it.
    Losses,
    KeyFinish,
    PublicWeights,
    OutputClient,
    Standing,
    /// Every device precomputes.
    Pads,
}

const MODES: [Mode; 7] = {
    use Mode::*;
    [Strict, Losses, KeyFinish, PublicWeights, OutputClient, Standing, Pads]
};

/// What a round is planned for.
#[derive(Clone, Debug)]
struct Task {
    values: usize,
    error: f64,
    exact: Vec<Range<usize>>,
}

impl Task {
    fn new(values: usize, error: f64) -> Self {
        Self { values, error, exact: Vec::new() }
    }

    fn plan(&self, options: &Options) -> Plan {
        Plan::compressed(options, Some(self.error), &self.exact).unwrap()
    }

    fn among_neighbours(&self, mode: Mode, seed: u64) -> Fleet {
        let options = options(CLIENTS, self.values, |options| match mode {
            Mode::Strict | Mode::Standing => options.policy = Policy::Strict,
            Mode::Losses => options.max_weight = 50,
            Mode::KeyFinish => options.finish = Finish::Key,
            Mode::PublicWeights => {
                options.policy = Policy::Strict;
                options.public_weights = true;
                options.max_weight = 1000;
            }
            Mode::OutputClient => options.hidden_output = true,
            Mode::Pads => {}
        });
        let mut fleet = Fleet::with(seed, &options, |spec: &mut Spec| {
            spec.plan = self.plan(&options);
            match mode {
                Mode::Standing => spec.standing = Standing::Found,
                Mode::PublicWeights => {
                    spec.public_weights = (0..CLIENTS).map(|i| (i.into(), 1000 >> i)).collect();
                }
                Mode::OutputClient => spec.output_client = Some(0),
                _ => {}
            }
        });
        match mode {
            Mode::Standing => {
                fleet.run().unwrap();
                let cohort = fleet.server.round.cohort().unwrap();
                fleet.next_round(&options, |spec| {
                    spec.plan = self.plan(&options);
                    spec.standing = Standing::Resume(cohort);
                });
            }
            Mode::Losses => {
                fleet.silent_from[6] = Some(Phase::Upload);
                fleet.silent_from[7] = Some(Phase::Finish);
            }
            Mode::Pads => fleet.devices.iter_mut().for_each(|device| device.update_mut().delay = 1),
            _ => {}
        }
        fleet
    }

    fn with_trustees(&self, seed: u64, options: &Options) -> trustees::Fleet {
        let mut fleet = trustees::Fleet::new(seed, options);
        fleet.next_round(options, |spec| spec.plan = self.plan(options));
        fleet
    }

    /// Two trustees, and weights unless there is noise.
    fn trustee_options(&self, noise: Option<f64>) -> Options {
        trustees::options(CLIENTS, self.values, |options| {
            options.trustees = 2;
            options.noise = noise;
            options.max_weight = if noise.is_some() { 1 } else { 50 };
        })
    }
}
