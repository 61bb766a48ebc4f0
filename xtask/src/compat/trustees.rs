//! Trustee rounds of host clients, and the trustees' ledgers.

use std::ffi::OsStr;

use anyhow::{Context, Result, ensure};

use super::build::Programs;
use super::cluster::Objects;
use super::process::{directory, wait_for};
use super::site::{self, Site};
use super::{hosts, training};

const TRUSTEES: usize = 2;
const DEVICES: usize = 6;
/// About half the norm of each device's change.
const DP_CLIP: f64 = 4.0;
/// Far too little to protect anyone, so that a wrong update shows through it.
const DP_NOISE: f64 = 0.01;
/// What a round costs each device on its roster.
const RHO: f64 = 1.0 / (2.0 * DP_NOISE * DP_NOISE);
/// Two rounds come to an ε of about 10,700, and three to 15,900.
const BUDGET_OF_TWO_ROUNDS: &str = "--max-epsilon 13000";
const UPDATE: &str = "trained-#.safetensors";

/// Rounds without noise and with it. At first all but the server are of the `other` version. Then
/// there is a trustee of each, and clients of each.
pub fn rounds(server: &Programs, other: &Programs) -> Result<()> {
    fleet_rounds(server, other, [other; 2]).context("with all else of the other version")?;
    fleet_rounds(server, other, [other, server]).context("with trustees and clients of both")
}

fn fleet_rounds(server: &Programs, operator: &Programs, fleet: [&Programs; 2]) -> Result<()> {
    let site = Site::with_trustees(server, operator, DEVICES, &fleet, "")?;
    hosts::write_updates()?;
    site.run(&format!("{} --policy trustee --max-weight 13", hosts::OPEN))?;
    let line = format!("{} --weight 1#", hosts::CLIENT);
    let clients =
        (0..hosts::CLIENTS).map(|index| site.client(fleet[index % 2], index, &line, false));
    let clients = clients.collect::<Result<_>>()?;
    site.reach("upload", hosts::CLIENTS)?;
    site.run("round close")?;
    hosts::deliver(clients, [10, 11, 12, 13])?;

    training::write_files(DEVICES)?;
    open_with_noise(&site)?;
    (1..5).try_for_each(|device| upload(&site, fleet[device % 2], device))?;
    close(&site, &[1, 2, 3, 4])?;
    check_ledgers(fleet, [0, 1, 1, 1, 1, 0])
}

/// Replaces the trustees and then the server, all in one round. Each device's spending must stay, and
/// count against its budget. With `objects`, the server is a cluster.
pub fn upgrade(old: &Programs, today: &Programs, objects: Option<Objects>) -> Result<()> {
    let mut site = Site::with_trustees(old, old, DEVICES, &[old; TRUSTEES], BUDGET_OF_TWO_ROUNDS)?;
    if let Some(objects) = objects {
        site.migrate(old, objects)?;
    }
    training::write_files(DEVICES)?;
    open_with_noise(&site)?;
    (0..3).try_for_each(|device| upload(&site, old, device))?;
    close(&site, &[0, 1, 2])?;

    // In round 2, one device is stopped while it waits for the result.
    open_with_noise(&site)?;
    upload(&site, old, 0)?;
    let waiting_line = format!("{UPDATE} --out got.safetensors");
    let waiting = site.client(old, 3, &waiting_line, false)?;
    wait_for("c-3 to note that it waits", || {
        let mut files = directory().read_dir()?.flatten();
        Ok(files.find(|file| file.path().extension() == Some(OsStr::new("awaited"))))
    })?;
    drop(waiting);
    site.reach("upload", 2)?;

    site.upgrade_trustees(today)?;
    check_ledgers([today; _], [1, 1, 1, 0, 0, 0]).context("once the trustees were replaced")?;
    upload(&site, old, 4)?;
    site.reach("upload", 3)?;
    site.upgrade(today)?;
    upload(&site, today, 5)?;
    close(&site, &[0, 3, 4, 5])?;
    site.client(today, 3, &waiting_line, false)?.exits(0)?;
    check_mean("got.safetensors", &[0, 3, 4, 5])?;
    site.run("round result 1 --out first.safetensors")?;
    check_mean("first.safetensors", &[0, 1, 2])?;

    // The first device has spent its budget, half of it under each version.
    open_with_noise(&site)?;
    (0..4).try_for_each(|device| upload(&site, today, device))?;
    close(&site, &[1, 2, 3])?;
    check_ledgers([today; _], [2, 2, 2, 2, 1, 1])
}

fn open_with_noise(site: &Site) -> Result<()> {
    let noise = format!("--policy trustee --dp-clip {DP_CLIP} --dp-noise {DP_NOISE}");
    site.run(&format!("{} {noise}", training::OPEN)).map(drop)
}

fn upload(site: &Site, programs: &Programs, device: usize) -> Result<()> {
    site.client(programs, device, UPDATE, false)?.exits(0).map(drop)
}

/// Closes a round with noise, whose result must be the mean of just these devices.
fn close(site: &Site, roster: &[usize]) -> Result<()> {
    site.run("round close")?;
    let status = site.json("round result --out mean.safetensors")?;
    let clients = status["clients"].as_array().into_iter().flatten();
    let counted = clients.filter(|client| client["on_roster"] == true);
    let mut counted: Vec<_> = counted.filter_map(|client| client["name"].as_str()).collect();
    counted.sort_unstable();
    let expected: Vec<_> = roster.iter().map(|device| format!("c-{device}")).collect();
    ensure!(counted == expected, "the roster is {counted:?}, and not {expected:?}");
    check_mean("mean.safetensors", roster)
}

/// The mean must be off from that of the bounded changes by just as much as the noise says.
fn check_mean(file: &str, roster: &[usize]) -> Result<()> {
    let size = roster.len() as f64;
    let bounded = |&device: &usize| {
        let norm = training::change(device).map(|x| x * x).sum::<f64>().sqrt();
        training::change(device).map(|x| x * (DP_CLIP / norm).min(1.0) / size).collect()
    };
    let errors = training::errors(file, &roster.iter().map(bounded).collect::<Vec<_>>())?;
    let deviation = (errors.iter().map(|x| x * x).sum::<f64>() / errors.len() as f64).sqrt();
    // Over 3,000 values, a tenth is more than seven standard errors.
    let ratio = deviation / (DP_NOISE * DP_CLIP * (TRUSTEES as f64).sqrt() / size);
    ensure!((0.9..1.1).contains(&ratio), "{file} is off by {ratio} times its noise");
    Ok(())
}

/// Each trustee's ledger, as that version reads it, must have charged each device for so many rounds.
fn check_ledgers(trustees: [&Programs; TRUSTEES], rounds: [u32; DEVICES]) -> Result<()> {
    for (index, programs) in trustees.into_iter().enumerate() {
        let line = format!("trustee spending --state trustee-{index} --members members.txt");
        let ledger = site::json(programs, &line)?;
        for (device, rounds) in rounds.into_iter().enumerate() {
            let account = &ledger["devices"][device];
            let is_due = |rho: f64| (rho / RHO - f64::from(rounds)).abs() < 1e-3;
            ensure!(
                account["name"] == format!("c-{device}")
                    && account["rho"].as_f64().is_some_and(is_due),
                "c-{device} was in {rounds} rounds of ρ = {RHO}, but trustee {index} has {account}"
            );
        }
    }
    Ok(())
}
