//! What a client needs in order to go through a round by message, where no aggregator prompts it for
//! each frame of its upload.

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use super::{Client, Credential, Kem, Standing};
use crate::error::Error;
use crate::keys::ticket;
use crate::round::update::Application;
use crate::round::{Participant, Progress};
use crate::wire::announcement::{ATTEMPT, Announcement};
use crate::wire::{Ask, Batch, Doc, HEADER, Reply, Request, Say};

/// The next records of an upload.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cursor {
    Ticket(u32),
    Strip(u32),
    End,
}

impl Cursor {
    pub const START: Self = Self::Ticket(0);
}

impl<W: AsMut<[u32]>, A: Application, K: Kem> Client<W, A, K> {
    pub(crate) fn credential(&self) -> &Credential {
        &self.party.credential
    }

    /// That of the round in hand.
    pub(crate) fn announcement(&self) -> Option<&Announcement> {
        self.round.as_ref().map(|round| &round.announcement)
    }

    /// The same, once any model that it has fetched has matched its digest.
    pub(crate) fn past_model(&self) -> Option<&Announcement> {
        let round = self.round.as_ref().filter(|round| round.briefing.is_past_model());
        round.map(|round| &round.announcement)
    }

    /// Whether it has been invited to a round, and has neither finished with it nor said that it leaves.
    pub(crate) fn is_invited(&self) -> bool {
        matches!(self.standing, Standing::Invited | Standing::Leaving(_))
    }

    /// Drops the round in hand with its secrets, and takes `last` for the last that it has dealt with.
    pub(crate) fn rewind(&mut self, last: u64) {
        self.forget();
        self.number = last;
        self.standing = Standing::Idle;
    }

    /// The ephemeral secret of the message that carries the present attempt, if its ticket is made.
    /// `format` is all that decides how the message is cut (rule 25).
    pub(crate) fn message_secret(&self, format: [&[u8]; 2]) -> Option<Zeroizing<[u8; 32]>> {
        let round = self.round.as_ref()?;
        round.upload.message_secret(&self.party.kem, round.briefing.trustees.len(), format)
    }

    /// Works towards the frame at `cursor`, as if the aggregator had asked for as much as `out` holds.
    /// Once that frame is made, the cursor moves past it.
    #[inline(never)]
    pub(crate) fn advance_upload(
        &mut self,
        cursor: &mut Cursor,
        out: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Error> {
        let (doc, at, count) = match (*cursor, self.announcement()) {
            (Cursor::Strip(at), Some(Announcement { terms, .. })) => {
                let strips = at..terms.ciphertext_strips();
                (
                    Doc::Upload,
                    at,
                    terms.fit(Doc::Upload, strips, out.len() - HEADER - ATTEMPT).into(),
                )
            }
            (Cursor::Ticket(at), _) => (Doc::Ticket, at, 0),
            _ => (Doc::Ticket, 0, 0),
        };
        let mut task = [0; HEADER + ATTEMPT];
        let name = self.round.as_ref().map_or(&[][..], |round| round.upload.name());
        let say = Say::Task(Batch { doc, at, count: count as u16, bytes: name });
        let len = Reply { round: self.number, say }.emit(&mut task);
        let progress = self.advance(Some(&task[..len]), out, rng)?;

        if let (Progress::Send(len), Some(Announcement { terms, .. })) =
            (progress, self.announcement())
            && let Ok(Request { ask: Ask::Put(doc, at, bytes), .. }) = Request::parse(&out[..len])
        {
            let ticket_len = ticket::len(terms.graph.degree.into(), K::USED) as u32;
            *cursor = match (doc, at + (bytes.len() - ATTEMPT) as u32) {
                (Doc::Ticket, next) if next < ticket_len => Cursor::Ticket(next),
                (Doc::Ticket, _) => Cursor::Strip(0),
                _ if at + count < terms.ciphertext_strips() => Cursor::Strip(at + count),
                _ => Cursor::End,
            };
        }
        Ok(progress)
    }
}
