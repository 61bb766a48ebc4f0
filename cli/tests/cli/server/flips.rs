//! Single bits, flipped all over a state directory. Each ends in the right answers, or in a refusal
//! that names the damage.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use ringsum::server::{Config, Error, Member, RoundStatus, Server};
use ringsum_aggregator::Phase;

use super::damage::files;
use super::peer::{Counts, Peer, complete, reach};
use super::served::Served;
use super::stored::fixture;

type Sums = (u64, Vec<i128>);
type Files = BTreeMap<PathBuf, Vec<u8>>;

/// All that a server says of its state, once every round has ended.
#[derive(Debug)]
struct Answers {
    key: [u8; 32],
    members: Vec<Member>,
    rounds: Vec<(RoundStatus, Result<Sums, Error>)>,
}

/// Starts a server on these files. Returns its answers, and the files that it left.
async fn ask(state: &Files) -> (Result<Answers, Error>, Files) {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("rounds")).unwrap();
    state.iter().for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());
    let answers = async {
        let server = Server::start(Config::loopback(&dir)).await?;
        let (admin, mut rounds) = (server.admin(), Vec::new());
        for round in admin.numbers() {
            rounds.push((admin.wait(round).await.unwrap(), admin.sums(round).await));
        }
        server.stop().await;
        Ok(Answers { key: admin.public_key(), members: admin.members(), rounds })
    };
    (answers.await, files(dir.path()))
}

/// Flips `count` bits of one file, one at a time, and returns how many were noticed.
async fn sweep(state: &Files, name: &str, count: usize, rng: &mut StdRng) -> usize {
    let (right, kept) = ask(state).await;
    let (right, whole) = (right.unwrap(), &state[Path::new(name)]);
    // Most of a database is padding, so most flips go to its header and to the bytes that are not.
    let filled: Vec<_> = (0..whole.len()).filter(|&at| ![0, 255].contains(&whole[at])).collect();
    let mut noticed = 0;
    for trial in 0..count {
        let at = match trial % 8 {
            0 => rng.random_range(..whole.len()),
            1 => rng.random_range(..whole.len().min(320)),
            _ => *filled.choose(rng).unwrap_or(&0),
        };
        let (mut damaged, bit) = (state.clone(), rng.random_range(0..8));
        damaged.get_mut(Path::new(name)).unwrap()[at] ^= 1 << bit;
        let (answers, left) = ask(&damaged).await;
        let flip = format!("bit {bit} of byte {at} in {name}");
        let names_it = |text: &str| assert!(text.contains(name), "{flip}: {text}");
        let is_left =
            |file: &Path| assert!(left.get(file) == damaged.get(file), "{flip}: {file:?}");
        let Ok(answers) = answers.inspect_err(|error| names_it(&error.to_string())) else {
            damaged.keys().filter(|file| file.starts_with("rounds")).for_each(|file| is_left(file));
            noticed += 1;
            continue;
        };
        assert!(answers.key == right.key && answers.members == right.members, "{flip}");
        assert_eq!(answers.rounds.len(), right.rounds.len(), "{flip}");
        for ((status, sums), (right_status, right_sums)) in answers.rounds.iter().zip(&right.rounds)
        {
            let result = PathBuf::from(format!("rounds/{}.result", status.round));
            let mut status = status.clone();
            // A status that reads a damaged result says so, in place of what the result shows.
            if Path::new(name) == result && status.warnings != right_status.warnings {
                names_it(&status.warnings.concat());
                status.warnings.clone_from(&right_status.warnings);
            }
            if status != *right_status {
                assert_eq!(name, format!("rounds/{}.uploads", status.round), "{flip}");
                let abort = status.abort.as_ref().unwrap();
                assert!(
                    abort.contains("is damaged") || abort.contains("without part of"),
                    "{flip}"
                );
                assert!(sums.is_err(), "{flip}");
                noticed += 1;
            } else if let Err(Error::Damaged(damage)) = sums {
                names_it(&damage.to_string());
                is_left(&result);
                noticed += 1;
            } else {
                assert!(sums.as_ref().ok() == right_sums.as_ref().ok(), "{flip}");
                assert_eq!(left.contains_key(&result), kept.contains_key(&result), "{flip}");
            }
        }
    }
    eprintln!("{name}: {noticed} of {count} flips were refused, and the rest changed nothing");
    noticed
}

/// What SIGKILL leaves of a server with one round done, a second about to be summed, and a
/// revocation as its last commit.
fn killed() -> Files {
    let mut served = Served::new(5);
    let (mut peers, mut request) = (Peer::all(&served, 4), Counts::request());
    request.clients = Some(4);
    served.remote().open(&request, &[]).unwrap();
    complete(&served, &mut peers);
    served.remote().open(&request, &[]).unwrap();
    reach(&served, &mut peers, Phase::Finish);
    served.jam(2);
    served.restart();
    reach(&served, &mut peers, Phase::Sum);
    served.run("revoke c-4");
    served.process.kill();
    served.unjam(2);
    files(&served.path("ringsum-state"))
}

#[tokio::test]
async fn no_flipped_bit_alters_an_answer_or_costs_a_result() {
    let (state, rng) = (killed(), &mut StdRng::seed_from_u64(10));
    let (answers, stopped) = ask(&state).await;
    let rounds = answers.unwrap().rounds;
    assert!(rounds.iter().all(|(_, sums)| sums.as_ref().unwrap().1 == Counts::sum(0..4)));
    for (state, name, count) in [
        (&state, "state.redb", 120),
        (&stopped, "state.redb", 60),
        (&state, "checks", 10),
        (&state, "server.key", 20),
        (&state, "token", 10),
        (&state, "rounds/1.result", 20),
        (&state, "rounds/2.uploads", 40),
    ] {
        assert!(sweep(state, name, count, rng).await > 0, "no flip in {name} was noticed");
    }
}

#[tokio::test]
async fn nor_does_one_in_a_database_of_version_1() {
    let state = files(&fixture().join("ringsum-state"));
    assert!(sweep(&state, "state.redb", 60, &mut StdRng::seed_from_u64(1)).await > 0);
}
