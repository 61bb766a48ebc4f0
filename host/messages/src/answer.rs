//! What an answer holds: how the last upload fared, and then the open round or when to come back.

use ringsum_client::internals::wire::message::{Record, Request};
use ringsum_client::internals::wire::{Ask, Batch, Doc, HEADER, Reply, Say};
use ringsum_client::{Announcement, Policy};

use crate::request::Writer;
use crate::{Aggregator, Error};

/// Writes every record but the last.
pub(crate) async fn write<A: Aggregator>(
    request: &Request,
    writer: &mut Writer<'_, A>,
) -> Result<(), A::Error> {
    let mut answer = Answer { request, writer };
    let is_free = !request.awaits || answer.last_upload().await?;
    if is_free && answer.open_round().await? {
        return Ok(());
    }
    answer.newest_model().await?;
    let later = answer.ask(0, Ask::When).await?;
    answer.writer.write(Record::Frame(&later)).await
}

struct Answer<'a, 'w, A> {
    request: &'a Request,
    writer: &'a mut Writer<'w, A>,
}

fn parse(reply: &[u8]) -> Result<Reply<'_>, Error> {
    Ok(Reply::parse(reply)?)
}

impl<A: Aggregator> Answer<'_, '_, A> {
    /// Tells how the device's upload has fared. Returns whether the device is then free for a new round.
    async fn last_upload(&mut self) -> Result<bool, A::Error> {
        let round = self.request.round;
        let reply = self.ask(round, Ask::Poll { live: true, hold_ms: 0 }).await?;
        match parse(&reply)?.say {
            Say::Stored => {
                self.say(round, Say::Stored).await?;
                Ok(!self.request.wants.result)
            }
            Say::Task(Batch { doc: Doc::Result, .. }) => {
                self.say(round, Say::Stored).await?;
                if !self.request.wants.result {
                    return Ok(true);
                }
                self.writer.write(Record::Frame(&reply)).await?;
                self.documents(round, Doc::Result).await?;
                // The device may want to use the result before it trains again.
                Ok(false)
            }
            Say::Ended(_) => self.writer.write(Record::Frame(&reply)).await.map(|()| true),
            // The round is open, and has no upload from this device.
            _ => self.say(round, Say::Wait).await.map(|()| false),
        }
    }

    /// Tells of a round that the device has not dealt with. Returns whether it is invited to one.
    async fn open_round(&mut self) -> Result<bool, A::Error> {
        let reply = self.ask(self.request.round, Ask::Poll { live: false, hold_ms: 0 }).await?;
        let Reply { round, say } = parse(&reply)?;
        match say {
            Say::Task(Batch { doc: Doc::Result, .. }) => Ok(false),
            // Whatever the device has half sent on a connection, it begins again.
            Say::Task(_) => {
                let invitation = Batch { doc: Doc::Keys, at: 0, count: 1, bytes: &[] };
                self.say(round, Say::Task(invitation)).await?;
                self.documents(round, Doc::Upload).await.map(|()| true)
            }
            Say::Stored | Say::Ended(_) => self.say(round, say).await.map(|()| false),
            _ => Ok(false),
        }
    }

    /// The documents that an upload or a result rests on, in the order in which a client fetches them.
    async fn documents(&mut self, round: u64, goal: Doc) -> Result<(), A::Error> {
        let reply = self.ask(round, Ask::Get(Doc::Announcement, 0)).await?;
        self.writer.write(Record::Frame(&reply)).await?;
        let Say::Data(batch) = parse(&reply)?.say else { return Ok(()) };
        let terms = *Announcement::parse(batch.bytes).map_err(Error::from)?.terms();
        if terms.policy != Policy::Trustee {
            // That is all that the device needs in order to decline.
            return Ok(());
        }
        let Request { wants, uses_kem, held, .. } = *self.request;
        let documents = [
            (Doc::Clauses, true),
            (Doc::Layout, wants.layout),
            (Doc::KemKeys, uses_kem && goal == Doc::Upload),
            (Doc::Model, wants.model && held != terms.model),
            (Doc::Result, goal == Doc::Result),
        ];
        for (doc, _) in documents.into_iter().filter(|&(_, is_wanted)| is_wanted) {
            let mut at = 0;
            while at < terms.records(doc) {
                let reply = self.ask(round, Ask::Get(doc, at)).await?;
                match parse(&reply)?.say {
                    Say::Data(batch) if batch.count > 0 => at += u32::from(batch.count),
                    Say::Ended(_) => return self.writer.write(Record::Frame(&reply)).await,
                    // A result comes with the model only if it is a mean of differences.
                    _ => break,
                }
                self.writer.write(Record::Frame(&reply)).await?;
            }
        }
        Ok(())
    }

    async fn newest_model(&mut self) -> Result<(), A::Error> {
        if !self.request.wants.newest_model {
            return Ok(());
        }
        let model = self.writer.aggregator.newest_model().await?;
        let Some(model) = model.filter(|model| model.digest != self.request.held) else {
            return Ok(());
        };
        let piece = usize::from(self.request.record) - Record::MODEL_HEADER;
        for (offset, bytes) in (0..).step_by(piece).zip(model.bytes.chunks(piece)) {
            self.writer.write(Record::NewestModel(offset, bytes)).await?;
        }
        self.writer.write(Record::NewestDigest(&model.digest)).await
    }

    async fn ask(&mut self, round: u64, ask: Ask<'_>) -> Result<Vec<u8>, A::Error> {
        crate::ask(self.writer.aggregator, round, self.request.record, ask).await
    }

    /// Writes a frame that has no records.
    async fn say(&mut self, round: u64, say: Say<'_>) -> Result<(), A::Error> {
        let mut frame = [0; HEADER];
        let len = Reply { round, say }.emit(&mut frame);
        self.writer.write(Record::Frame(&frame[..len])).await
    }
}
