//! Real devices, a real trustee and the real aggregator in one thread, with no transport between them.

use anyhow::{Context, Result, anyhow, bail};
use ringsum_aggregator::trustee::{Offer, Rules, Trustee};
use ringsum_aggregator::{MemoryStaging, Plan, Round, Spec};
use ringsum_client::trustee::{Client, Credential};
use ringsum_client::{Application, Participant, Progress, Settings, workspace_words};
use rustix::time::{ClockId, clock_gettime};
use std::time::Duration;

const NOW: Duration = Duration::ZERO;

pub struct Fleet {
    /// Each device's secret and public key.
    devices: Vec<([u8; 32], [u8; 32])>,
    trustee: Trustee,
    rounds: u64,
    /// The processor time that the trustee has taken in the last round, from its offer to its answer.
    pub trustee_time: Duration,
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl Fleet {
    pub fn new(devices: usize) -> Self {
        let with_key = |secret| (secret, ringsum_client::internals::keys::public_key(&secret));
        let devices: Vec<_> = (0..devices).map(|_| with_key(rand::random())).collect();
        let mut trustee = Trustee::new(rand::random(), Rules::default());
        trustee.set_members(devices.iter().map(|device| device.1).collect());
        Self { devices, trustee, rounds: 0, trustee_time: Duration::ZERO }
    }

    /// What the trustee's ledger says that a device has spent at most, as `ε` at this `δ`.
    pub fn epsilon(&self, delta: f64) -> Option<f64> {
        self.trustee.spending().map(|(_, spent)| spent).max().map(|spent| spent.epsilon(delta))
    }

    fn ask(&mut self, request: &[u8]) -> Vec<u8> {
        let start = processor_time();
        let reply = self.trustee.handle(request, &mut rand::rng());
        drop(self.trustee.take_journal());
        self.trustee_time += processor_time() - start;
        reply.bytes
    }

    fn consult(&mut self, round: &mut Round, staging: &MemoryStaging) -> Result<()> {
        while let Some(question) = round.question(0, |id| self.devices[id as usize].1, staging)? {
            round.answered(&question, &self.ask(question.bytes()), NOW, staging)?;
        }
        Ok(())
    }

    /// Runs a round in which every device uploads what `app` gives it. Returns the sums.
    pub fn round<A: Application>(
        &mut self,
        plan: &Plan,
        uses_kem: bool,
        app: impl Fn(usize) -> A,
    ) -> Result<Vec<i128>> {
        (self.rounds, self.trustee_time) = (self.rounds + 1, Duration::ZERO);
        let (mut spec, staging) =
            (Spec::new(self.rounds, plan.clone(), [0; 32]), MemoryStaging::default());
        spec.trustees.push(Offer::parse(self.trustee.key(), &self.ask(&Offer::request()))?);
        let mut round = Round::open(spec, rand::random(), NOW, &staging)?;
        self.consult(&mut round, &staging)?;
        let mut workspace = vec![0; workspace_words(plan.n(), plan.primes().len())];
        for (id, (secret, _)) in self.devices.iter().enumerate() {
            let credential =
                Credential::new(*secret, [9; 32], &[self.trustee.key()], 0).context("bad keys")?;
            let client = Client::new(credential, &mut workspace[..], app(id), Settings::default());
            if uses_kem {
                upload(client.with_ml_kem(), id, &mut round, &staging)?;
            } else {
                upload(client, id, &mut round, &staging)?;
            }
        }
        self.consult(&mut round, &staging)?;
        let tally = round.tally().ok_or_else(|| anyhow!("no sum: {:?}", round.status().abort))?;
        round.tallied(tally.run(&staging, 1)?, NOW);
        let mut sums = vec![0; plan.values()];
        round.read_sums(&staging, 0, &mut sums)?;
        Ok(sums)
    }
}

fn upload(
    mut client: impl Participant,
    id: usize,
    round: &mut Round,
    staging: &MemoryStaging,
) -> Result<()> {
    let (mut request, mut reply) = (vec![0; 1 << 14], Vec::new());
    loop {
        match client.advance(
            (!reply.is_empty()).then_some(&reply),
            &mut request,
            &mut rand::rng(),
        )? {
            Progress::Send(len) => {
                _ = round.handle(id as u64, &request[..len], NOW, staging, &mut reply)?
            }
            Progress::Busy => {}
            Progress::Uploaded { .. } => return Ok(()),
            other => bail!("device {id} did not upload: {other:?}"),
        }
    }
}
