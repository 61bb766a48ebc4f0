//! What a plan says of a client's link, against the frames of a real round.

use ringsum_aggregator::internals::{Attached, Pace};
use ringsum_aggregator::{Finish, Phase, Plan, Policy};
use ringsum_client::Progress;
use ringsum_client::internals::wire::{Batch, Reply, Say};
use ringsum_tests::{Fleet, Turn, options, trustees};

const VALUES: usize = 5000;
const MODEL: usize = 4 * VALUES;
/// These devices ask for no layout.
const ATTACHED: Attached = Attached { clauses: 0, layout: 0, model: MODEL as u64 };

/// The replies that one device has had.
#[derive(Debug, Default, PartialEq)]
struct Count {
    frames: u64,
    bytes: u64,
}

impl Count {
    fn planned(plan: &Plan, attached: Attached) -> Self {
        Self {
            frames: plan.round_trips(attached, 1024, Pace::Frame),
            bytes: plan.download_bytes(attached),
        }
    }

    fn add(&mut self, reply: &[u8]) {
        self.frames += 1;
        match Reply::parse(reply).unwrap().say {
            Say::Data(Batch { bytes, .. }) => self.bytes += bytes.len() as u64,
            // Otherwise they are the name of an attempt, which is framing.
            Say::Task(Batch { bytes, .. }) if bytes.len() != 8 => self.bytes += bytes.len() as u64,
            _ => {}
        }
    }
}

#[test]
fn a_trustee_round_takes_the_planned_bytes_and_frames() {
    let options = trustees::options(3, VALUES, |options| options.trustees = 2);
    for plan in [Plan::new(&options), Plan::compressed(&options, Some(1e-3), &[])] {
        let (plan, mut fleet) = (plan.unwrap(), trustees::Fleet::new(1, &options));
        fleet.next_round(&options, |spec| {
            spec.plan = plan.clone();
            spec.model = vec![0; MODEL];
        });
        fleet.consult();
        let (mut count, mut reply) = (Count::default(), None::<Vec<u8>>);
        // This device uses ML-KEM.
        while let (Progress::Send(_), request) = fleet.devices[1].step(reply.as_deref()).unwrap() {
            count.add(reply.insert(fleet.server.exchange(1, &request)));
        }
        let layout = fleet.server.round.spec().layout.len() as u64;
        assert_eq!(count, Count::planned(&plan, Attached { layout, ..ATTACHED }));
    }
}

#[test]
fn a_round_among_neighbours_takes_about_the_planned_bytes_and_frames() {
    for (policy, finish) in [(Policy::Strict, Finish::Key), (Policy::Resilient, Finish::Share)] {
        let mut options = options(32, VALUES, |options| options.policy = policy);
        options.finish = finish;
        let mut fleet = Fleet::with(1, &options, |spec| spec.model = vec![0; MODEL]);
        let mut count = Count::default();
        fleet.silent_from[0] = Some(Phase::Join);
        for phase in [Phase::Join, Phase::Cohort, Phase::Upload, Phase::Finish] {
            fleet.run_until(phase);
            let mut reply = None::<Vec<u8>>;
            while fleet.server.round.phase() == phase
                && let Turn::Send(request) = fleet.devices[0].step(reply.as_deref())
            {
                count.add(reply.insert(fleet.server.exchange(0, &request)));
            }
        }
        let planned = Count::planned(fleet.server.round.plan(), ATTACHED);
        // The first task for shares comes twice.
        assert!((planned.bytes..planned.bytes + 512).contains(&count.bytes), "{count:?}");
        assert!(count.frames.abs_diff(planned.frames) <= 1, "{count:?} beside {planned:?}");
    }
}
