//! `ringsum client` against the aggregator that cheats.

use std::fs;

use ringsum_tests::cheater::{
    Cheater, Link, Listener, OVERFLOWING, ROWS, SAFE, Victim, assert_same,
};

use crate::scratch::Scratch;

const SEEDS: u64 = 4;

/// What one run of the command has left behind.
struct Run {
    transcript: Vec<String>,
    uploads: usize,
    log: String,
}

/// Runs the command to its end, with `update.csv` holding `value` throughout at first.
fn run(
    seed: u64,
    victim: Victim,
    link: Link,
    value: &str,
    flags: &str,
    train: Option<&str>,
) -> Run {
    let (scratch, server) =
        (Scratch::new(), Listener::on(link, Cheater::new(seed, victim)).unwrap());
    fs::write(scratch.path("c.credential"), victim.credential()).unwrap();
    let row = format!("{value},2.5,3.5\n");
    fs::write(scratch.path("update.csv"), format!("a,b,c\n{}", row.repeat(ROWS))).unwrap();
    let address = server.server();
    let mut command = scratch.command(&format!(
        "client update.csv --credential c.credential --server {address} --model model.csv {flags}"
    ));
    command.args(train.iter().flat_map(|&train| ["--train", train]));
    let log = String::from_utf8(command.output().unwrap().stderr).unwrap();
    let cheater = server.cheater();
    Run { transcript: cheater.untimed_transcript(), uploads: cheater.uploads(), log }
}

/// Each of these victims, on each link that it can use.
fn on_each_link(victims: &[Victim]) -> impl Iterator<Item = (Victim, Link)> {
    victims.iter().flat_map(|&victim| Link::of(victim).iter().map(move |&link| (victim, link)))
}

/// A trainer that fails where a step of least squares on `x` would overflow, each time in another way.
fn fragile(x: f32) -> String {
    format!(
        "if awk -F, 'NR == 2 {{ exit !($1 * {x} * {x} > 3e38) }}' model.csv; then
            echo overflow
            case $((RINGSUM_ROUND % 4)) in
                0) exit 1;;
                1) sed '2s/^[^,]*/nan/' model.csv > update.csv;;
                2) head -3 model.csv > update.csv;;
            esac
        else cp model.csv update.csv; fi"
    )
}

/// Writes the same table in every round, with its columns in the order of the model's.
const CONSTANT: &str = r#"awk -F, '
    NR == 1 { print; for (i = 1; i <= 3; i++) row = row (i > 1 ? "," : "") (index("abc", $i) + 0.5) }
    NR > 1 { print row }' model.csv > update.csv"#;

#[test]
fn under_noise_a_host_whose_training_fails_looks_like_any_other() {
    for (victim, link) in on_each_link(&[Victim::NeedsNoise]) {
        let mut overflows = 0;
        let flags =
            ["--rounds 8", "--rounds 8 --out mean.csv", "--rounds 8 --no-repeats", "--rounds 1"];
        for (seed, flags) in (0..).zip(flags) {
            let [usual, failing] = [SAFE, OVERFLOWING]
                .map(|x| run(seed, victim, link, "1.5", flags, Some(&fragile(x))));
            assert_same(
                &usual.transcript,
                &failing.transcript,
                format!("{flags}: {}", failing.log),
            );
            assert!(!usual.log.contains("overflow"));
            overflows += failing.log.matches("overflow").count();
        }
        assert!(overflows >= 4, "{link:?}: {overflows}");
    }
}

/// Without `--train` the file comes from another program, which may have trained on the last model.
#[test]
fn under_noise_a_host_whose_file_is_spoilt_or_was_sent_before_looks_like_any_other() {
    for (victim, link) in on_each_link(&[Victim::NeedsNoise]) {
        let mut compared = 0;
        for seed in 0..SEEDS {
            let usual = run(seed, victim, link, "1.5", "--rounds 6", None);
            // A repeat takes two uploads.
            if usual.uploads < 2 {
                continue;
            }
            compared += 1;
            for (value, flags) in [("nan", "--rounds 6"), ("1.5", "--rounds 6 --no-repeats")] {
                let other = run(seed, victim, link, value, flags, None);
                assert_same(
                    &usual.transcript,
                    &other.transcript,
                    format!("{flags}: {}", other.log),
                );
                assert!(other.log.contains("gets zeros"), "{}", other.log);
            }
        }
        assert!(compared >= SEEDS / 2, "{link:?}: {compared}");
    }
}

#[test]
fn a_host_that_is_asked_for_some_rounds_uploads_in_no_more() {
    for (victim, link) in on_each_link(&Victim::ALL) {
        let mut counted = 0;
        for (seed, rounds) in (0..2 * SEEDS).zip([1, 6].into_iter().cycle()) {
            let out = if seed % 4 < 2 { "" } else { "--out mean.csv" };
            let run = run(seed, victim, link, "1.5", &format!("--rounds {rounds} {out}"), None);
            assert!(run.uploads <= rounds, "{victim:?} on {link:?}, seed {seed}: {}", run.log);
            counted += run.log.matches("closed during the upload").count();
        }
        assert!(counted > 0, "{victim:?} was never told that a round with its upload was closed");
    }
}

#[test]
fn with_no_repeats_an_update_leaves_once_in_whatever_order_and_types_it_is_asked_for() {
    for (victim, link) in on_each_link(&[Victim::AmongNeighbours, Victim::WithTrustee]) {
        let mut uploads = 0;
        for (seed, train) in (0..SEEDS).zip([None, Some(CONSTANT)].into_iter().cycle()) {
            let run = run(seed, victim, link, "1.5", "--rounds 8 --no-repeats", train);
            assert!(run.uploads <= 1, "{victim:?} on {link:?}, seed {seed}: {}", run.log);
            assert!(run.log.contains("was sent in round"), "{}", run.log);
            uploads += run.uploads;
        }
        assert!(uploads > 0);
    }
}
