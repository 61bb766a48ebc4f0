//! Rounds of any size and preset, with the probe as one of the clients.

use anyhow::{Context, Result, bail, ensure};
use ringsum::options::RoundOptions;
use ringsum::server::{RoundRequest, RoundStatus};
use ringsum_aggregator::Phase;
use ringsum_client::{Announcement, Application};
use xtask::cortex_m::Image;

use crate::device::Device;
use crate::fleet::{self, Fleet, Host, Member};
use crate::pattern::{Pattern, checksum};

/// The probe, and hosts to go with it. Member `i` holds the pattern of seed `i`.
pub struct Bench {
    /// The probe.
    pub device: Device,
    /// The probe, then the hosts.
    pub members: Vec<Member>,
    fleet: Fleet,
}

/// A round as the probe saw it.
pub struct Probed {
    /// The server's view.
    pub status: RoundStatus,
    /// The probe's instructions since its last round, or since it was powered up.
    pub instructions: u64,
    /// The most of them in one call of the driver, with the serial line and the channel.
    pub longest_call: u64,
    /// The most in one call of the client.
    pub longest_step: u64,
    /// The most that a sum was off: 0 under BFV.
    pub error: i128,
}

impl Bench {
    /// Starts a server and the Cortex-M4's probe, with room for rounds of up to `clients`.
    pub fn start(clients: u8) -> Result<Self> {
        Self::with(Fleet::start()?, Image::PROBE, clients, 0)
    }

    /// The same on any fleet and probe. Unless `frame_kib` is 0, that is the size of its frames.
    pub fn with(fleet: Fleet, probe: Image, clients: u8, frame_kib: u8) -> Result<Self> {
        let name = |i| if i == 0 { "probe".into() } else { format!("host-{i}") };
        let members: Vec<_> =
            (0..clients).map(|i| fleet.enroll(name(i), &[frame_kib])).collect::<Result<_>>()?;
        Ok(Self { device: Device::start(&fleet, &members[0], probe)?, members, fleet })
    }

    /// A round of the first `clients`.
    pub fn request(clients: usize, values: usize, options: RoundOptions) -> Result<RoundRequest> {
        Ok(RoundRequest { options, ..fleet::request(&[values], clients)? })
    }

    /// Runs a round, in which the last host may be lost. It fails unless the probe is given the
    /// same result as the first host.
    pub fn round(&self, request: RoundRequest, loss: Option<Phase>) -> Result<Probed> {
        self.round_with_model(request, Vec::new(), loss)
    }

    /// The same with a model, which the clients fetch and check.
    pub fn round_with_model(
        &self,
        request: RoundRequest,
        model: Vec<u8>,
        loss: Option<Phase>,
    ) -> Result<Probed> {
        let clients = request.clients.context("the round has no size")? as usize;
        let mut witnesses: Vec<_> = (1..clients).map(|seed| Witness::new(seed as u8)).collect();
        let hosts =
            self.members[1..].iter().zip(&mut witnesses).zip(2..).map(|((member, app), n)| Host {
                member,
                app,
                lost_before: loss.filter(|_| n == clients),
            });
        let status = self.fleet.round(request, model, hosts.collect())?;
        let Witness { sums, round, .. } = &witnesses[0];

        let line = self.device.log.wait_for(&format!("round {}: ", status.round))?;
        let expected = format!("Delivered checksum {} instructions ", checksum(0, sums));
        let counts = line.strip_prefix(&expected).context("the probe has another result")?;
        let counts: Vec<u64> = counts.split(' ').map(str::parse).collect::<Result<_, _>>()?;
        let [instructions, longest_call, longest_step] = counts[..] else {
            bail!("the probe logged {line:?}");
        };

        let round = round.as_ref().context("the first host saw no round")?;
        let mut errors = sums.clone();
        for (seed, member) in (0..).zip(&self.members) {
            let mut pattern = Pattern::new(seed);
            if status.roster.contains(&member.name) && pattern.accept(round) {
                errors.iter_mut().enumerate().for_each(|(i, error)| *error -= pattern.value(i));
            }
        }
        ensure!(errors.len() == status.values, "the result has {} values", errors.len());
        let error = errors.into_iter().map(i128::abs).max().unwrap_or(0);
        Ok(Probed { instructions, longest_call, longest_step, error, status })
    }
}

/// A host's pattern, which also keeps the announcement and the result.
struct Witness {
    pattern: Pattern,
    round: Option<Announcement>,
    sums: Vec<i128>,
}

impl Witness {
    fn new(seed: u8) -> Self {
        Self { pattern: Pattern::new(seed), round: None, sums: Vec::new() }
    }
}

impl Application for &mut Witness {
    fn accept(&mut self, round: &Announcement) -> bool {
        self.round = Some(round.clone());
        self.pattern.accept(round)
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        self.pattern.values(start, out);
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        self.pattern.wide_values(start, out);
    }

    fn sums(&mut self, _: &Announcement, _: u64, start: usize, sums: &[i128]) {
        self.sums.truncate(start);
        self.sums.extend(sums);
    }
}
