//! Rounds of host clients, whose sums of integers are checked exactly.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::build::Programs;
use super::site::{Process, Site, directory, ringsum, values, wait_for};

const CLIENTS: usize = 4;
/// More than two blocks.
const VALUES: usize = 5000;
const OPEN: &str = "round open --like in-0.npy --sum --deadline 120";
const CLIENT: &str = "in-#.npy --out got-#.csv";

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

fn value(client: usize, index: usize) -> i32 {
    ((index * 7919 + client * 104_729) % 2001) as i32 - 1000
}

fn site<'a>(server: &Programs, operator: &'a Programs) -> Result<Site<'a>> {
    let site = Site::new(server, operator, CLIENTS)?;
    let header = format!("{{'descr': '<i4', 'fortran_order': False, 'shape': ({VALUES},), }}");
    for client in 0..CLIENTS {
        let mut npy = [b"\x93NUMPY\x01\x00\x76\x00", format!("{header:117}\n").as_bytes()].concat();
        npy.extend((0..VALUES).flat_map(|index| value(client, index).to_le_bytes()));
        fs::write(directory().join(format!("in-{client}.npy")), npy)?;
    }
    Ok(site)
}

/// Checks a sum, and deletes it, so that it cannot pass for the next round's.
fn check(file: &str, weights: [i32; CLIENTS]) -> Result<()> {
    let sum =
        |index| (0..CLIENTS).map(|client| weights[client] * value(client, index)).sum::<i32>();
    let is_right = values(file)?.into_iter().eq((0..VALUES).map(sum).map(f64::from));
    ensure!(is_right, "{file} is not the sum of the updates");
    Ok(fs::remove_file(directory().join(file))?)
}

/// Waits for the first clients to end, and checks what each has saved.
fn deliver(clients: Vec<Process>, weights: [i32; CLIENTS]) -> Result<()> {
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

/// An old client declines each kind of round of wire version 2, the status says why, and that client
/// is in the next round.
pub fn declines(today: &Programs, old: &Programs) -> Result<()> {
    let mut site = site(today, today)?;
    let [server, key] = ["key", "trustee key"].map(|line| site.run(line));
    fs::write(directory().join("members.txt"), "")?;
    let line = format!(
        "trustee serve --server-key {} --members members.txt --listen 127.0.0.1:0 --json",
        server?
    );
    let mut trustee = Process::start("trustee", &mut ringsum(today, &line))?;
    site.serve(today, &format!("--trustee {}@{}", key?.trim(), trustee.address()?))?;

    let modes = ["--policy trustee", "--config rate=0.1", "--metrics loss"];
    let client = site.client(old, 0, &format!("{CLIENT} --rounds {}", modes.len() + 1), false)?;
    for mode in modes {
        site.run(&format!("{OPEN} {mode}"))?;
        let why = wait_for(&format!("the client to decline `{mode}`"), || {
            Ok(site.json("round status")?["clients"][0]["lost"].as_str().map(str::to_owned))
        })?;
        ensure!(why.contains("wire version 2"), "the status of `{mode}` says: {why}");
        site.run("round abort")?;
    }
    site.run(OPEN)?;
    let _others = (1..CLIENTS)
        .map(|index| site.client(old, index, CLIENT, false))
        .collect::<Result<Vec<_>>>()?;
    let log = client.exits(1)?.1;
    ensure!(log.matches("left round").count() == modes.len(), "the client says:\n{log}");
    check("got-0.csv", [1; _])
}

/// Kills the server and every client in each phase that waits, and goes on with today's.
pub fn upgrades(old: &Programs, today: &Programs) -> Result<()> {
    for phase in ["join", "upload", "finish"] {
        upgrade(old, today, phase).with_context(|| format!("in the {phase} phase"))?;
    }
    Ok(())
}

fn upgrade(old: &Programs, today: &Programs, phase: &str) -> Result<()> {
    let (mut site, last) = (site(old, old)?, CLIENTS - 1);
    site.run(&format!("{OPEN} --policy strict --standing found"))?;
    deliver(start(&site, old, CLIENTS, None)?, [1; _])?;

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

    // What the release stored: a result, and both sides of a standing cohort.
    site.run("round result 1 --out sum.csv")?;
    check("sum.csv", [1; _])?;
    site.run(&format!("{OPEN} --policy strict --standing resume"))?;
    deliver(start(&site, today, CLIENTS, None)?, [1; _])
}
