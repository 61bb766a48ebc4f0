//! What a caller can read of a round.

use super::Round;
use crate::base::Phase;
use crate::error::Error;
use crate::plan::Plan;
use crate::protocol::Protocol;
use crate::spec::{Cohort, Spec, Standing};
use crate::staging::{Place, Staging, Stored};
use crate::status::{Abort, Counts, Status};
use ringsum_client::Announcement;
use ringsum_client::internals::keys::truncate;
use ringsum_client::internals::wire::Doc;

impl Round {
    /// The announcement.
    pub fn announcement(&self) -> &Announcement {
        &self.core.announcement
    }

    /// What the round was opened with, but for the model.
    pub fn spec(&self) -> &Spec {
        &self.core.spec
    }

    /// The parameters.
    pub fn plan(&self) -> &Plan {
        &self.core.spec.plan
    }

    /// The phase.
    pub fn phase(&self) -> Phase {
        self.core.phase
    }

    /// Who is where, and who was lost and why.
    pub fn status(&self) -> Status {
        let core = &self.core;
        let mut clients = self.protocol.clients(core);
        clients.sort_unstable_by_key(|status| status.client);
        let train_again =
            core.abort.is_some_and(|abort| core.roster_fixed || abort == Abort::StateLost);
        Status { phase: core.phase, abort: core.abort, train_again, clients }
    }

    /// The same in numbers.
    #[doc(hidden)]
    pub fn counts(&self) -> Counts {
        self.protocol.counts()
    }

    /// The standing cohort that this round founded, once it is done.
    pub fn cohort(&self) -> Option<Cohort> {
        let Protocol::Neighbours(protocol) = &self.protocol else { return None };
        let has_founded = self.phase() == Phase::Done && self.spec().standing == Standing::Found;
        has_founded.then(|| Cohort {
            id: truncate(&self.announcement().context().0),
            seats: self.plan().clients(),
            members: protocol.roster(),
        })
    }

    /// The sum of the roster's weights, once the round is done. Never with an output client.
    pub fn total_weight(&self) -> Option<u64> {
        self.core.total_weight
    }

    /// Fills `bytes` with the start of the model: the [full one](Spec::full_model), if clients get a
    /// copy. Once the uploads are deleted, only a round with
    /// [`Clause::Deltas`](ringsum_client::Clause::Deltas) still has it.
    #[doc(hidden)]
    pub fn read_model(&self, staging: &impl Staging, bytes: &mut [u8]) -> Result<(), Error> {
        let sent = self.core.own(Doc::Model);
        Ok(self.core.full_model.as_ref().unwrap_or(&sent).read(staging, 0, bytes)?)
    }

    /// Fills `sums` with the weighted sums of the roster's plaintexts, from index `start` on. See
    /// [`Encoding`](ringsum_client::Encoding) for what they stand for.
    pub fn read_sums(
        &self,
        staging: &impl Staging,
        start: usize,
        sums: &mut [i128],
    ) -> Result<(), Error> {
        let end = start.checked_add(sums.len());
        let is_within = end.is_some_and(|end| end <= self.announcement().values());
        if self.total_weight().is_none() || !is_within {
            return Err(Error::NoSums);
        }
        let terms = self.core.terms();
        let mut bytes = vec![0; sums.len() * terms.width()];
        // The total weight comes first.
        let offset = (start as u64 + 1) * terms.width() as u64;
        self.core.own(Doc::Result).read(staging, offset, &mut bytes)?;
        terms.read_sums(&bytes, sums);
        Ok(())
    }

    /// Where the documents lie that no client sent: the model, the sums and the trustees' answers.
    #[doc(hidden)]
    pub fn own_places(&self) -> Vec<Place> {
        let mut places: Vec<_> = self.core.own_documents().map(Stored::place).collect();
        if let Protocol::Trustees(protocol) = &self.protocol {
            places.extend(protocol.answers().map(|answer| answer.place()));
        }
        places
    }
}
