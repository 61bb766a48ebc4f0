//! A whole exchange in memory.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use ringsum_client::internals::wire::{Malformed, Reader};

use crate::{Aggregator, Error, Model, Prospect, Request, UPLOAD, Upload};

/// Takes a request, an upload, or an upload and then a request, and returns the answer to any request.
///
/// `handle` answers a frame from the device with that key. `newest` is the newest model, if there is
/// one and no round is open.
pub fn exchange(
    secret: &[u8; 32],
    body: &[u8],
    newest: Option<&Model>,
    handle: impl FnMut(&[u8; 32], &[u8]) -> Vec<u8> + Send,
) -> Result<Vec<u8>, Error> {
    let mut aggregator = InMemory { handle, newest, device: [0; _], answer: Vec::new() };
    let mut body = Reader(body);
    if body.0.first() == Some(&UPLOAD) {
        let upload = Upload::open(secret, body.array()?)?;
        aggregator.device = upload.device;
        take(upload, &mut body, &mut aggregator)?;
        if body.0.is_empty() {
            return Ok(Vec::new());
        }
    }
    let request = Request::open(secret, body.array()?)?;
    body.end()?;
    aggregator.device = request.device;
    now(request.answer(&mut aggregator))?;
    Ok(aggregator.answer)
}

/// Reads an upload to its end, and hands it in if it can count.
fn take(
    mut upload: Upload,
    body: &mut Reader<'_>,
    aggregator: &mut impl Aggregator<Error = Error>,
) -> Result<(), Error> {
    let mut allowance = match now(upload.prospect(aggregator))? {
        Prospect::Wanted { most_bytes } => Some(most_bytes),
        _ => None,
    };
    let mut frames = Vec::new();
    loop {
        let len = upload.record_len(*body.array()?)?;
        let Some(frame) = upload.open_record(body.take(len)?)? else { break };
        if let Some(left) = &mut allowance {
            *left = left.checked_sub(frame.len() as u64).ok_or(Malformed::Oversized)?;
            frames.push(frame);
        }
    }
    frames.iter().try_for_each(|frame| now(aggregator.handle(frame)).map(drop))
}

struct InMemory<'a, F> {
    handle: F,
    newest: Option<&'a Model>,
    device: [u8; 32],
    answer: Vec<u8>,
}

impl<F: FnMut(&[u8; 32], &[u8]) -> Vec<u8> + Send> Aggregator for InMemory<'_, F> {
    type Error = Error;

    async fn handle(&mut self, frame: &[u8]) -> Result<Vec<u8>, Error> {
        Ok((self.handle)(&self.device, frame))
    }

    async fn newest_model(&mut self) -> Result<Option<Model>, Error> {
        Ok(self.newest.cloned())
    }

    async fn send(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.answer.extend(bytes);
        Ok(())
    }
}

/// The output of a future that has nothing to wait for.
fn now<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("an aggregator in memory never waits"),
    }
}
