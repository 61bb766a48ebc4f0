//! The response to a post. A short answer goes out whole, with its length, and a long one in chunks.

use std::{io, mem, sync::Arc};

use axum::{
    body::{Body, Bytes},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use tokio::sync::{mpsc, oneshot};

use crate::base::{Context, MessageRefusal};

/// The bytes that are gathered before any leave.
const CHUNK: usize = 64 << 10;

/// The peer has hung up, or has stopped reading.
pub struct HungUp;

pub struct Responder {
    context: Arc<Context>,
    /// `None` once the response has begun.
    head: Option<oneshot::Sender<Response>>,
    chunks: Option<mpsc::Sender<io::Result<Bytes>>>,
    gathered: Vec<u8>,
}

/// A responder, and where its response arrives.
pub fn channel(context: Arc<Context>) -> (Responder, oneshot::Receiver<Response>) {
    let (head, response) = oneshot::channel();
    (Responder { context, head: Some(head), chunks: None, gathered: Vec::new() }, response)
}

impl Responder {
    /// Adds to the answer, and says whether it is time to [flush](Self::flush). Nothing leaves before.
    pub fn gather(&mut self, bytes: &[u8]) -> bool {
        self.gathered.extend(bytes);
        self.gathered.len() >= CHUNK
    }

    /// Sends what is gathered, once the reader has taken the chunk before.
    pub async fn flush(&mut self) -> Result<(), HungUp> {
        if let Some(head) = self.head.take() {
            let (chunks, mut receiver) = mpsc::channel(1);
            let body = Body::from_stream(stream::poll_fn(move |cx| receiver.poll_recv(cx)));
            head.send(answer(body)).map_err(|_| HungUp)?;
            self.chunks = Some(chunks);
        }
        let chunk = self.take_gathered();
        self.chunks.as_ref().ok_or(HungUp)?.send(Ok(chunk)).await.map_err(|_| HungUp)
    }

    /// Sends the rest of the answer, if there is one.
    pub async fn finish(mut self) {
        match self.head.take() {
            Some(head) => drop(head.send(answer(self.take_gathered().into()))),
            None => drop(self.flush().await),
        }
    }

    /// Sends a status that says why, or breaks off a response that has begun.
    pub async fn refuse(self, why: MessageRefusal) {
        if let Some(head) = self.head {
            let _ = head.send(refusal(why));
        } else if let Some(chunks) = self.chunks {
            let _ = chunks.send(Err(io::Error::other(why.name()))).await;
        }
    }

    fn take_gathered(&mut self) -> Bytes {
        self.context.metrics.messages.sent_bytes.add(self.gathered.len());
        mem::take(&mut self.gathered).into()
    }
}

fn answer(body: Body) -> Response {
    let headers =
        [(header::CONTENT_TYPE, "application/octet-stream"), (header::CACHE_CONTROL, "no-store")];
    (headers, body).into_response()
}

/// Its text is for whoever runs the carrier. A device believes only an answer.
pub fn refusal(why: MessageRefusal) -> Response {
    use MessageRefusal::*;
    let (status, text) = match why {
        Malformed => (StatusCode::BAD_REQUEST, "this is no message, or it was cut short"),
        Unauthentic => {
            (StatusCode::BAD_REQUEST, "the message was sealed for another server, or was altered")
        }
        Stranger => (StatusCode::FORBIDDEN, "the sender is not enrolled, or was revoked"),
        Timeout => (StatusCode::REQUEST_TIMEOUT, "the message came too slowly"),
        Unwanted => (StatusCode::CONFLICT, "the upload's round is over, or does not want it"),
        Oversized => (StatusCode::PAYLOAD_TOO_LARGE, "the message is too long"),
        Replayed => {
            (StatusCode::TOO_MANY_REQUESTS, "this request has had its answers; make another")
        }
        Rate => (StatusCode::TOO_MANY_REQUESTS, "too many messages are coming; try again"),
        Busy => (StatusCode::SERVICE_UNAVAILABLE, "the server has no room just now; try again"),
        Storage => (StatusCode::SERVICE_UNAVAILABLE, "the server's storage is failing; try again"),
    };
    // The rest of the body is not read, so the connection has no further use.
    let mut response =
        (status, [(header::CONNECTION, "close")], format!("{text}\n")).into_response();
    if matches!(why, Rate | Busy | Storage) {
        response.headers_mut().insert(header::RETRY_AFTER, 1.into());
    }
    response
}
