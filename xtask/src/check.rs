//! `cargo xtask test`: format, lint, documentation and every test, the quickest first.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use xtask::cortex_m::Toolchain;
use xtask::{cargo, root, run, setup};

use crate::cluster::Services;
use crate::python::Python;

/// The workspaces beside the main one that build for the host.
const SIDE_WORKSPACES: [&str; 2] = ["benches", "fuzz"];

/// The workspace that writes the header for C.
const HEADER: &str = "bindings/c/header";

/// Every workspace of the checkout.
pub const WORKSPACES: [&str; 5] = [".", "firmware-example", HEADER, "benches", "fuzz"];

pub fn all() -> Result<()> {
    setup::linters()?;
    setup::qemu()?;
    setup::c_tools()?;
    setup::mosquitto()?;
    let toolchain = Toolchain::set_up()?;
    let python = Python::set_up()?;
    let services = Services::set_up()?;

    step("format", || {
        WORKSPACES
            .into_iter()
            .try_for_each(|workspace| run(cargo_in(workspace).args(["fmt", "--all", "--check"])))
    })?;
    step("ruff and mypy", || python.lint())?;
    step("Clippy", || ["."].into_iter().chain(SIDE_WORKSPACES).try_for_each(clippy))?;
    step("documentation", || {
        let doc = ["doc", "--locked", "--workspace", "--no-deps", "--lib"];
        run(cargo().args(doc).env("RUSTDOCFLAGS", "-D warnings"))
    })?;
    step("ringsum.h", || run(cargo_in(HEADER).args(["run", "--locked", "--", "--check"])))?;
    step("Clippy for Cortex-M", || toolchain.lint())?;
    step("Clippy for clusters", || services.lint())?;
    step("tests", || run(services.cargo_test().arg("--no-fail-fast")))?;
    step("pytest", || python.test(&toolchain, &[]))
}

fn step(name: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
    eprintln!("== {name}");
    let start = Instant::now();
    work().with_context(|| format!("{name} failed"))?;
    eprintln!("== {name}: passed in {} s", start.elapsed().as_secs());
    Ok(())
}

fn cargo_in(workspace: &str) -> Command {
    let mut cargo = cargo();
    cargo.current_dir(root().join(workspace));
    cargo
}

fn clippy(workspace: &str) -> Result<()> {
    let mut cargo = cargo_in(workspace);
    cargo.args(["clippy", "--locked", "--workspace", "--all-targets", "--", "-D", "warnings"]);
    // Nothing is linked, so libFuzzer's C++ need not be compiled.
    run(cargo.env("CUSTOM_LIBFUZZER_PATH", "/unused/libfuzzer.a"))
}
