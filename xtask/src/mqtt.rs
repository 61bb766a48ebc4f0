//! The tests through Mosquitto.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use xtask::cortex_m::Toolchain;
use xtask::{run, setup};

use crate::cluster::Services;

/// Runs those that `args` choose.
pub fn task(args: &[&str]) -> Result<()> {
    run(tests()?.args(args))
}

/// Runs the round that every link shares, with another `ringsum` for its client on TCP.
pub fn with_client_on_tcp(ringsum: &Path) -> Result<()> {
    run(tests()?.arg("joint::").env("RINGSUM_TEST_TCP_CLIENT", ringsum))
}

fn tests() -> Result<Command> {
    setup::mosquitto()?;
    setup::qemu()?;
    Toolchain::set_up()?;
    // HAProxy is among these.
    let mut cargo = Services::set_up()?.cargo_test();
    crate::build_programs()?;
    cargo.args(["--test=mqtt", "--"]);
    Ok(cargo)
}
