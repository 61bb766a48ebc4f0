//! The operator's end of the HTTP API.

use std::{io::Read, time::Duration};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use ureq::{
    Agent, Body, SendBody,
    http::{Response, StatusCode},
};
use zeroize::Zeroizing;

use super::{
    Error, RoundRequest, RoundStatus,
    api::{About, ERROR_BOUND, Member, Members, Names, check_model},
};
use ringsum_tensors::files::{Format, Layout, Tensors};

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    /// No answer came. The call may or may not have had its effect.
    #[error("no answer from the server's API at {api}: {cause}; is `ringsum serve` running?")]
    Unreachable {
        /// Its address.
        api: String,
        /// What went wrong.
        cause: String,
    },
    /// The server's disk fails, or it is stopping. A later call may succeed.
    #[error("{0}")]
    Unavailable(String),
    /// The server refused, and changed nothing.
    #[error("{0}")]
    Refused(String),
}

/// A server's HTTP API.
pub struct Remote {
    agent: Agent,
    api: String,
    authorization: Zeroizing<String>,
}

impl Remote {
    /// `api` is `host:port`, or the same after `http://`. Nothing is sent yet.
    pub fn new(api: &str, token: &str) -> Self {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            // The token goes to this address and to no other.
            .proxy(None)
            .max_redirects(0)
            .max_idle_age(Duration::from_secs(2))
            .timeout_connect(Some(Duration::from_secs(10)))
            .timeout_recv_response(Some(Duration::from_secs(600)));
        Self {
            agent: config.build().into(),
            api: api.strip_prefix("http://").unwrap_or(api).trim_end_matches('/').to_owned(),
            authorization: Zeroizing::new(["Bearer ", token].concat()),
        }
    }

    /// The public key that credentials name.
    pub fn key(&self) -> Result<[u8; 32], RemoteError> {
        self.about().map(|about| about.key)
    }

    /// Every client, revoked ones too.
    pub fn members(&self) -> Result<Vec<Member>, RemoteError> {
        self.json(self.get("clients")?).map(|Members { clients }| clients)
    }

    /// The names of the clients that are online.
    pub fn online(&self) -> Result<Vec<String>, RemoteError> {
        self.json(self.get("clients/online")?).map(|Names { names }| names)
    }

    /// Enrolls all of `clients`, or none.
    pub fn enroll(&self, clients: Vec<Member>) -> Result<(), RemoteError> {
        self.post("clients", &Members { clients }, &[]).map(drop)
    }

    /// Revokes all of `names`, or none.
    pub fn revoke(&self, names: Vec<String>) -> Result<(), RemoteError> {
        self.post("clients/revoke", &Names { names }, &[]).map(drop)
    }

    /// Opens the next round. `model` is empty, or the values' bytes for the request's layout.
    pub fn open(&self, request: &RoundRequest, model: &[u8]) -> Result<RoundStatus, RemoteError> {
        let refused = |error: Error| RemoteError::Refused(error.to_string());
        request.check_finite().map_err(refused)?;
        // A server that refuses a large body hangs up on it, and its reason would be lost.
        check_model(model.len(), self.about()?.max_model_bytes).map_err(refused)?;
        self.json(self.post("rounds", request, model)?)
    }

    /// The status of a round, or of the newest, with or without the lists of names.
    pub fn status(&self, round: Option<u64>, names: bool) -> Result<RoundStatus, RemoteError> {
        self.json(self.get(&format!("{}?names={names}", path(round)))?)
    }

    /// Ends a round without a result.
    pub fn abort(&self, round: Option<u64>) -> Result<RoundStatus, RemoteError> {
        self.json(self.post(&format!("{}/abort", path(round)), &(), &[])?)
    }

    /// Stops taking uploads in a trustee round.
    pub fn close(&self, round: Option<u64>) -> Result<RoundStatus, RemoteError> {
        self.json(self.post(&format!("{}/close", path(round)), &(), &[])?)
    }

    /// Stops waiting for clients.
    pub fn expel(
        &self,
        round: Option<u64>,
        names: Vec<String>,
    ) -> Result<RoundStatus, RemoteError> {
        self.json(self.post(&format!("{}/expel", path(round)), &Names { names }, &[])?)
    }

    /// A round's result, as a file in `format`, and the most that any of its values is off.
    pub fn result(
        &self,
        round: u64,
        format: Format,
    ) -> Result<(impl Read + use<>, Option<f64>), RemoteError> {
        let file = self.get(&format!("rounds/{round}/result?format={}", format.extension()))?;
        let bound = file.headers().get(ERROR_BOUND).and_then(|v| v.to_str().ok()?.parse().ok());
        Ok((file.into_body().into_reader(), bound))
    }

    /// A round's result in the form of `layout`, which is the round's, and the most that any of its
    /// values is off.
    pub fn tensors(
        &self,
        round: u64,
        layout: &Layout,
    ) -> Result<(Tensors, Option<f64>), RemoteError> {
        let (mut file, error_bound) = self.result(round, Format::Safetensors)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(|error| self.unreachable(error))?;
        let read = || {
            let (theirs, data) = Tensors::from_bytes(&bytes, None, layout.values())?.into_parts();
            let dtypes: Vec<_> = theirs.tensors().iter().map(|info| info.dtype).collect();
            // The file has no place for a table's names, or for a tensor without one.
            Tensors::new(layout.retyped(&dtypes), data)
        };
        let unread =
            |problem| RemoteError::Refused(format!("the result of round {round}: {problem}"));
        Ok((read().map_err(unread)?, error_bound))
    }

    /// Deletes a round's result.
    pub fn delete(&self, round: u64) -> Result<RoundStatus, RemoteError> {
        let request = self.agent.delete(format!("http://{}/v1/rounds/{round}/result", self.api));
        self.json(self.check(request.header("authorization", &*self.authorization).call())?)
    }

    fn about(&self) -> Result<About, RemoteError> {
        self.json(self.get("server")?)
    }

    fn get(&self, path: &str) -> Result<Response<Body>, RemoteError> {
        let request = self.agent.get(format!("http://{}/v1/{path}", self.api));
        self.check(request.header("authorization", &*self.authorization).call())
    }

    fn post(
        &self,
        path: &str,
        json: &impl Serialize,
        tail: &[u8],
    ) -> Result<Response<Body>, RemoteError> {
        let mut head = serde_json::to_vec(json).map_err(|e| RemoteError::Refused(e.to_string()))?;
        head.push(b'\n');
        let request = (self.agent.post(format!("http://{}/v1/{path}", self.api)))
            .header("authorization", &*self.authorization)
            .header("content-length", head.len() + tail.len());
        self.check(request.send(SendBody::from_reader(&mut head.as_slice().chain(tail))))
    }

    fn check(
        &self,
        response: Result<Response<Body>, ureq::Error>,
    ) -> Result<Response<Body>, RemoteError> {
        #[derive(Deserialize)]
        struct Failure {
            error: String,
        }
        let response = response.map_err(|cause| self.unreachable(cause))?;
        let code = response.status();
        if code.is_success() {
            return Ok(response);
        }
        let Failure { error } = self.json(response)?;
        Err(if code == StatusCode::SERVICE_UNAVAILABLE {
            RemoteError::Unavailable(error)
        } else {
            RemoteError::Refused(error)
        })
    }

    fn json<T: DeserializeOwned>(&self, response: Response<Body>) -> Result<T, RemoteError> {
        let mut body = Vec::new();
        response
            .into_body()
            .into_reader()
            .read_to_end(&mut body)
            .map_err(|e| self.unreachable(e))?;
        let parsed = serde_json::from_slice(&body);
        parsed.map_err(|cause| self.unreachable(format!("its answer is not ours ({cause})")))
    }

    /// The error for an answer that did not come, or was cut short.
    pub fn unreachable(&self, cause: impl ToString) -> RemoteError {
        RemoteError::Unreachable { api: self.api.clone(), cause: cause.to_string() }
    }
}

fn path(round: Option<u64>) -> String {
    round.map_or_else(|| "rounds/latest".to_owned(), |number| format!("rounds/{number}"))
}
