//! Lost clients, through the real server and the host client.

use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
use ringsum::client::{HostClient, HostOptions, Stopped};
use ringsum::options::Finish;
use ringsum::server::{Config, RoundRequest, RoundStatus, Server};
use ringsum_aggregator::Phase::{self, Cohort, Join, Recover, Upload};
use ringsum_client::Outcome;
use tokio::task::JoinSet;

use super::peer::{Counts, Peer, complete, reach, sums};
use super::served::{Served, eventually};

/// Runs a round in which each client falls silent before its phase, if it has one. Returns the
/// status, and every copy of the result: the server's and those that clients got.
async fn round(request: RoundRequest, silences: &[Option<Phase>]) -> (RoundStatus, Vec<Vec<i128>>) {
    let state = tempfile::tempdir().unwrap();
    let server = Server::start(Config::loopback(&state)).await.unwrap();
    let names: Vec<_> = (0..silences.len()).map(|client| client.to_string()).collect();
    let credentials = server.admin().issue(&names).await.unwrap();
    server.admin().open(request, Vec::new()).await.unwrap();
    let mut clients = JoinSet::new();
    for (client, (credential, &silent_before)) in credentials.into_iter().zip(silences).enumerate()
    {
        let options = HostOptions { silent_before, ..HostOptions::default() };
        let host =
            HostClient::in_memory(server.address(), credential, Counts::new(client), options);
        let (admin, mut host) = (server.admin(), host.unwrap());
        clients.spawn(async move {
            match host.round().await.unwrap() {
                Stopped::Done { outcome: Outcome::Delivered, .. } => {
                    return Some(host.app().result.clone());
                }
                Stopped::Done { .. } => {}
                Stopped::Uploaded { .. } => panic!("this round has no trustees"),
                Stopped::Silent => drop(admin.expel(1, &[client.to_string()]).await.unwrap()),
            }
            None
        });
    }
    let mut results: Vec<_> = clients.join_all().await.into_iter().flatten().collect();
    results.extend(server.admin().sums(1).await.map(|(_, sums)| sums));
    let status = server.admin().wait(1).await.unwrap();
    server.stop().await;
    (status, results)
}

/// 32 clients in a seeded order, with so many lost before each phase.
fn silences(seed: u64, losses: &[(Phase, usize)]) -> Vec<Option<Phase>> {
    let mut silences: Vec<_> = losses.iter().flat_map(|&(phase, n)| vec![Some(phase); n]).collect();
    silences.resize(32, None);
    silences.shuffle(&mut StdRng::seed_from_u64(seed));
    silences
}

#[tokio::test(flavor = "multi_thread")]
async fn nine_of_32_lost_in_any_mix_give_the_exact_sum_under_both_finishes() {
    let mixes: [&[_]; 5] = [
        &[(Cohort, 9)],
        &[(Upload, 9)],
        &[(Phase::Finish, 9)],
        &[(Cohort, 3), (Upload, 3), (Phase::Finish, 3)],
        &[(Join, 1), (Cohort, 2), (Upload, 2), (Phase::Finish, 2), (Recover, 2)],
    ];
    for (seed, mix) in (0..).zip(mixes) {
        for finish in [Finish::Share, Finish::Key] {
            let (mut request, silences) = (Counts::request(), silences(seed, mix));
            request.options.finish = Some(finish);
            let (status, results) = round(request, &silences).await;
            let roster = (0..32).filter(|&client| silences[client].is_none_or(|p| p > Upload));
            assert_eq!((status.phase, status.lost), (Phase::Done, 9), "{mix:?}");
            assert!(status.roster.iter().cloned().eq(roster.clone().map(|c| c.to_string())));
            assert_eq!(results, vec![Counts::sum(roster); 23 + 1], "{mix:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn too_many_lost_in_any_phase_is_a_clean_abort_that_says_why() {
    // Those lost after their upload need 22 helpers, and those who go on need 22 neighbours.
    for (phase, count) in [(Join, 10), (Cohort, 10), (Upload, 10), (Phase::Finish, 11)] {
        let (status, results) = round(Counts::request(), &silences(7, &[(phase, count)])).await;
        let reason = status.abort.unwrap();
        assert!(reason.starts_with("too many clients were lost"), "{reason}");
        assert!(reason.contains(&format!("after the {phase} phase")), "{reason}");
        assert!(results.is_empty());
    }
}

#[test]
fn a_deadline_passes_over_a_stalled_client_and_the_status_says_so() {
    let served = Served::new(5);
    let (mut peers, mut request) = (Peer::all(&served, 5), Counts::request());
    request.deadlines.upload = Some(12.0);
    served.remote().open(&request, &[]).unwrap();
    reach(&served, &mut peers, Upload);
    peers[4].send(&served, 1);
    peers[..4].iter_mut().for_each(|peer| peer.send(&served, usize::MAX));
    served.await_metric("ringsum_round_phase{phase=\"finish\"} 1");
    // The rest of its upload is late, and changes nothing (rule 10).
    complete(&served, &mut peers);
    assert_eq!(peers[4].outcome, Some(Outcome::Ended(ringsum_client::Ending::Dropped)));
    eventually("the end", || served.status().phase.is_over().then_some(()));
    assert_eq!(sums(&served, 1), Counts::sum(0..4));
    assert!(served.run("round status").0.contains("c-4  lost in upload: it missed the deadline"));
}
