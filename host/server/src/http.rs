//! The operator's HTTP API. `docs/api.md` specifies it.

use std::{io::Cursor, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::{Body, Bytes, HttpBody, to_bytes},
    extract::{Path, Query, Request, State, rejection::QueryRejection},
    http::{StatusCode, header},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use ringsum_operator::api::{About, ERROR_BOUND, Members, Names};
use ringsum_service::{http, metrics::Exposition};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::{net::TcpListener, time::timeout};

use super::{Error, Hub, RoundRequest, blocking};
use ringsum_tensors::files::Format;

/// How long a request's body may take.
const BODY_TIMEOUT: Duration = Duration::from_secs(600);
/// The most JSON in a request: enough to enroll every client that a directory can hold.
const MAX_JSON: usize = 160 << 20;

/// Serves operators until the server stops.
pub(super) async fn listen(listener: TcpListener, hub: Arc<Hub>) {
    http::serve(listener, router(&hub), hub.gate.operators, hub.stopping()).await;
}

fn router(hub: &Arc<Hub>) -> Router {
    let guarded = Router::new()
        .route("/v1/server", get(about))
        .route("/v1/clients", get(members).post(enroll))
        .route("/v1/clients/online", get(online))
        .route("/v1/clients/revoke", post(revoke))
        .route("/v1/rounds", get(rounds).post(open))
        .route("/v1/rounds/{round}", get(status))
        .route("/v1/rounds/{round}/result", get(result).delete(delete))
        .route("/v1/rounds/{round}/abort", post(abort))
        .route("/v1/rounds/{round}/close", post(close))
        .route("/v1/rounds/{round}/expel", post(expel))
        .fallback(async || failure(StatusCode::NOT_FOUND, "there is no such path in this API"))
        .layer(from_fn_with_state(hub.clone(), authorise));
    let wrong_method =
        async || failure(StatusCode::METHOD_NOT_ALLOWED, "this path takes another method");
    let all = guarded.route("/health", get(health)).route("/metrics", get(metrics));
    all.method_not_allowed_fallback(wrong_method).with_state(hub.clone())
}

fn failure(code: StatusCode, message: impl ToString) -> Response {
    (code, Json(json!({ "error": message.to_string() }))).into_response()
}

/// An error, as the API answers with it.
struct ApiError(Error);

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let code = match self.0 {
            Error::Invalid(_) => StatusCode::BAD_REQUEST,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Conflict(_) => StatusCode::CONFLICT,
            Error::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Error::Storage(_) => StatusCode::SERVICE_UNAVAILABLE,
            Error::Damaged(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        failure(code, self.0)
    }
}

type Shared = State<Arc<Hub>>;
type Answer = Result<Response, ApiError>;

/// An answer can name a million clients, so it is written off the threads that serve sockets.
async fn answer(value: impl Serialize + Send + 'static) -> Answer {
    Ok(blocking(move || Ok(Json(value).into_response())).await?)
}

async fn authorise(State(hub): Shared, request: Request, next: Next) -> Response {
    let given = request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    if let Some((scheme, token)) = given.and_then(|value| value.split_once(' '))
        && scheme.eq_ignore_ascii_case("bearer")
        && token.trim().as_bytes().ct_eq(hub.directory.token().as_bytes()).into()
    {
        http::prove(&request);
        // A node that is behind would say that a round is unknown, or still running.
        return match hub.refresh().await {
            Ok(()) => next.run(request).await,
            Err(error) => ApiError(error).into_response(),
        };
    }
    let error = "the token is missing or wrong; it is in the state directory's `token` file";
    let challenge = [(header::WWW_AUTHENTICATE, "Bearer"), (header::CONNECTION, "close")];
    (challenge, failure(StatusCode::UNAUTHORIZED, error)).into_response()
}

/// Anyone may ask, so the cause, which names paths, is left to the log and the round's status.
async fn health(State(hub): Shared) -> (StatusCode, Json<Value>) {
    match hub.fault() {
        None => (StatusCode::OK, Json(json!({ "status": "ok" }))),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "status": "storage failing" }))),
    }
}

async fn metrics(State(hub): Shared) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, Exposition::CONTENT_TYPE)], hub.exposition())
}

async fn about(State(hub): Shared) -> Json<About> {
    let (version, key) = (env!("CARGO_PKG_VERSION").to_owned(), hub.directory.public_key());
    Json(About { version, key, max_model_bytes: hub.limits.max_model_bytes })
}

async fn members(State(hub): Shared) -> Answer {
    answer(blocking(move || Ok(Members { clients: hub.members() })).await?).await
}

async fn online(State(hub): Shared) -> Answer {
    answer(blocking(move || Ok(Names { names: hub.online()? })).await?).await
}

async fn enroll(State(hub): Shared, body: Body) -> Answer {
    hub.enroll(parse::<Members>(body).await?.clients).await?;
    answer(json!({ "enrolled": hub.registry.enrolled() })).await
}

async fn revoke(State(hub): Shared, body: Body) -> Answer {
    hub.revoke(parse::<Names>(body).await?.names).await?;
    answer(json!({ "enrolled": hub.registry.enrolled() })).await
}

async fn rounds(State(hub): Shared) -> Json<Value> {
    Json(json!({ "rounds": hub.numbers() }))
}

/// The body is a JSON object and then, if the round has a model, a line feed and its bytes.
async fn open(State(hub): Shared, body: Body) -> Result<impl IntoResponse, ApiError> {
    let limit = usize::try_from(hub.limits.max_model_bytes).unwrap_or(usize::MAX);
    let mut body = Vec::from(receive(body, limit.saturating_add(MAX_JSON)).await?);
    let mut objects = serde_json::Deserializer::from_slice(&body).into_iter::<RoundRequest>();
    let request =
        objects.next().unwrap_or_else(|| serde_json::from_slice(&[])).map_err(bad_json)?;
    let rest = &body[objects.byte_offset()..];
    let model_len = match rest.len().checked_sub(request.layout.bytes()) {
        Some(gap) if matches!(&rest[..gap], b"\n" | b"\r\n") => rest.len() - gap,
        _ if rest.trim_ascii().is_empty() => 0,
        _ => {
            return Err(Error::Invalid(format!(
                "{} bytes follow the JSON; a model is a line feed and then the layout's {} bytes",
                rest.len(),
                request.layout.bytes()
            ))
            .into());
        }
    };
    body.drain(..body.len() - model_len);
    Ok((StatusCode::CREATED, answer(hub.open(request, body).await?).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StatusQuery {
    /// `false` leaves out the lists of names.
    names: Option<bool>,
}

async fn status(
    State(hub): Shared,
    Path(round): Path<String>,
    query: Result<Query<StatusQuery>, QueryRejection>,
) -> Answer {
    let names = query.map_err(bad_query)?.names.unwrap_or(true);
    let round = number(&hub, &round)?;
    answer(if names { hub.status(round).await } else { hub.summary(round).await }?).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ResultQuery {
    format: Option<Format>,
}

async fn result(
    State(hub): Shared,
    Path(round): Path<String>,
    query: Result<Query<ResultQuery>, QueryRejection>,
) -> Result<impl IntoResponse, ApiError> {
    let format = query.map_err(bad_query)?.format.unwrap_or(Format::Safetensors);
    let (mut aggregate, error_bound) = hub.result(number(&hub, &round)?).await?;
    let file = blocking(move || {
        let mut file = Cursor::new(Vec::new());
        aggregate.encode(format, &mut file).map_err(|problem| Error::Invalid(problem.0))?;
        Ok(file.into_inner())
    });
    Ok(([(ERROR_BOUND, format!("{error_bound:e}"))], file.await?))
}

async fn delete(State(hub): Shared, Path(round): Path<String>) -> Answer {
    answer(hub.delete(number(&hub, &round)?).await?).await
}

async fn abort(State(hub): Shared, Path(round): Path<String>) -> Answer {
    answer(hub.abort(number(&hub, &round)?).await?).await
}

async fn close(State(hub): Shared, Path(round): Path<String>) -> Answer {
    answer(hub.close(number(&hub, &round)?).await?).await
}

async fn expel(State(hub): Shared, Path(round): Path<String>, body: Body) -> Answer {
    let Names { names } = parse(body).await?;
    answer(hub.expel(number(&hub, &round)?, &names).await?).await
}

fn number(hub: &Hub, round: &str) -> Result<u64, Error> {
    match round {
        "latest" => Ok(hub.newest()),
        _ => {
            round.parse().map_err(|_| Error::Invalid("a round is a number or `latest`".to_owned()))
        }
    }
}

async fn parse<T: DeserializeOwned + Send + 'static>(body: Body) -> Result<T, Error> {
    let body = receive(body, MAX_JSON).await?;
    blocking(move || serde_json::from_slice(&body).map_err(bad_json)).await
}

/// Reads a body. One that says it is too large is refused unread.
async fn receive(body: Body, limit: usize) -> Result<Bytes, Error> {
    let too_large = || {
        Error::TooLarge(format!(
            "the request was cut short, or passes {limit} bytes; for a large model, raise \
             `serve --max-model-bytes`"
        ))
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let received = timeout(BODY_TIMEOUT, to_bytes(body, limit)).await;
    received.map_err(|_| Error::Invalid("the request stalled".to_owned()))?.map_err(|_| too_large())
}

fn bad_json(error: serde_json::Error) -> Error {
    Error::Invalid(format!("the request's JSON is not valid: {error}"))
}

fn bad_query(rejection: QueryRejection) -> Error {
    Error::Invalid(rejection.body_text())
}
