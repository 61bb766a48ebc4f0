//! One whole round through the real server, with channel and disk, over loopback.
//!
//! The server is `ringsum serve` in a process of its own, so that the operating system can say
//! what it used. All clients run in this process, on the same cores, with their flash in memory.
//! The round sums integers, and the server's result and each that a client fetches are checked exactly.

mod clients;
mod services;
mod update;

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Instant;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use ringsum::files::{Dtype, Layout, TensorInfo};
use ringsum::options::RoundOptions;
use ringsum::server::{DeadlineSeconds, Directory, Member, RoundRequest, open_files};
use ringsum_aggregator::Phase;
use ringsum_client::credential::Credential;
use ringsum_measure::WholeRound;

use clients::Fleet;
use services::{Server, Trustee};
use update::{Synthetic, check_result};

/// Longer than any round here takes, so that no deadline passes.
const DEADLINE: f64 = 86_400.0;

/// Run one round through the real server, and print what it cost as JSON
#[derive(Parser)]
struct Args {
    /// The number of clients
    #[arg(long)]
    clients: u32,
    /// The number of values in an update
    #[arg(long)]
    values: usize,
    /// The percentage of clients that fall silent, a third each before cohort, upload and finish
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u32).range(..100))]
    silent: u32,
    /// Have the clients take turns at this many connections, each hanging up once it has nothing to do
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    connections: Option<u32>,
    /// Confine the server and the clients to this many cores (Linux)
    #[arg(long)]
    cores: Option<usize>,
    /// Where to put the state directory; it must be on the disk to be measured
    #[arg(long, default_value_os_t = env::temp_dir())]
    dir: PathBuf,
    #[command(flatten)]
    options: RoundOptions,
}

impl Args {
    /// The phase before which a client falls silent, if it does.
    fn silence(&self, client: u32) -> Option<Phase> {
        let silent = client < (u64::from(self.clients) * u64::from(self.silent) / 100) as u32;
        silent.then(|| [Phase::Cohort, Phase::Upload, Phase::Finish][client as usize % 3])
    }
}

#[cfg(target_os = "linux")]
fn confine(cores: usize) -> Result<()> {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
    let (allowed, mut chosen) = (sched_getaffinity(None)?, CpuSet::new());
    (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).take(cores).for_each(|c| chosen.set(c));
    ensure!(chosen.count() as usize == cores, "there are only {} cores", allowed.count());
    Ok(sched_setaffinity(None, &chosen)?)
}

#[cfg(not(target_os = "linux"))]
fn confine(_: usize) -> Result<()> {
    anyhow::bail!("--cores needs Linux")
}

fn main() -> Result<()> {
    if matches!(env::args().nth(1).as_deref(), Some("serve" | "trustee")) {
        return ringsum::commands::Cli::parse().run();
    }
    let args = Args::parse();
    args.cores.map(confine).transpose()?;
    let connections = args.connections.unwrap_or(args.clients);
    open_files::reserve(connections as usize)?;
    let tensors = [TensorInfo::vector(args.values)];
    let plan = args.options.clone().estimate(args.clients, 1, &tensors)?.plan;
    ensure!(plan.trustees() == 0 || args.silent == 0, "a trustee round waits for nobody");

    let state = tempfile::tempdir_in(&args.dir)?;
    let (aggregator, list) = (state.path().join("server"), state.path().join("members.txt"));
    let key = Directory::lock(&aggregator)?.context("the state is in use")?.public_key();
    let mut rng = StdRng::from_rng(&mut rand::rng());
    let secrets: Vec<[u8; 32]> = (0..args.clients).map(|_| rng.random()).collect();
    let member = |(client, &secret): (usize, _)| Member {
        name: client.to_string(),
        key: Credential::new(secret, key).public_key(),
        revoked: false,
    };
    let members: Vec<_> = secrets.iter().enumerate().map(member).collect();
    let mut lines = String::new();
    members.iter().try_for_each(|m| writeln!(lines, "{} {}", m.name, hex::encode(m.key)))?;
    fs::write(&list, lines)?;
    let trustee =
        |index| Trustee::start(&state.path().join(format!("trustee-{index}")), &list, key);
    let trustees: Vec<_> = (0..plan.trustees()).map(trustee).collect::<Result<_>>()?;
    let server = Server::start(&aggregator, connections, &trustees)?;
    let remote = &server.remote;
    remote.enroll(members)?;

    let tensor = TensorInfo { name: String::new(), dtype: Dtype::I32, shape: vec![args.values] };
    let mut request = RoundRequest::new(Layout::new(vec![tensor])?);
    request.options = RoundOptions { sum: true, ..args.options.clone() };
    request.deadlines = DeadlineSeconds::each(DEADLINE);
    let started = Instant::now();
    let round = remote.open(&request, &[])?.round;
    let fleet = Fleet { args: &args, plan, server: &server, round, key, secrets };
    let played = match (&trustees[..], args.connections) {
        ([], None) => fleet.stay_connected(),
        ([], Some(_)) => fleet.take_turns(connections),
        _ => fleet.upload_once(connections, &Vec::from_iter(trustees.iter().map(|t| t.key))),
    }?;
    let seconds = started.elapsed().as_secs_f64();

    let status = remote.status(Some(round), true)?;
    ensure!(status.phase == Phase::Done, "the round was aborted: {:?}", status.abort);
    let counted = |&client: &u32| args.silence(client).is_none_or(|phase| phase == Phase::Finish);
    let roster: Vec<_> = (0..args.clients).filter(counted).collect();
    ensure!(status.roster.iter().cloned().eq(roster.iter().map(u32::to_string)), "wrong roster");
    let updates: Vec<Synthetic> = roster.iter().map(|&client| fleet.update(client)).collect();
    let checksum = check_result(remote, round, &updates)?;
    ensure!(played.results.iter().all(|&got| got == checksum), "a client has a wrong result");

    let phases: Vec<_> = server.phases.try_iter().collect();
    let span =
        |pair: &[(String, Instant)]| (pair[0].0.clone(), (pair[1].1 - pair[0].1).as_secs_f64());
    let (server_peak_bytes, server_cpu_seconds) = server.process.usage().unzip();
    let (trustee_peak_bytes, trustee_cpu_seconds) =
        trustees.first().and_then(|trustee| trustee.process.usage()).unzip();
    let planned = if trustees.is_empty() { "planned" } else { "trustee" };
    let preset = args.options.preset.and_then(|preset| preset.to_possible_value());
    let report = WholeRound {
        name: preset.as_ref().map_or(planned, |preset| preset.get_name()).to_owned(),
        clients: args.clients,
        values: args.values,
        lost: status.lost,
        cores: thread::available_parallelism()?.get(),
        seconds,
        phase_seconds: phases.windows(2).map(span).collect(),
        server_cpu_seconds,
        server_peak_bytes,
        upload_bytes: played.most_sent,
        trustee_cpu_seconds,
        trustee_peak_bytes,
    };
    println!("{}", serde_json::to_string(&report)?);
    Ok(())
}
