//! `cargo xtask compat`: what was written against a release keeps working, and what it stored opens.
//!
//! Each release is built from the history, and meets today's programs only as processes do.

mod boards;
mod build;
mod hosts;
mod site;

use anyhow::{Context, Result};
use xtask::cortex_m::Toolchain;
use xtask::setup;

use build::{Programs, Release};

/// The commits that were released.
const RELEASES: [&str; 1] = ["f1e75ff"];

pub fn all() -> Result<()> {
    setup::qemu()?;
    let toolchain = Toolchain::set_up()?;
    let today = step("today: build", || Programs::today(&toolchain))?;
    for commit in RELEASES {
        against(commit, &today, &toolchain)?;
    }
    eprintln!("== compatible with {}", RELEASES.join(", "));
    Ok(())
}

fn against(commit: &'static str, today: &Programs, toolchain: &Toolchain) -> Result<()> {
    let step = |name: &str, work: &dyn Fn() -> Result<()>| step(&format!("{commit}: {name}"), work);
    let release = Release::unpack(commit)?;
    let old = &self::step(&format!("{commit}: build"), || release.programs(toolchain))?;

    step("its examples on today's libraries", &|| release.run_examples())?;
    step("its clients and operator, today's server", &|| hosts::rounds(today, old, [old; 2]))?;
    step("today's clients and operator, its server", &|| hosts::rounds(old, today, [today; 2]))?;
    step("a fleet of both", &|| hosts::rounds(today, today, [old, today]))?;
    step("rounds that its clients do not know", &|| hosts::declines(today, old))?;
    step("an upgrade in mid-round", &|| hosts::upgrades(old, today))?;

    // Training is deterministic, so a firmware must give the same mean with any server.
    let expected =
        self::step(&format!("{commit}: its firmware alone"), || boards::round(old, old))?;
    step("its firmware, today's server", &|| boards::same(boards::round(today, old)?, &expected))?;
    step("today's firmware, its server", &|| {
        boards::same(boards::round(old, today)?, &boards::round(today, today)?)
    })?;
    step("its firmware's source on today's library", &|| {
        let ported = Programs { images: release.ported_images(toolchain)?, ..today.clone() };
        boards::same(boards::round(today, &ported)?, &expected)
    })?;
    step("a board's upgrade in mid-round", &|| {
        boards::same(boards::upgrade(old, today)?, &expected)
    })
}

fn step<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    eprintln!("== {name}");
    work()
        .with_context(|| format!("{name} failed; the logs are in {}", site::directory().display()))
}
