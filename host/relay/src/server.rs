//! The aggregator's side: a parcel for each client, and what comes back.

use std::collections::BTreeSet;
use std::time::Duration;

use ringsum_aggregator::{
    ClientId, Deadlines, MemoryStaging, Phase, Policy, Round, Spec, Standing,
};
use ringsum_client::Ending;
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Malformed, Reply, Request, Say};

use crate::Error;
use crate::parcel::{self, FRAME, ParcelWriter};

/// One round, in memory. Repeat [`Self::parcel`] and [`Self::take`] for each of [`Self::pending`], and
/// then [`Self::advance`], until the round is over. Then send each client an [`erase_parcel`].
///
/// It is never stored, so it ends with its process, and nothing can run it again (rules 10 and 12).
pub struct Relay {
    round: Round,
    staging: MemoryStaging,
    invited: BTreeSet<ClientId>,
    /// The phase of this exchange. The round leaves it as soon as everyone has answered.
    phase: Phase,
    /// Time passes only in [`Self::advance`].
    now: Duration,
}

/// The parcel that has a client erase this round, or an earlier one.
pub fn erase_parcel(round: u64) -> Vec<u8> {
    let (mut parcel, mut frame) = (ParcelWriter::new(), [0; HEADER]);
    let len = Reply { round, say: Say::Ended(Ending::UnknownRound) }.emit(&mut frame);
    parcel.push(&frame[..len]);
    parcel.into_bytes()
}

impl Relay {
    /// Announces a round to these clients.
    pub fn open(mut spec: Spec, invited: BTreeSet<ClientId>) -> Result<Self, Error> {
        if !matches!(spec.plan.policy(), Policy::Strict | Policy::Resilient) {
            return Err(Error::Unsupported("a relay has no way to trustees"));
        } else if spec.output_client.is_some() || spec.standing != Standing::No {
            return Err(Error::Unsupported("a relay has no output client and no standing cohort"));
        }
        spec.deadlines = Deadlines::each(Duration::from_secs(1));
        spec.only = Some(invited.clone());
        let staging = MemoryStaging::default();
        let now = Duration::ZERO;
        let round = Round::open(spec, rand::random(), now, &staging)?;
        Ok(Self { phase: round.phase(), round, staging, invited, now })
    }

    /// The round.
    pub fn round(&self) -> &Round {
        &self.round
    }

    /// What the round has staged, its sums among it.
    pub fn staging(&self) -> &MemoryStaging {
        &self.staging
    }

    /// The clients that this exchange is with: nobody, once the round is over.
    pub fn pending(&self) -> Vec<ClientId> {
        match self.round.phase() {
            Phase::Join => self.invited.iter().copied().collect(),
            phase if phase.is_over() => Vec::new(),
            _ => (self.round.status().clients.iter())
                .filter(|client| client.lost.is_none() && !client.answered)
                .map(|client| client.client)
                .collect(),
        }
    }

    /// A client's tasks in this phase, and the documents that they rest on.
    pub fn parcel(&mut self, client: ClientId) -> Result<Vec<u8>, Error> {
        let docs: &[Doc] = match self.phase {
            Phase::Join => &[],
            Phase::Cohort => &[Doc::Place],
            Phase::Upload => &[Doc::Place, Doc::Frozen, Doc::Model],
            _ => &[Doc::Place, Doc::Frozen, Doc::Roster],
        };
        let mut parcel = ParcelWriter::new();
        let mut reply = Vec::new();
        // A client is made anew for each exchange, so it begins with the announcement each time.
        for &doc in [Doc::Announcement, Doc::Clauses, Doc::Layout].iter().chain(docs) {
            let mut at = 0;
            while at < self.round.announcement().terms().records(doc) {
                self.ask(client, Ask::Get(doc, at), &mut reply)?;
                let Say::Data(batch) = Reply::parse(&reply)?.say else { break };
                at += u32::from(batch.count);
                parcel.push(&reply);
            }
        }
        if self.phase == Phase::Join {
            self.ask(client, Ask::Poll { live: true, hold_ms: 0 }, &mut reply)?;
            parcel.push(&reply);
        }
        for task in self.round.pending_tasks(client, FRAME, &self.staging)? {
            parcel.push(&task);
        }
        Ok(parcel.into_bytes())
    }

    fn ask(&mut self, client: ClientId, ask: Ask<'_>, reply: &mut Vec<u8>) -> Result<(), Error> {
        let mut frame = [0; HEADER];
        let len = Request { round: self.round.spec().number, frame: FRAME, ask }.emit(&mut frame);
        self.round.handle(client, &frame[..len], self.now, &self.staging, reply)?;
        Ok(())
    }

    /// Takes a client's parcel. After an error the round can go on, without what was left of it.
    pub fn take(&mut self, client: ClientId, parcel: &[u8]) -> Result<(), Error> {
        let mut reply = Vec::new();
        for place in parcel::frames(parcel)? {
            let frame = &parcel[place];
            if !matches!(Request::parse(frame)?.ask, Ask::Put(..) | Ask::Leave(_)) {
                return Err(Malformed::Field.into());
            }
            self.round.handle(client, frame, self.now, &self.staging, &mut reply)?;
        }
        Ok(())
    }

    /// Ends the exchange. Clients that have not sent all they owe are lost. After the last, it adds
    /// everything up on this many threads.
    pub fn advance(&mut self, threads: usize) -> Result<(), Error> {
        if let Some(deadline) = self.round.deadline().filter(|_| self.round.phase() == self.phase) {
            self.now = deadline;
            self.round.tick(deadline);
        }
        if let Some(tally) = self.round.tally() {
            let tallied = tally.run(&self.staging, threads);
            self.round.tallied(tallied.map_err(ringsum_aggregator::Error::from)?, self.now);
        }
        self.round.take_journal();
        self.phase = self.round.phase();
        Ok(())
    }
}
