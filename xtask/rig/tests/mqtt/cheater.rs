//! `ringsum client` against the aggregator that cheats, which stands behind the bridge.

use std::fs;

use anyhow::Result;
use rig::mqtt::{Bridge, Broker};
use ringsum_tests::cheater::{Cheater, Link, Listener, ROWS, Victim, assert_same};

/// Trains as the model is, but fails in a way of the round's choosing if `FAILS` is set.
const TRAINER: &str = "case $FAILS$((RINGSUM_ROUND % 3)) in
    yes0) echo spoilt; exit 1;;
    yes1) echo spoilt; sed '2s/^[^,]*/nan/' model.csv > update.csv;;
    yes2) echo spoilt; head -3 model.csv > update.csv;;
    *) cp model.csv update.csv;;
esac";

/// What one run of the command has left behind.
struct Run {
    transcript: Vec<String>,
    uploads: usize,
    log: String,
}

fn run(broker: &Broker, seed: u64, victim: Victim, flags: &[&str], fails: &str) -> Result<Run> {
    let server = Listener::on(Link::Http, Cheater::new(seed, victim))?;
    let (url, directory) = (broker.url("cheater"), tempfile::tempdir()?);
    let _bridge = Bridge::start(&url, &server.server())?;
    fs::write(directory.path().join("credential"), victim.credential())?;
    fs::write(
        directory.path().join("update.csv"),
        format!("a,b,c\n{}", "1.5,2.5,3.5\n".repeat(ROWS)),
    )?;
    let mut client = rig::ringsum()?;
    client.args(["client", "update.csv", "--credential", "credential", "--model", "model.csv"]);
    client.args(["--server", &url]).args(flags).env("FAILS", fails).current_dir(&directory);
    let log = String::from_utf8(client.output()?.stderr)?;
    let cheater = server.cheater();
    Ok(Run { transcript: cheater.untimed_transcript(), uploads: cheater.uploads(), log })
}

#[test]
fn under_noise_a_host_whose_training_fails_looks_like_any_other() -> Result<()> {
    let (broker, mut failures) = (Broker::start()?, 0);
    for (seed, more) in (0..).zip([&[][..], &["--out", "mean.csv"], &["--no-repeats"]]) {
        let flags = [&["--rounds", "8", "--train", TRAINER], more].concat();
        let usual = run(&broker, seed, Victim::NeedsNoise, &flags, "")?;
        let failing = run(&broker, seed, Victim::NeedsNoise, &flags, "yes")?;
        assert_same(&usual.transcript, &failing.transcript, &failing.log);
        assert!(usual.uploads > 0 && !usual.log.contains("spoilt"), "{}", usual.log);
        failures += failing.log.matches("spoilt").count();
    }
    assert!(failures >= 4, "{failures}");
    Ok(())
}

#[test]
fn a_host_uploads_in_no_more_rounds_than_it_was_asked_for_and_with_no_repeats_in_one() -> Result<()>
{
    let (broker, mut closed, mut declined) = (Broker::start()?, 0, 0);
    for (seed, rounds) in (0..8).zip([1, 6].into_iter().cycle()) {
        let run = run(&broker, seed, Victim::WithTrustee, &["--rounds", &rounds.to_string()], "")?;
        assert!(run.uploads <= rounds, "seed {seed}: {}", run.log);
        closed += run.log.matches("closed during the upload").count();
    }
    for seed in 0..3 {
        let run = run(&broker, seed, Victim::WithTrustee, &["--rounds", "8", "--no-repeats"], "")?;
        assert!(run.uploads <= 1, "seed {seed}: {}", run.log);
        declined += run.log.matches("was sent in round").count();
    }
    assert!(closed > 0 && declined > 0, "{closed} were closed, and {declined} declined");
    Ok(())
}
