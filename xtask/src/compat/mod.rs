//! `cargo xtask compat`: what was written against a release keeps working, and what it stored opens.
//!
//! Each release is built from the history, and meets today's programs only as processes do.
//!
//! | module | job |
//! |---|---|
//! | [`releases`], [`checks`] | what each release has, and what is tried against a release that has it |
//! | [`hosts`], [`clauses`], [`trustees`], [`boards`], [`python`] | the checks themselves |
//! | [`site`], [`cluster`], [`process`] | servers, trustees and clients of any version, and the services under them |
//! | [`training`], [`tensors`] | a model and updates whose mean is known, and their files |
//! | [`build`] | each version's programs |

mod boards;
mod build;
mod checks;
mod clauses;
mod cluster;
mod hosts;
mod process;
mod python;
mod releases;
mod site;
mod tensors;
mod training;
mod trustees;

use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use xtask::target_dir;

use build::Version;
use checks::{CHECKS, Check};
use releases::{RELEASES, Release};

/// `cargo xtask compat`. An argument is a release, or the start of the names of some checks.
pub fn task(args: &[&str]) -> Result<()> {
    if let ["--list" | "--help" | "-h"] = args {
        list();
        return Ok(());
    }
    let (today, mut passed, mut failed) = (Version::today(), 0, Vec::new());
    for (release, checks) in choose(args)? {
        let old = Version::unpack(release)?;
        for check in checks {
            let name = format!("{} {}", release.commit, check.name);
            if attempt(&name, || (check.run)(&old, &today))? {
                passed += 1;
            } else {
                failed.push(name);
            }
        }
    }
    eprintln!("compat: {passed} passed, {} failed", failed.len());
    ensure!(failed.is_empty(), "these checks failed:\n  {}", failed.join("\n  "));
    Ok(())
}

fn list() {
    println!("Usage: cargo xtask compat [RELEASE...] [CHECK...]\n");
    println!("Releases: {}\n", RELEASES.map(|release| release.commit).join(", "));
    println!("Checks, which the start of a name chooses:");
    for check in CHECKS {
        println!("  {:<24}{}", check.name, check.about);
    }
}

/// The releases that `args` choose, each with its checks. Where `args` name none, all are chosen.
fn choose(args: &[&str]) -> Result<Vec<(&'static Release, Vec<&'static Check>)>> {
    let is_release = |word: &&str| RELEASES.iter().any(|release| release.commit == *word);
    let (commits, names): (Vec<&str>, Vec<&str>) = args.iter().copied().partition(is_release);
    for name in &names {
        let is_known = CHECKS.iter().any(|check| check.name.starts_with(name));
        ensure!(is_known, "`{name}` is no release and no check; `--list` shows both");
    }
    let is_named =
        |check: &Check| names.is_empty() || names.iter().any(|name| check.name.starts_with(name));

    let mut chosen = Vec::new();
    for release in RELEASES {
        let checks = CHECKS.iter().filter(|check| is_named(check) && check.applies_to(release));
        let checks: Vec<_> = checks.collect();
        if !checks.is_empty() && (commits.is_empty() || commits.contains(&release.commit)) {
            chosen.push((release, checks));
        }
    }
    ensure!(!chosen.is_empty(), "none of those checks applies to those releases");
    Ok(chosen)
}

/// Runs a check, and says whether it passed. One that fails keeps its files and logs.
fn attempt(name: &str, check: impl FnOnce() -> Result<()>) -> Result<bool> {
    let kept = directory().join("failed").join(name.replace([' ', '/'], "-"));
    xtask::empty_directory(&process::directory())?;
    eprintln!("== {name}");
    let start = Instant::now();
    let Err(error) = check() else {
        eprintln!("== {name}: passed in {} s", start.elapsed().as_secs());
        return Ok(true);
    };
    xtask::empty_directory(&kept)?;
    fs::rename(process::directory(), &kept)?;
    eprintln!("== {name}: FAILED: {error:#}\nThe logs are in {}", kept.display());
    Ok(false)
}

/// Where the versions are built and tried.
fn directory() -> PathBuf {
    target_dir().join("compat")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(args: &[&str]) -> Vec<String> {
        let lines = choose(args).unwrap().into_iter().flat_map(|(release, checks)| {
            checks.into_iter().map(|check| format!("{} {}", release.commit, check.name))
        });
        lines.collect()
    }

    #[test]
    fn a_release_is_tried_for_what_it_has() {
        assert_eq!(chosen(&["trustees/ledger"]), ["79f4ffb trustees/ledger"]);
        assert_eq!(chosen(&["clauses"]), ["f1e75ff clauses/declined", "79f4ffb clauses/rounds"]);
        assert_eq!(chosen(&["examples", "f1e75ff"]), ["f1e75ff examples"]);
    }

    #[test]
    fn every_check_runs_against_some_release() {
        let all = chosen(&[]);
        assert!(CHECKS.iter().all(|check| all.iter().any(|line| line.ends_with(check.name))));
    }

    #[test]
    fn a_choice_of_nothing_is_an_error() {
        assert!(choose(&["trustes"]).is_err());
        assert!(choose(&["f1e75ff", "python"]).is_err());
    }
}
