//! Messages as posts, over HTTP or HTTPS.

use std::{
    convert::Infallible,
    error::Error,
    io::{self, ErrorKind},
    iter,
    pin::pin,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream;
use reqwest::{Body, Client, Response, StatusCode, Url, header, redirect};
use ringsum_mqtt::bridge::{Refusal, Server};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::carrier::{Answer, Carrier};
use crate::link::LinkError;

const PATH: &str = "/v1/messages";
/// An upload shows that it moves with each piece of this size that the socket takes.
const PIECE: usize = 16 << 10;

pub(super) struct Http {
    client: Client,
    url: Url,
}

impl Http {
    /// `server` may have a path, under which a proxy serves the port.
    pub fn new(server: &str) -> anyhow::Result<Self> {
        let mut url = Url::parse(server).context("the server's URL is not valid")?;
        let prefix = url.path().trim_end_matches('/').trim_end_matches(PATH);
        url.set_path(&format!("{prefix}{PATH}"));

        // It fails only if there is one already.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs no CMake")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // A client sleeps or trains between its exchanges, so it keeps no connection.
        let mut builder = Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .pool_max_idle_per_host(0);
        if url.scheme() == "http" {
            // A machine without the system's roots can still use this.
            builder = builder.tls_certs_only([]);
        }
        let client = builder.build().context(
            "cannot set up TLS; if the system has no certificates, name a file of them in SSL_CERT_FILE",
        )?;
        Ok(Self { client, url })
    }
}

#[async_trait]
impl Carrier for Http {
    fn server(&self) -> String {
        format!("{}{}", self.url.origin().ascii_serialization(), self.url.path())
    }

    async fn exchange(
        &mut self,
        mut upload: Bytes,
        request: Bytes,
        patience: Duration,
    ) -> Result<Box<dyn Answer>, LinkError> {
        let len = upload.len() + request.len();
        let progress = Arc::new(Notify::new());
        let moved = progress.clone();
        let pieces = iter::from_fn(move || {
            moved.notify_one();
            (!upload.is_empty()).then(|| upload.split_to(upload.len().min(PIECE)))
        });
        let body =
            Body::wrap_stream(stream::iter(pieces.chain([request]).map(Ok::<_, Infallible>)));
        let post = self.client.post(self.url.clone()).body(body);
        let post = post.header(header::CONTENT_TYPE, "application/octet-stream");
        let mut sent = pin!(post.header(header::CONTENT_LENGTH, len).send());
        let response = loop {
            tokio::select! {
                response = &mut sent => break response.map_err(failure)?,
                () = progress.notified() => {}
                () = sleep(patience) => return Err(timed_out()),
            }
        };
        check(response.status())?;
        Ok(Box::new(Reply { response, patience }))
    }
}

/// The server's port for messages, as a bridge reaches it.
pub fn bridged_server(url: &str) -> anyhow::Result<impl Server + use<>> {
    let http = Http::new(url)?;
    anyhow::ensure!(matches!(http.url.scheme(), "http" | "https"), "it is not a URL of HTTP");
    Ok(http)
}

impl Server for Http {
    async fn post(&self, body: Vec<u8>, limit: usize) -> Result<Vec<u8>, Refusal> {
        let unreachable = |error| Refusal::Unreachable(failure(error).to_string());
        let post = self.client.post(self.url.clone()).body(body);
        let post = post.header(header::CONTENT_TYPE, "application/octet-stream");
        let mut response = post.send().await.map_err(unreachable)?;
        if response.status() != StatusCode::OK {
            return Err(Refusal::Status(response.status().as_u16()));
        }
        let mut answer = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            if answer.len() + chunk.len() > limit {
                return Err(Refusal::Status(StatusCode::PAYLOAD_TOO_LARGE.as_u16()));
            }
            answer.extend(chunk);
        }
        Ok(answer)
    }
}

struct Reply {
    response: Response,
    patience: Duration,
}

#[async_trait]
impl Answer for Reply {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, LinkError> {
        timeout(self.patience, self.response.chunk())
            .await
            .map_err(|_| timed_out())?
            .map_err(failure)
    }
}

fn timed_out() -> LinkError {
    io::Error::from(ErrorKind::TimedOut).into()
}

/// The text of a refusal could be anyone's, so only its status is shown.
pub(super) fn check(status: StatusCode) -> Result<(), LinkError> {
    let says = format!("it answers {status}");
    Err(match status.as_u16() {
        200 => return Ok(()),
        400 => LinkError::Rejected(format!("{says}; did this server issue the credential?")),
        408 | 429 | 500.. => io::Error::other(says).into(),
        413 => {
            let why =
                format!("{says}; the server, or a proxy before it, takes no upload this long");
            io::Error::new(ErrorKind::InvalidInput, why).into()
        }
        _ => LinkError::Rejected(format!("{says}; is this where the server takes messages?")),
    })
}

/// Only the last cause of a request's error says what went wrong.
fn failure(error: reqwest::Error) -> LinkError {
    let error = error.without_url();
    let mut cause: &(dyn Error + 'static) = &error;
    while let Some(deeper) = wrapped(cause).or_else(|| cause.source()) {
        cause = deeper;
    }
    match cause.downcast_ref() {
        Some(rustls::Error::InvalidCertificate(_)) => LinkError::Rejected(format!(
            "{cause}; to trust an authority of your own, name its file in SSL_CERT_FILE"
        )),
        Some(_) => LinkError::Rejected(format!("TLS failed: {cause}")),
        None => io::Error::other(cause.to_string()).into(),
    }
}

/// The error inside an [`io::Error`], which its `source` passes over.
fn wrapped<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    Some(error.downcast_ref::<io::Error>()?.get_ref()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gets_the_path_once_and_is_shown_without_its_password() {
        for (given, shown) in [
            ("http://127.0.0.1:1", "http://127.0.0.1:1/v1/messages"),
            ("HTTP://127.0.0.1:1/v1/messages/", "http://127.0.0.1:1/v1/messages"),
            ("http://me:secret@[::1]/fleet/", "http://[::1]/fleet/v1/messages"),
        ] {
            assert_eq!(Http::new(given).unwrap().server(), shown);
        }
        assert!(["http://", "http://a b", "http://a:b"].iter().all(|url| Http::new(url).is_err()));
    }
}
