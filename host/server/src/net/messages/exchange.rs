//! One post: a request, an upload, or an upload and then a request.

use axum::body::Body;
use ringsum_messages::{
    Prospect, REQUEST, REQUEST_LEN, Refusal, Request, UPLOAD, UPLOAD_HEADER_LEN, Upload, ephemeral,
};
use ringsum_service::{limiter::Permit, listen};
use tracing::{debug, warn};

use super::{
    Port,
    admission::Sight,
    body::BodyReader,
    device::{Device, End},
    response::Responder,
};
use crate::{
    base::{Context, MessageRefusal},
    net::frames::Barrier,
};

/// How much of a stranger's upload is passed over to reach its request. The answer to that tells a
/// device that it was revoked, which it would not believe of a status.
const STRANGERS_BYTES: u64 = 1 << 20;

/// Reads a post, and responds to it.
pub async fn run(port: &Port, permit: &Permit, body: Body, responder: Responder) {
    let context = &*port.manager.context;
    context.metrics.messages.exchanges.add(1);
    let mut exchange = Exchange { port, context, permit, responder, client: None };
    match exchange.run(body).await {
        Ok(()) => exchange.responder.finish().await,
        Err(End::HungUp) => {}
        Err(End::Refused(refusal)) => {
            exchange.report(refusal);
            exchange.responder.refuse(refusal).await;
        }
    }
}

struct Exchange<'a> {
    port: &'a Port,
    context: &'a Context,
    permit: &'a Permit,
    responder: Responder,
    /// Whose key the last message had, for the log.
    client: Option<u64>,
}

/// What became of an upload that was read to its end.
enum Fate {
    Stored,
    Dropped(MessageRefusal),
}

impl Exchange<'_> {
    async fn run(&mut self, body: Body) -> Result<(), End> {
        let mut body = BodyReader::new(self.context, body)?;
        if body.peek().await? == Some(UPLOAD) {
            let fate = self.upload(&mut body).await?;
            match (fate, body.peek().await?) {
                (Fate::Stored, None) => return Ok(()),
                (Fate::Dropped(why), None) => return Err(why.into()),
                (Fate::Stored, Some(_)) => {}
                (Fate::Dropped(why), Some(_)) => self.report(why),
            }
        }
        if body.peek().await? != Some(REQUEST) {
            return Err(MessageRefusal::Malformed.into());
        }
        let request = body.array().await?;
        if body.peek().await?.is_some() {
            return Err(MessageRefusal::Oversized.into());
        }
        self.request(&request).await
    }

    async fn request(&mut self, bytes: &[u8; REQUEST_LEN]) -> Result<(), End> {
        let Port { admission, directory, slots, .. } = self.port;
        let key = ephemeral(bytes);
        let sight = admission.admit(&key, self.context.clock.now())?;
        let request = Request::open(directory.secret(), bytes)?;
        let Some(client) = self.identify(&request.device).await? else {
            self.report(MessageRefusal::Stranger);
            self.responder.gather(&request.refuse(Refusal::NotEnrolled));
            return Ok(());
        };

        // A replay takes no room from others, and its connection can always be evicted.
        let slot = (sight == Sight::First).then(|| slots.try_acquire());
        let slot = slot.transpose().map_err(|_| MessageRefusal::Busy)?;
        admission.count_answer(&key)?;
        let permit = slot.is_some().then_some(self.permit);
        if let Some(permit) = permit {
            permit.extend(self.context.limits.timeout);
        }

        let metrics = &self.context.metrics.messages;
        let mut device = Device { permit, ..device(self.port, client, &mut self.responder) };
        request.answer(&mut device).await?;
        device.barrier.wait().await?;
        metrics.answers.add(1);
        Ok(())
    }

    async fn upload(&mut self, body: &mut BodyReader<'_>) -> Result<Fate, End> {
        let Port { admission, directory, spools, frames, .. } = self.port;
        let header: [u8; UPLOAD_HEADER_LEN] = body.array().await?;
        let key = ephemeral(&header);
        admission.admit(&key, self.context.clock.now())?;
        let mut upload = Upload::open(directory.secret(), &header)?;
        let Some(client) = self.identify(&upload.device).await? else {
            body.limit(STRANGERS_BYTES);
            pass_over(&mut upload, body).await.map_err(|_| MessageRefusal::Stranger)?;
            return Ok(Fate::Dropped(MessageRefusal::Stranger));
        };
        admission.note_upload(&key);

        let mut device = device(self.port, client, &mut self.responder);
        let prospect = upload.prospect(&mut device).await?;
        let Prospect::Wanted { most_bytes } = prospect else {
            pass_over(&mut upload, body).await?;
            return fate(prospect, &mut device).await;
        };
        let spool = spools.join(client, key, most_bytes)?;
        let mut index = 0;
        while let Some(frame) = next_frame(&mut upload, body).await? {
            if spool.put(index, &frame).await? {
                self.permit.extend(self.context.limits.timeout);
            }
            index += 1;
        }

        // Rule 22: only now does the round hear of it. Rule 26: two of a device's are never interleaved.
        let turn = spools.turn(client).await;
        device.check_enrolled()?;
        let mut prospect = upload.prospect(&mut device).await?;
        if let Prospect::Wanted { .. } = prospect {
            let mut spooled = spool.read().await;
            while let Some(frame) = spooled.next_frame().await? {
                frames.put(client, frame, &mut device.barrier).await?;
            }
            prospect = upload.prospect(&mut device).await?;
            if prospect == Prospect::Stored {
                self.context.metrics.messages.uploads.add(1);
            }
        }
        drop(turn);
        drop(spool);
        fate(prospect, &mut device).await
    }

    /// The client that has this key, unless it was revoked.
    async fn identify(&mut self, key: &[u8; 32]) -> Result<Option<u64>, End> {
        // What the device was told by another node, this one must know too.
        self.port.manager.backend.refresh().await?;
        self.client = self.port.manager.peers.registry.with_key(key);
        Ok(self.client)
    }

    fn report(&self, refusal: MessageRefusal) {
        let client = self.client.map(|id| self.port.manager.peers.registry.name(id));
        let count = self.context.metrics.messages.count_refusal(refusal);
        if listen::deserves_warning(count) {
            warn!(client, reason = refusal.name(), count, "refused a message");
        } else {
            debug!(client, reason = refusal.name(), count, "refused a message");
        }
    }
}

fn device<'a>(port: &'a Port, client: u64, responder: &'a mut Responder) -> Device<'a> {
    Device { port, client, responder, permit: None, barrier: Barrier::default() }
}

/// What may be said of an upload, once that is durable.
async fn fate(prospect: Prospect, device: &mut Device<'_>) -> Result<Fate, End> {
    device.barrier.wait().await?;
    Ok(match prospect {
        Prospect::Stored => Fate::Stored,
        Prospect::Unwanted => Fate::Dropped(MessageRefusal::Unwanted),
        Prospect::NoRoom | Prospect::Wanted { .. } => Fate::Dropped(MessageRefusal::Busy),
    })
}

/// The frame in an upload's next record; `None` after its last.
async fn next_frame(
    upload: &mut Upload,
    body: &mut BodyReader<'_>,
) -> Result<Option<Vec<u8>>, End> {
    let mut sealed = vec![0; upload.record_len(body.array().await?)?];
    body.read_exact(&mut sealed).await?;
    Ok(upload.open_record(&sealed)?)
}

/// Reads to the end of an upload, and keeps none of it.
async fn pass_over(upload: &mut Upload, body: &mut BodyReader<'_>) -> Result<(), End> {
    while next_frame(upload, body).await?.is_some() {}
    Ok(())
}
