//! Rounds of host clients, whose sums of integers are checked exactly.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::build::Programs;
use super::cluster::Objects;
use super::process::{Process, directory};
use super::site::Site;
use super::tensors::values;

pub const CLIENTS: usize = 4;
/// More than two blocks.
const VALUES: usize = 5000;
pub const OPEN: &str = "round open --like in-0.npy --sum --deadline 120";
pub const CLIENT: &str = "in-#.npy --out got-#.csv";

/// Each mode's options, for the round and for its clients, and the clients' weights in it.
const MODES: [(&str, &str, [i32; CLIENTS]); 9] = [
    ("", "--precompute", [1; _]),
    ("--policy strict --finish key", "--strict-only --frame 1024", [1; _]),
    ("--scheme ckks --max-weight 13", "--weight 1#", [10, 11, 12, 13]),
    ("--preset paper-1", "", [1; _]),
    ("--preset paper-3", "", [1; _]),
    ("--policy strict --public-weights c-0=1,c-1=2,c-2=3,c-3=4", "", [1, 2, 3, 4]),
    ("--output-client c-1", "--hidden-only", [1; _]),
    ("--policy strict --standing found", "", [1; _]),
    ("--policy strict --standing resume", "", [1; _]),
];

/// One value of a client's update, from -1000 to 1000.
pub fn value(client: usize, index: usize) -> i32 {
    ((index * 7919 + client * 104_729) % 2001) as i32 - 1000
}

fn site<'a>(server: &Programs, operator: &'a Programs) -> Result<Site<'a>> {
    let site = Site::new(server, operator, CLIENTS)?;
    write_updates()?;
    Ok(site)
}

pub fn write_updates() -> Result<()> {
    let header = format!("{{'descr': '<i4', 'fortran_order': False, 'shape': ({VALUES},), }}");
    for client in 0..CLIENTS {
        let mut npy = [b"\x93NUMPY\x01\x00\x76\x00", format!("{header:117}\n").as_bytes()].concat();
        npy.extend((0..VALUES).flat_map(|index| value(client, index).to_le_bytes()));
        fs::write(directory().join(format!("in-{client}.npy")), npy)?;
    }
    Ok(())
}

/// Checks a sum, and deletes it, so that it cannot pass for the next round's.
pub fn check(file: &str, weights: [i32; CLIENTS]) -> Result<()> {
    let sum =
        |index| (0..CLIENTS).map(|client| weights[client] * value(client, index)).sum::<i32>();
    let is_right = values(file)?.into_iter().eq((0..VALUES).map(sum).map(f64::from));
    ensure!(is_right, "{file} is not the sum of the updates");
    Ok(fs::remove_file(directory().join(file))?)
}

/// Waits for the first clients to end, and checks what each has saved.
pub fn deliver(clients: Vec<Process>, weights: [i32; CLIENTS]) -> Result<()> {
    clients.into_iter().enumerate().try_for_each(|(index, client)| {
        client.exits(0)?;
        check(&format!("got-{index}.csv"), weights)
    })
}

/// Starts the first `count` clients, of which `held` does not upload.
fn start(
    site: &Site,
    programs: &Programs,
    count: usize,
    held: Option<usize>,
) -> Result<Vec<Process>> {
    (0..count).map(|index| site.client(programs, index, CLIENT, held == Some(index))).collect()
}

/// Every mode, each kind of loss and each of the operator's commands. The clients alternate between
/// the two versions of `fleet`.
pub fn rounds(server: &Programs, operator: &Programs, fleet: [&Programs; 2]) -> Result<()> {
    let site = site(server, operator)?;
    let client = |index: usize, line: &str, held| site.client(fleet[index % 2], index, line, held);
    for (mode, options, weights) in MODES {
        let play = || {
            site.run(&format!("{OPEN} {mode}"))?;
            let line = format!("{CLIENT} {options}");
            let clients = (0..CLIENTS).map(|index| client(index, &line, false));
            deliver(clients.collect::<Result<_>>()?, weights)?;
            if mode.contains("output-client") {
                return Ok(());
            }
            site.run("round result --out sum.csv")?;
            check("sum.csv", weights)
        };
        play().with_context(|| format!("in a round with `{mode}`"))?;
    }

    // One client is lost before its upload, and another after: their neighbours' shares are opened.
    site.run("enroll c-4")?;
    site.run(&format!("{OPEN} --lost 0.4"))?;
    let lost = site.client(fleet[0], 4, "in-0.npy", true)?;
    let clients = (0..CLIENTS).map(|index| client(index, CLIENT, false));
    let mut clients = clients.collect::<Result<Vec<_>>>()?;
    site.reach("upload", CLIENTS)?;
    drop((lost, clients.pop()));
    site.run("round expel c-4")?;
    site.reach("finish", CLIENTS - 1)?;
    site.run("round expel c-3")?;
    deliver(clients, [1; _])?;

    site.run("revoke c-4")?;
    ensure!(site.run("enroll --list")?.contains("c-4 (revoked)"), "c-4 is not listed as revoked");
    site.run(OPEN)?;
    let waiting = client(0, CLIENT, false)?;
    site.reach("join", 1)?;
    ensure!(site.run("round status --clients")?.contains("c-0"), "the status lacks its client");
    site.run("round abort")?;
    ensure!(waiting.exits(1)?.1.contains("aborted"), "the client was not told of the abort");
    Ok(())
}

/// Kills the server and every client in each phase that waits, and goes on with today's. With
/// `objects`, the server is a cluster.
pub fn upgrades(old: &Programs, today: &Programs, objects: Option<Objects>) -> Result<()> {
    for phase in ["join", "upload", "finish"] {
        upgrade(old, today, objects, phase).with_context(|| format!("in the {phase} phase"))?;
    }
    Ok(())
}

fn upgrade(old: &Programs, today: &Programs, objects: Option<Objects>, phase: &str) -> Result<()> {
    let (mut site, last) = (site(old, old)?, CLIENTS - 1);
    if let Some(objects) = objects {
        site.migrate(old, objects)?;
    }
    found_cohort(&site, old)?;

    site.run(OPEN)?;
    let mut clients = start(&site, old, if phase == "join" { last } else { CLIENTS }, Some(last))?;
    if phase == "finish" {
        // The first client stops after its upload, and the last one's then fixes the roster.
        site.reach("upload", last)?;
        drop((clients.pop(), clients.remove(0)));
        clients.push(site.client(old, last, CLIENT, false)?);
    }
    site.reach(phase, last)?;
    drop(clients);
    site.upgrade(today)?;
    deliver(start(&site, today, CLIENTS, None)?, [1; _])?;
    resume_cohort(&site, today)
}

/// Moves the release's state directory into a cluster of today's nodes.
pub fn migration(old: &Programs, today: &Programs) -> Result<()> {
    let mut site = site(old, old)?;
    found_cohort(&site, old)?;
    site.migrate(today, Objects::Directory)?;
    resume_cohort(&site, today)
}

/// Runs round 1, which leaves a result and both sides of a standing cohort.
fn found_cohort(site: &Site, clients: &Programs) -> Result<()> {
    site.run(&format!("{OPEN} --policy strict --standing found"))?;
    deliver(start(site, clients, CLIENTS, None)?, [1; _])
}

/// Uses all that [`found_cohort`] left.
fn resume_cohort(site: &Site, clients: &Programs) -> Result<()> {
    site.run("round result 1 --out sum.csv")?;
    check("sum.csv", [1; _])?;
    site.run(&format!("{OPEN} --policy strict --standing resume"))?;
    deliver(start(site, clients, CLIENTS, None)?, [1; _])
}
