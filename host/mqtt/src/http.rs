//! The server's port for messages, as the bridge reaches it.

use std::time::Duration;

use ureq::Agent;
use ureq::http::{StatusCode, Uri};

use crate::bridge::{POST_TIMEOUT, Refusal, Server};
use crate::exchanges::status;

/// A server that takes messages over HTTP.
#[derive(Clone)]
pub struct Http {
    agent: Agent,
    uri: Uri,
}

impl Http {
    /// `url` is `http://HOST:PORT`. Nothing is sent yet.
    pub fn new(url: &str) -> Option<Self> {
        let uri: Uri = format!("{}/v1/messages", url.trim_end_matches('/')).parse().ok()?;
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .max_idle_age(Duration::from_secs(2))
            .timeout_global(Some(POST_TIMEOUT));
        (uri.scheme_str() == Some("http")).then(|| Self { agent: config.build().into(), uri })
    }

    fn post_and_wait(&self, body: &[u8], limit: usize) -> Result<Vec<u8>, Refusal> {
        let refusal = |error| match error {
            ureq::Error::BodyExceedsLimit(_) => Refusal::Status(status::TOO_LARGE),
            error => Refusal::Unreachable(error.to_string()),
        };
        let request = self.agent.post(&self.uri).content_type("application/octet-stream");
        let mut response = request.send(body).map_err(refusal)?;
        if response.status() != StatusCode::OK {
            return Err(Refusal::Status(response.status().as_u16()));
        }
        response.body_mut().with_config().limit(limit as u64 + 1).read_to_vec().map_err(refusal)
    }
}

impl Server for Http {
    async fn post(&self, body: Vec<u8>, limit: usize) -> Result<Vec<u8>, Refusal> {
        let server = self.clone();
        let posted = tokio::task::spawn_blocking(move || server.post_and_wait(&body, limit)).await;
        posted.unwrap_or_else(|error| Err(Refusal::Unreachable(error.to_string())))
    }
}
