//! How three nodes share a trustee round, and what each device costs the database. It counts, and does
//! not time. `RINGSUM_DEVICES=3000`, with `--nocapture`, gives the figures of `docs/performance.md`.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs, thread};

use ringsum_aggregator::Phase;

use super::nodes::Cluster;
use crate::server::peer::{Counts, sums};
use crate::server::served::eventually;
use crate::server::trusted::{Trusted, request, wake};

/// Devices that are awake at any moment.
const AT_ONCE: usize = 96;

#[test]
fn three_nodes_share_a_round_evenly_and_no_ciphertext_enters_the_database() {
    let devices = env::var("RINGSUM_DEVICES").map_or(240, |count| count.parse().unwrap());
    let (scratch, _trustees, options) = Trusted::prepare(devices, 1);
    let mut cluster = Cluster::on(scratch, None, &options);
    let totals = |cluster: &Cluster| -> Vec<f64> {
        let sql = "SELECT count(*), sum(length(bytes)), pg_current_wal_lsn() - '0/0', txid_current() FROM ringsum_log";
        cluster.database.query(sql).split('|').map(|total| total.parse().unwrap()).collect()
    };
    let (before, next) = (totals(&cluster), AtomicUsize::new(0));
    cluster.served.remote().open(&request(), &[]).unwrap();
    eventually("the trustee", || (cluster.served.status().phase == Phase::Upload).then_some(()));
    thread::scope(|scope| {
        let upload = || {
            let turns = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            for device in turns.take_while(|&device| device < devices) {
                assert!(wake(&cluster.served, device, usize::MAX).unwrap());
            }
        };
        (0..AT_ONCE).for_each(|_| drop(scope.spawn(upload)));
    });
    eventually("the sum", || {
        cluster.served.remote().status(None, false).unwrap().phase.is_over().then_some(())
    });
    assert!(sums(&cluster.served, 1) == Counts::sum(0..devices));

    let each: Vec<_> = totals(&cluster)
        .iter()
        .zip(before)
        .map(|(after, before)| (after - before) / devices as f64)
        .collect();
    let [rows, bytes, wal, transactions] = each[..] else { panic!() };
    println!(
        "{devices} devices, each: {transactions:.2} transactions that write, {rows:.2} rows, {bytes:.0} bytes in rows, {wal:.0} of WAL"
    );
    assert!(bytes < 400.0);

    let mut frames = Vec::new();
    for node in 0..3 {
        cluster.aim_at(node);
        let pid = cluster.nodes[node].process.as_ref().unwrap().pid().as_raw_pid();
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
        let ticks: u64 =
            stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum();
        let [answered, commits, jobs] = ["frames", "commits", "sum_jobs"]
            .map(|name| cluster.served.metric(&format!("{name}_total")));
        println!(
            "node {node}: {answered} frames, {commits} commits, {jobs} jobs of the sum, {ticks} ticks of processor time"
        );
        frames.push(answered);
    }
    assert!(frames.iter().all(|share| share / frames.iter().sum::<f64>() > 0.2), "{frames:?}");
}
