//! `cargo xtask package`: the crates that users need, each with its third-party notices.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xtask::{cargo, empty_directory, output, root, run, target_dir};

use crate::notices;

const LICENSES: [&str; 2] = ["LICENSE-APACHE", "LICENSE-MIT"];

/// Runs `cargo package` with these options, on a copy of the last commit that has the notices.
pub fn task(options: &[&str]) -> Result<()> {
    let changes = output(git().args(["status", "--porcelain"]))?;
    ensure!(changes.is_empty(), "packages are made of a commit, and these are in none:\n{changes}");
    // Cargo keeps the crates that it has verified, by their version and by this path. In another
    // commit's directory it would build each crate against stale copies of the others.
    let commit = output(git().args(["rev-parse", "--short", "HEAD"]))?;
    let directory = target_dir().join("packages").join(commit.trim());
    let (source, archive) = (directory.join("source"), directory.join("source.tar"));
    empty_directory(&source)?;
    output(git().args(["archive", "HEAD", "--output"]).arg(&archive))?;
    output(Command::new("tar").arg("-xf").arg(&archive).current_dir(&source))?;
    // Cargo would add these flags to the checkout's, which are the same.
    fs::remove_dir_all(source.join(".cargo"))?;

    let metadata = ["metadata", "--no-deps", "--format-version=1"];
    let metadata: Value =
        serde_json::from_str(&output(cargo().args(metadata).current_dir(&source))?)?;
    let mut package = cargo();
    package.args(["package", "--locked"]).args(options).current_dir(&source);
    package.env("CARGO_TARGET_DIR", &directory);
    // `publish = false` shows as an empty list of registries.
    let members = metadata["packages"].as_array().into_iter().flatten();
    for member in members.filter(|member| member["publish"].is_null()) {
        let field = |name: &str| member[name].as_str().context("Cargo's metadata lacks a field");
        let (name, manifest) = (field("name")?, Path::new(field("manifest_path")?));
        for license in LICENSES {
            ensure!(manifest.with_file_name(license).exists(), "{name} needs a copy of {license}");
        }
        fs::write(manifest.with_file_name(notices::FILE), notices::of(name)?)?;
        package.args(["--package", name]);
    }
    run(&mut package)?;
    eprintln!("The crates are in {}.", directory.join("package").display());
    eprintln!(
        "To publish them with their notices, run `cargo publish --workspace` in {}.",
        source.display()
    );
    Ok(())
}

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(root());
    git
}
