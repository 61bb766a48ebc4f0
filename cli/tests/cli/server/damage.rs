//! A state directory that is damaged, or whose parts do not belong together.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use ringsum_aggregator::Phase;
use ringsum_client::{Ending, Outcome};

use super::peer::{Counts, Peer, complete, reach, sums};
use super::served::{Served, serve};
use super::stored::{copy, fixture};
use crate::scratch::Scratch;

/// Every file of a state directory, by its path within.
pub fn files(state: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = [state, &state.join("rounds")].map(|dir| fs::read_dir(dir).unwrap());
    let paths = entries.into_iter().flatten().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| Some((path.strip_prefix(state).ok()?.into(), fs::read(&path).ok()?));
    paths.filter_map(read).filter(|(name, _)| name != Path::new("endpoints.json")).collect()
}

/// A server that has finished one round.
fn with_a_result() -> Served {
    let served = Served::new(3);
    served.remote().open(&Counts::request(), &[]).unwrap();
    complete(&served, &mut Peer::all(&served, 3));
    served
}

/// Checks that neither the server nor `enroll` takes the directory, and that both leave it as it is.
#[track_caller]
fn assert_refused(scratch: &Scratch, says: &str) {
    // Opening a database mends its header, so only its presence is compared.
    let lasting = || {
        let mut files = files(&scratch.path("ringsum-state"));
        files.entry("state.redb".into()).and_modify(Vec::clear);
        files
    };
    let before = lasting();
    serve(scratch, "true", "", "127.0.0.1:0").fail(says);
    scratch.refuse("enroll --list", says);
    assert!(before.iter().all(|(name, bytes)| lasting().get(name) == Some(bytes)));
    assert_eq!(before.contains_key(Path::new("state.redb")), scratch.path(DATABASE).exists());
}

const DATABASE: &str = "ringsum-state/state.redb";

#[test]
fn without_its_database_a_server_refuses_to_start_and_deletes_nothing() {
    let (mut served, old, bare) = (with_a_result(), Scratch::new(), Scratch::new());
    served.stop();
    copy(&fixture(), &old.path(""));
    bare.run("enroll a");
    for scratch in [&*served, &old, &bare] {
        fs::rename(scratch.path(DATABASE), scratch.path("aside")).unwrap();
        assert_refused(scratch, "state.redb is missing");
        fs::write(scratch.path(DATABASE), "").unwrap();
        assert_refused(scratch, "state.redb is damaged (it is empty)");
        fs::rename(scratch.path("aside"), scratch.path(DATABASE)).unwrap();
    }
    served.restart();
    assert_eq!(sums(&served, 1), Counts::sum(0..3));
}

#[test]
fn an_older_or_a_foreign_database_is_refused() {
    let mut served = Served::new(4);
    let save = |served: &Served, name| fs::copy(served.path(DATABASE), served.path(name)).unwrap();
    let load = |served: &Served, name| fs::copy(served.path(name), served.path(DATABASE)).unwrap();
    save(&served, "before the round");
    served.remote().open(&Counts::request(), &[]).unwrap();
    complete(&served, &mut Peer::all(&served, 4));
    save(&served, "before the revocation");
    served.run("revoke c-3");
    served.process.kill();
    save(&served, "whole");

    load(&served, "before the revocation");
    assert_refused(&served, "damaged or an older copy");
    served.run("enroll x --state other");
    load(&served, "other/state.redb");
    assert_refused(&served, "is not the one that this directory had");
    load(&served, "before the round");
    fs::remove_file(served.path("ringsum-state/checks")).unwrap();
    assert_refused(&served, "1.result is of a round that");

    load(&served, "whole");
    fs::remove_file(served.path("ringsum-state/checks")).unwrap();
    served.restart();
    assert!(served.run("enroll --list").0.ends_with("c-3 (revoked)\n"));
    assert_eq!(sums(&served, 1), Counts::sum(0..4));
}

#[test]
fn a_replaced_key_or_a_flipped_token_is_refused_but_a_new_token_is_not() {
    let scratch = Scratch::new();
    scratch.run("enroll a");
    scratch.run("enroll x --state other");
    for (name, says) in [("server.key", "was replaced"), ("token", "one bit of it has changed")] {
        let path = scratch.path(format!("ringsum-state/{name}"));
        let whole = fs::read(&path).unwrap();
        let mut flipped = whole.clone();
        let digit = whole.iter().rposition(|byte| (b'0'..=b'7').contains(byte)).unwrap();
        flipped[digit] ^= 1;
        let other = fs::read(scratch.path("other/server.key")).unwrap();
        fs::write(&path, if name == "token" { flipped } else { other }).unwrap();
        assert_refused(&scratch, says);
        fs::write(&path, whole).unwrap();
    }
    fs::write(
        scratch.path("ringsum-state/token"),
        "\u{feff}a-token-that-the-operator-chose-0123\r\n",
    )
    .unwrap();
    let served = Served::on(scratch, "true", "");
    served.process.await_log("token has changed");
    assert_eq!(served.remote().members().unwrap().len(), 1);
}

#[test]
fn a_start_deletes_only_what_the_database_accounts_for() {
    let scratch = Scratch::new();
    copy(&fixture(), &scratch.path(""));
    let file = |name| scratch.path(format!("ringsum-state/rounds/{name}"));
    // What a crash leaves: an ended round's uploads, and a round that was never announced.
    let spent = ["1.uploads", "4.uploads", "4.result"].map(file);
    let foreign = ["0.result", "01.result", "notes.txt"].map(file);
    spent.iter().chain(&foreign).for_each(|path| fs::write(path, "x").unwrap());
    let served = Served::on(scratch, "true", "");
    assert!(!spent.iter().any(|path| path.exists()) && foreign.iter().all(|path| path.exists()));
    served.process.await_log("0.result");
    assert_eq!(sums(&served, 1), Counts::sum(0..5));
}

#[test]
fn a_damaged_result_reaches_nobody_and_is_kept() {
    let served = Served::new(3);
    let mut peers = Peer::all(&served, 3);
    served.remote().open(&Counts::request(), &[]).unwrap();
    reach(&served, &mut peers, Phase::Sum);
    served.run("round status --wait");
    let path = served.path("ringsum-state/rounds/1.result");
    let whole = fs::read(&path).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 16;
    fs::write(&path, flipped).unwrap();
    served.refuse("round result --out out.npy", "1.result: the stored result is damaged");
    complete(&served, &mut peers[..1]);
    assert_eq!(peers[0].outcome, Some(Outcome::Ended(Ending::Damaged)));
    served.process.await_log("the stored result is damaged");
    fs::write(&path, &whole[..9]).unwrap();
    served.refuse("round result --out out.npy", "1.result: it is missing, or cut short");
    fs::write(&path, whole).unwrap();
    assert_eq!(sums(&served, 1), Counts::sum(0..3));
}
