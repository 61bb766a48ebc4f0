//! Whole rounds, in which each client is made anew for each exchange, from its file.

use std::path::PathBuf;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use ringsum_aggregator::{Abort, Finish, Loss, Options, Phase, Plan, Policy, Spec};
use ringsum_client::{
    Announcement, Application, Client, FileFlash, Participant, Reason, Settings, workspace_words,
};
use ringsum_relay::{ClientAnswer, Error, Playback, Relay, erase_parcel};
use tempfile::TempDir;

const CLIENTS: u64 = 10;

fn value(client: u64, index: usize) -> i32 {
    (client as i32 * 1009 + index as i32) % 4001 - 2000
}

/// An update that is ready once `trained` is set.
struct Update {
    client: u64,
    trained: bool,
}

impl Application for Update {
    fn accept(&mut self, _: &Announcement) -> bool {
        true
    }

    fn prepare(&mut self, _: &Announcement) -> bool {
        self.trained
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        (start..).zip(out).for_each(|(index, x)| *x = value(self.client, index));
    }
}

struct Fleet {
    dir: TempDir,
    options: Options,
}

impl Fleet {
    fn new(values: usize, policy: Policy, finish: Finish) -> Self {
        let mut options = Options::new(CLIENTS as u32, values);
        options.policy = policy;
        options.finish = finish;
        Self { dir: TempDir::new().unwrap(), options }
    }

    fn open(&self, number: u64) -> Relay {
        let spec = Spec::new(number, Plan::new(&self.options).unwrap(), [0; 32]);
        Relay::open(spec, (0..CLIENTS).collect()).unwrap()
    }

    fn file(&self, client: u64) -> PathBuf {
        self.dir.path().join(client.to_string())
    }

    /// Has a client answer, with the update that `trains_as` would have, or with none.
    fn play(
        &self,
        client: u64,
        parcel: &[u8],
        trains_as: Option<u64>,
    ) -> Result<ClientAnswer, Error> {
        let flash = FileFlash::open(self.file(client), 2).unwrap();
        let (workspace, app) =
            (vec![0; workspace_words(4096, 4)], Update { client, trained: false });
        let mut client = Client::new(flash, workspace, app, Settings::default())?;
        let mut playback = Playback::new(parcel.into())?;
        if playback.play(&mut client)? {
            match trains_as {
                Some(other) => *client.app_mut() = Update { client: other, trained: true },
                None => client.withdraw(Reason::Failed),
            }
            playback.play(&mut client)?;
        }
        Ok(playback.finish())
    }

    fn answer(&self, client: u64, parcel: &[u8]) -> ClientAnswer {
        self.play(client, parcel, Some(client)).unwrap()
    }

    /// Runs the exchanges before `until`, and counts them. Clients are silent from the given phase on.
    fn run(&self, relay: &mut Relay, until: Phase, silent: &[(u64, Phase)]) -> usize {
        let mut exchanges = 0;
        while relay.round().phase() < until {
            let phase = relay.round().phase();
            let pending = relay.pending();
            let parcels: Vec<_> = pending.iter().map(|&id| relay.parcel(id).unwrap()).collect();
            for (id, parcel) in pending.into_iter().zip(parcels) {
                if !silent.iter().any(|&(lost, from)| lost == id && from <= phase) {
                    relay.take(id, &self.answer(id, &parcel).parcel).unwrap();
                }
            }
            relay.advance(1).unwrap();
            exchanges += 1;
        }
        exchanges
    }

    fn assert_sum(&self, relay: &Relay, without: &[u64]) {
        let mut sums = vec![0; relay.round().plan().values()];
        relay.round().read_sums(relay.staging(), 0, &mut sums).unwrap();
        for (index, sum) in sums.into_iter().enumerate() {
            let roster = (0..CLIENTS).filter(|client| !without.contains(client));
            assert_eq!(sum, roster.map(|client| i128::from(value(client, index))).sum());
        }
    }
}

#[test]
fn a_round_takes_one_exchange_for_each_phase() {
    for (policy, exchanges) in [(Policy::Resilient, 4), (Policy::Strict, 3)] {
        for finish in [Finish::Share, Finish::Key] {
            // An upload has several frames.
            let fleet = Fleet::new(40_000, policy, finish);
            let mut relay = fleet.open(1);
            assert_eq!(fleet.run(&mut relay, Phase::Done, &[]), exchanges);
            fleet.assert_sum(&relay, &[]);
        }
    }
}

#[test]
fn clients_are_lost_in_every_phase_and_return_for_the_next_round() {
    let fleet = Fleet::new(100, Policy::Resilient, Finish::Share);
    let losses = [
        ([(1, Phase::Join), (2, Phase::Cohort)], 4, &[1, 2][..]),
        ([(3, Phase::Upload), (4, Phase::Finish)], 5, &[3]),
        ([(5, Phase::Finish), (6, Phase::Recover)], 5, &[]),
    ];
    for (number, (silent, exchanges, without)) in (1..).zip(losses) {
        let mut relay = fleet.open(number);
        assert_eq!(fleet.run(&mut relay, Phase::Done, &silent), exchanges);
        fleet.assert_sum(&relay, without);
    }
    let mut relay = fleet.open(4);
    fleet.run(&mut relay, Phase::Done, &[0, 1, 2, 3, 4].map(|id| (id, Phase::Upload)));
    assert!(matches!(relay.round().status().abort, Some(Abort::TooFewNeighbours { .. })));
    assert_eq!(relay.pending(), []);
}

#[test]
fn a_repeated_parcel_gives_the_same_bytes_or_none() {
    let fleet = Fleet::new(100, Policy::Resilient, Finish::Share);
    let mut relay = fleet.open(1);
    for next in [Phase::Cohort, Phase::Upload, Phase::Finish, Phase::Done] {
        let parcel = relay.parcel(0).unwrap();
        let first = fleet.answer(0, &parcel).parcel;
        assert!(first.len() > 64);
        assert_eq!(first, fleet.answer(0, &parcel).parcel);
        fleet.run(&mut relay, next, &[]);
    }

    let mut relay = fleet.open(2);
    fleet.run(&mut relay, Phase::Upload, &[]);
    let parcel = relay.parcel(0).unwrap();
    fleet.answer(0, &parcel);
    let changed = fleet.play(0, &parcel, Some(1)).unwrap();
    assert_eq!(changed.left, Some(Reason::UpdateChanged));
    assert!(changed.parcel.len() < 32);
}

#[test]
fn a_client_that_fails_or_loses_its_state_says_so() {
    let fleet = Fleet::new(100, Policy::Resilient, Finish::Key);
    let mut relay = fleet.open(1);
    fleet.run(&mut relay, Phase::Upload, &[]);
    std::fs::remove_file(fleet.file(1)).unwrap();
    let parcel = relay.parcel(0).unwrap();
    relay.take(0, &fleet.play(0, &parcel, None).unwrap().parcel).unwrap();
    fleet.run(&mut relay, Phase::Done, &[]);
    fleet.assert_sum(&relay, &[0, 1]);
    let lost: Vec<_> = relay.round().status().clients.iter().filter_map(|c| c.lost).collect();
    assert_eq!(lost, [Reason::Failed, Reason::StateLost].map(Loss::Left));
}

#[test]
fn an_erase_parcel_ends_its_round_and_no_later_one() {
    let fleet = Fleet::new(100, Policy::Resilient, Finish::Key);
    let mut first = fleet.open(1);
    fleet.run(&mut first, Phase::Finish, &[]);
    let finish = first.parcel(0).unwrap();
    assert!(fleet.answer(0, &finish).parcel.len() > 32);
    fleet.answer(0, &erase_parcel(1));
    assert!(fleet.answer(0, &finish).parcel.len() < 32);

    let mut second = fleet.open(2);
    fleet.run(&mut second, Phase::Upload, &[]);
    for late in [erase_parcel(1), finish] {
        assert!(fleet.answer(0, &late).parcel.len() < 32);
    }
    fleet.run(&mut second, Phase::Done, &[]);
    fleet.assert_sum(&second, &[]);
}

#[test]
fn damaged_parcels_neither_panic_nor_hang() {
    let fleet = Fleet::new(10, Policy::Resilient, Finish::Key);
    let mut rng = StdRng::seed_from_u64(1);
    let mut damage = |parcel: &[u8]| {
        let mut parcel = parcel.to_vec();
        let at = rng.random_range(0..parcel.len());
        if rng.random_ratio(1, 4) {
            parcel.truncate(at)
        } else {
            parcel[at] = rng.random()
        }
        parcel
    };
    let mut relay = fleet.open(1);
    let mut refused = 0;
    for next in [Phase::Cohort, Phase::Upload, Phase::Finish, Phase::Done] {
        let parcel = relay.parcel(0).unwrap();
        let answer = fleet.answer(0, &parcel).parcel;
        let state = std::fs::read(fleet.file(0)).unwrap();
        for _ in 0..50 {
            refused += usize::from(fleet.play(0, &damage(&parcel), Some(0)).is_err());
            std::fs::write(fleet.file(0), &state).unwrap();
            refused += usize::from(fleet.open(1).take(0, &damage(&answer)).is_err());
        }
        fleet.run(&mut relay, next, &[]);
    }
    assert!(refused > 50, "{refused}");
    fleet.assert_sum(&relay, &[]);
}
