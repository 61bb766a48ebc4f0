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
    let changes = output(Command::new("git").args(["status", "--porcelain"]).current_dir(root()))?;
    ensure!(changes.is_empty(), "packages are made of a commit, and these are in none:\n{changes}");
    let (source, archive) = (target_dir().join("package-source"), target_dir().join("source.tar"));
    empty_directory(&source)?;
    output(
        Command::new("git").args(["archive", "HEAD", "--output"]).arg(&archive).current_dir(root()),
    )?;
    output(Command::new("tar").arg("-xf").arg(&archive).current_dir(&source))?;
    // Cargo would add these flags to the checkout's, which are the same.
    fs::remove_dir_all(source.join(".cargo"))?;

    let metadata = ["metadata", "--no-deps", "--format-version=1"];
    let metadata: Value =
        serde_json::from_str(&output(cargo().args(metadata).current_dir(&source))?)?;
    let mut package = cargo();
    package.args(["package", "--locked"]).args(options).current_dir(&source);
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
    eprintln!("The crates are in {}.", target_dir().join("package").display());
    eprintln!("To publish just these, run `cargo publish --workspace` in {}.", source.display());
    Ok(())
}
