//! The sum is right: at the extremes of every preset, at every length and under every weight.

use ringsum_aggregator::{Area, Finish, Loss, Options, Phase, Policy, Preset, Scheme};
use ringsum_client::{Ending, Outcome, Reason, workspace_words};
use ringsum_tests::{Device, Fleet, options};

/// Gives every device the lowest value, the highest, each in turn, and then its random ones.
fn push_to_extremes(fleet: &mut Fleet) {
    let limit = fleet.server.round.announcement().encoding().limit();
    for (index, device) in fleet.devices.iter_mut().enumerate() {
        let extremes = [-limit, limit, limit - 1, if index % 2 == 0 { limit } else { -limit }];
        device.update_mut().values[..4].copy_from_slice(&extremes);
    }
}

#[test]
fn the_presets_hold_what_the_paper_says_for_32_clients() {
    // The largest sum, and the most that it may be off, both as powers of two of the plaintext.
    for (preset, log_sum, error) in [
        (Preset::Paper1, 20, 0),
        (Preset::Paper2, 40, 1 << (40 - 30)),
        (Preset::Paper3, 45, 0),
        (Preset::Paper4, 90, 1 << (90 - 80)),
    ] {
        let mut fleet = Fleet::new(
            1,
            &options(32, 4200, |o| (o.preset, o.policy) = (Some(preset), Policy::Strict)),
        );
        push_to_extremes(&mut fleet);
        let roster = fleet.run().unwrap();
        let ((weight, sums), (_, expected)) =
            (fleet.server.result().unwrap(), fleet.expected(&roster));
        assert_eq!((roster.len(), weight), (32, 32));
        assert_eq!(expected[..2], [-1 << log_sum, 1 << log_sum]);
        assert!(
            sums.iter().zip(&expected).all(|(got, sum)| (got - sum).abs() <= error),
            "{preset:?}"
        );
        assert!(fleet.devices.iter().all(|device| device.update().result.1 == sums));
    }
}

#[test]
fn every_length_around_a_strip_and_a_block_is_right() {
    for values in [0, 1, 30, 31, 32, 33, 1022, 1023, 1024, 1025, 2047, 2048, 2049, 17_000] {
        for bits in [12, 22] {
            let mut fleet = Fleet::new(values as u64, &options(3, values, |o| o.bits = Some(bits)));
            fleet.devices[0].frame = 512;
            fleet.devices[1].frame = 65_536;
            assert_eq!(fleet.run(), Ok(vec![0, 1, 2]));
            assert!(fleet.devices.iter().all(|device| device.outcome == Some(Outcome::Delivered)));
        }
    }
}

#[test]
fn heavy_weights_on_the_largest_values_never_wrap() {
    for weights in [vec![1, 10, 1000], vec![60_000; 10], vec![1, u32::MAX, u32::MAX]] {
        for (scheme, bits) in [
            (Scheme::Bfv, 22),
            (Scheme::Ckks, 22),
            (Scheme::Bfv, 31),
            (Scheme::Bfv, 32),
            (Scheme::Ckks, 24),
            (Scheme::Ckks, 25),
            (Scheme::Bfv, 60),
        ] {
            let options = options(weights.len() as u32, 40, |o| {
                (o.scheme, o.bits, o.max_weight) =
                    (Some(scheme), Some(bits), *weights.iter().max().unwrap());
            });
            let mut fleet = Fleet::new(2, &options);
            push_to_extremes(&mut fleet);
            fleet
                .devices
                .iter_mut()
                .zip(&weights)
                .for_each(|(d, &weight)| d.update_mut().weight = weight);
            assert_eq!(fleet.run().unwrap().len(), weights.len());
            assert_eq!(
                fleet.server.round.total_weight(),
                Some(weights.iter().map(|&w| u64::from(w)).sum())
            );
        }
    }
}

#[test]
fn a_value_or_weight_beyond_the_limit_never_leaves() {
    let spoilers: [fn(&mut Device, i128); 4] = [
        |device, limit| device.update_mut().values[39] = limit + 1,
        |device, limit| device.update_mut().values[0] = -limit - 1,
        |device, limit| {
            device.update_mut().values[7] =
                if limit > 1 << 31 { i128::MIN } else { i32::MIN.into() }
        },
        |device, _| device.update_mut().weight = 2,
    ];
    for spoil in spoilers {
        for bits in [16, 31, 40] {
            let mut fleet = Fleet::new(3, &options(4, 40, |o| o.bits = Some(bits)));
            spoil(&mut fleet.devices[1], 1 << (bits - 1));
            assert_eq!(fleet.run(), Ok(vec![0, 2, 3]));
            assert_eq!(fleet.devices[1].outcome, Some(Outcome::Left(Reason::OutOfRange)));
            assert!(fleet.devices[1].uploaded.1.is_empty());
        }
    }
}

#[test]
fn one_client_too_many_is_refused_and_the_round_goes_on() {
    let mut fleet = Fleet::with(4, &options(3, 10, |_| {}), |spec| spec.enrolled = 4);
    fleet.run_until(Phase::Upload);
    let mut extra = Device::new(9);
    extra.update_mut().values = vec![1; 10];
    fleet.devices.push(extra);
    fleet.silent_from.push(None);
    assert_eq!(fleet.run(), Ok(vec![0, 1, 2]));
    assert_eq!(fleet.devices[3].outcome, Some(Outcome::Ended(Ending::Full)));
}

#[test]
fn clients_with_other_shapes_or_too_little_memory_decline_and_the_round_goes_on() {
    let options = options(6, 10, |o| (o.policy, o.preset) = (Policy::Strict, Some(Preset::Paper3)));
    let mut fleet = Fleet::new(5, &options);
    fleet.devices[0].update_mut().values.push(0);
    fleet.devices[1].workspace = workspace_words(1024, 1);
    fleet.devices[2].frame = 256;
    assert_eq!(fleet.run(), Ok(vec![3, 4, 5]));
    let lost: Vec<_> =
        fleet.server.round.status().clients.iter().filter_map(|client| client.lost).collect();
    assert_eq!(lost, [Reason::Declined, Reason::TooLarge, Reason::TooLarge].map(Loss::Left));
    assert!(fleet.server.now.is_zero(), "no phase waited for its deadline");
}

#[test]
fn the_model_reaches_every_client_and_a_damaged_one_is_not_trained_on() {
    let model: Vec<u8> = (0..3000).map(|i| (i % 251) as u8).collect();
    let options = options(4, 10, |o| o.finish = Finish::Key);
    let mut fleet = Fleet::with(6, &options, |spec| spec.model = model.clone());
    fleet.run_until(Phase::Upload);
    fleet.talk(0, None, |reply| reply.iter_mut().skip(500).for_each(|byte| *byte ^= 1), |_| false);
    assert_eq!(fleet.devices[0].outcome, Some(Outcome::Left(Reason::Corrupt)));
    assert_eq!(fleet.run(), Ok(vec![1, 2, 3]));
    assert!(fleet.devices[1..].iter().all(|device| device.update().model == model));
}

#[test]
fn a_tally_gives_the_same_on_any_number_of_threads() {
    let mut fleet = Fleet::new(7, &options(8, 70_000, |_| {}));
    fleet.devices.iter_mut().for_each(|device| device.frame = 65_536);
    fleet.silent_from[..2].copy_from_slice(&[Some(Phase::Upload), Some(Phase::Finish)]);
    fleet.run_until(Phase::Sum);
    let server = &mut fleet.server;
    server
        .round
        .tallied(server.round.tally().unwrap().run(&server.staging, 3).unwrap(), server.now);
    assert_eq!(fleet.run(), Ok((1..8).collect()));
}

#[test]
fn any_cut_into_jobs_gives_the_sum_and_a_partial_sum_counts_only_in_its_place() {
    for (clients, values, workers, jobs) in [(70, 40, 4, 6), (64, 9000, 5, 9), (4, 100_000, 3, 7)] {
        let change = |o: &mut Options| {
            (o.finish, o.corrupt, o.lost, o.bits) = (Finish::Key, 0.0, 0.0, Some(12));
        };
        let mut fleet = Fleet::new(1, &options(clients, values, change));
        fleet
            .devices
            .iter_mut()
            .for_each(|device| (device.frame, device.audited) = (65_519, false));
        fleet.run_until(Phase::Sum);
        let (tally, staging) = (fleet.server.round.tally().unwrap(), &fleet.server.staging);
        tally.run(staging, workers).unwrap();
        let by_threads = fleet.server.staged(Area::Result);
        let cut = tally.cut(workers);
        let partials = Vec::from_iter(
            (0..cut.jobs()).map(|job| tally.job(&cut, job, staging).unwrap().unwrap()),
        );
        let twice = |job: usize| Ok(partials[job.min(jobs - 2)].clone());
        assert_eq!((cut.jobs(), tally.finish(&cut, twice, staging, 1).is_err()), (jobs, true));
        let tallied = tally.finish(&cut, |job| Ok(partials[job].clone()), staging, 2).unwrap();
        fleet.server.round.tallied(tallied, fleet.server.now);
        assert_eq!(fleet.check().unwrap().len(), clients as usize);
        assert!(by_threads == fleet.server.staged(Area::Result));
    }
}
