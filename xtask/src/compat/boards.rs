//! Rounds of two emulated boards, each on a `ringsum bridge`, and two hosts.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask::{output, root, setup, target_dir};

use super::build::{IMAGES, Programs};
use super::site::{Process, Site, directory, ringsum, values};

const CLIENTS: usize = 4;
/// Where a provisioned board holds its credential and samples, which no new program may move.
const REGIONS: [(&str, u32); 2] = [("credential", 0x30000), ("samples", 0x31000)];

/// Powers up board `index`, and joins it to the server. An `mps2-an386` keeps its flash in a file.
fn board(site: &Site, programs: &Programs, index: usize) -> Result<[Process; 2]> {
    let mut qemu = Command::new(setup::QEMU);
    qemu.args(["-machine", IMAGES[index].machine.context("QEMU has no such board")?])
        .args(["-display", "none", "-monitor", "none", "-semihosting", "-serial", "pty", "-kernel"])
        .arg(&programs.images[index]);
    for (region, address) in REGIONS {
        qemu.args([
            "-device",
            &format!("loader,file=c-{index}.{region},addr={address},force-raw=on"),
        ]);
    }
    let mut qemu = Process::start(&format!("board-{index}"), qemu.current_dir(directory()))?;
    let port =
        qemu.says(|out| Some(out.split_once("redirected to ")?.1.split_once(' ')?.0.to_owned()))?;
    let mut bridge = ringsum(programs, &format!("bridge {port} --server {}", site.address));
    Ok([Process::start(&format!("bridge-{index}"), &mut bridge)?, qemu])
}

/// Gives the boards their samples, and opens a round on the untrained model, which is all zeros.
fn open(server: &Programs) -> Result<Site<'_>> {
    let site = Site::new(server, server, CLIENTS)?;
    for index in 0..IMAGES.len() {
        let mut rig = Command::new(target_dir().join("debug/rig"));
        rig.args(["samples", &index.to_string(), "24", &format!("c-{index}.samples")]);
        output(rig.current_dir(directory()))?;
    }
    fs::copy(root().join("firmware-example/model.npy"), directory().join("model.npy"))?;
    site.run("round open --model model.npy --bits 14 --deadline 120")?;
    Ok(site)
}

/// The round's mean. The hosts send zeros, so it is the boards' work.
fn result(site: &Site) -> Result<Vec<f64>> {
    let status = site.json("round result --out mean.csv")?;
    let whole = status["lost"] == 0 && status["roster"].as_array().map(Vec::len) == Some(CLIENTS);
    ensure!(whole, "a client was lost: {}", status["clients"]);
    let mean = values("mean.csv")?;
    ensure!(mean.iter().any(|&weight| weight != 0.0), "the boards learned nothing");
    Ok(mean)
}

pub fn same(mean: Vec<f64>, expected: &[f64]) -> Result<()> {
    ensure!(mean == expected, "the mean is not the one that this firmware gives its own server");
    Ok(())
}

/// One round of the boards, bridges and hosts of `fleet`.
pub fn round(server: &Programs, fleet: &Programs) -> Result<Vec<f64>> {
    let site = open(server)?;
    let _boards = (board(&site, fleet, 0)?, board(&site, fleet, 1)?);
    let host = |index| site.client(fleet, index, "model.npy", false);
    let _hosts = (host(2)?, host(3)?);
    result(&site)
}

/// The same, with new programs for the server, the hosts and the first board once that has uploaded.
/// QEMU keeps a micro:bit's flash in memory, so that board stays as it is.
pub fn upgrade(old: &Programs, today: &Programs) -> Result<Vec<f64>> {
    let mut site = open(old)?;
    let (first, _second) = (board(&site, old, 0)?, board(&site, old, 1)?);
    let hosts = (site.client(old, 2, "model.npy", false)?, site.client(old, 3, "model.npy", true)?);
    site.reach("upload", CLIENTS - 1)?;
    drop((first, hosts));
    site.upgrade(today)?;
    let host = |index| site.client(today, index, "model.npy", false);
    let _upgraded = (board(&site, today, 0)?, host(2)?, host(3)?);
    result(&site)
}
