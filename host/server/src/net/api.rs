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
use ringsum_operator::{
    RoundRequest,
    api::{About, ERROR_BOUND, Members, Names},
};
use ringsum_service::{http, metrics::Exposition};
use ringsum_tensors::files::Format;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::{net::TcpListener, time::timeout};

use crate::{
    admin::Admin,
    base::{Error, blocking},
};

/// How long a request's body may take.
const BODY_TIMEOUT: Duration = Duration::from_secs(600);
/// The most JSON in a request: enough to enroll every client that a directory can hold.
const MAX_JSON: usize = 160 << 20;

/// Serves operators until the server stops.
pub async fn listen(listener: TcpListener, admin: Arc<Admin>) {
    let capacity = admin.manager.peers.connections.api_capacity;
    let stop = admin.manager.context.shutdown.requested();
    http::serve(listener, router(&admin), capacity, stop).await;
}

fn router(admin: &Arc<Admin>) -> Router {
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
        .fallback(async || {
            ApiError::new(StatusCode::NOT_FOUND, "there is no such path in this API")
        })
        .layer(from_fn_with_state(admin.clone(), authorise));
    let wrong_method =
        async || ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this path takes another method");
    let all = guarded.route("/health", get(health)).route("/metrics", get(metrics));
    all.method_not_allowed_fallback(wrong_method).with_state(admin.clone())
}

/// An error, as the API answers with it.
struct ApiError {
    code: StatusCode,
    message: String,
}

impl ApiError {
    fn new(code: StatusCode, message: impl ToString) -> Self {
        Self { code, message: message.to_string() }
    }

    fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        use ringsum_operator::Error as Kind;
        let error = Kind::from(error);
        let code = match error {
            Kind::Invalid(_) => StatusCode::BAD_REQUEST,
            Kind::NotFound(_) => StatusCode::NOT_FOUND,
            Kind::Conflict(_) => StatusCode::CONFLICT,
            Kind::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Kind::Storage(_) => StatusCode::SERVICE_UNAVAILABLE,
            Kind::Damaged(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(code, error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.code, Json(json!({ "error": self.message }))).into_response()
    }
}

type Shared = State<Arc<Admin>>;
type Answer = Result<Response, ApiError>;

/// An answer can name a million clients, so it is written off the threads that serve sockets.
async fn answer(value: impl Serialize + Send + 'static) -> Answer {
    Ok(blocking(move || Ok(Json(value).into_response())).await?)
}

async fn authorise(State(admin): Shared, request: Request, next: Next) -> Response {
    let given = request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    if let Some((scheme, token)) = given.and_then(|value| value.split_once(' '))
        && scheme.eq_ignore_ascii_case("bearer")
        && token.trim().as_bytes().ct_eq(admin.directory.token().as_bytes()).into()
    {
        http::prove(&request);
        // A node that is behind would say that a round is unknown, or still running.
        return match admin.manager.backend.refresh().await {
            Ok(()) => next.run(request).await,
            Err(error) => ApiError::from(error).into_response(),
        };
    }
    let error = "the token is missing or wrong; it is in the state directory's `token` file";
    let challenge = [(header::WWW_AUTHENTICATE, "Bearer"), (header::CONNECTION, "close")];
    (challenge, ApiError::new(StatusCode::UNAUTHORIZED, error)).into_response()
}

/// Anyone may ask, so the cause, which names paths, is left to the log and the round's status.
async fn health(State(admin): Shared) -> (StatusCode, Json<Value>) {
    match admin.manager.context.health.problem() {
        None => (StatusCode::OK, Json(json!({ "status": "ok" }))),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "status": "storage failing" }))),
    }
}

async fn metrics(State(admin): Shared) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, Exposition::CONTENT_TYPE)], admin.exposition())
}

async fn about(State(admin): Shared) -> Json<About> {
    Json(About {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        key: admin.public_key(),
        max_model_bytes: admin.manager.context.limits.max_model_bytes,
    })
}

async fn members(State(admin): Shared) -> Answer {
    answer(blocking(move || Ok(Members { clients: admin.members() })).await?).await
}

async fn online(State(admin): Shared) -> Answer {
    answer(blocking(move || Ok(Names { names: admin.online()? })).await?).await
}

async fn enroll(State(admin): Shared, body: Body) -> Answer {
    admin.enroll(parse::<Members>(body).await?.clients).await?;
    answer(json!({ "enrolled": admin.enrolled() })).await
}

async fn revoke(State(admin): Shared, body: Body) -> Answer {
    admin.revoke(parse::<Names>(body).await?.names).await?;
    answer(json!({ "enrolled": admin.enrolled() })).await
}

async fn rounds(State(admin): Shared) -> Json<Value> {
    Json(json!({ "rounds": admin.numbers() }))
}

/// The body is a JSON object and then, if the round has a model, a line feed and its bytes.
async fn open(State(admin): Shared, body: Body) -> Result<impl IntoResponse, ApiError> {
    let limit = usize::try_from(admin.manager.context.limits.max_model_bytes).unwrap_or(usize::MAX);
    let mut body = Vec::from(receive(body, limit.saturating_add(MAX_JSON)).await?);
    let mut objects = serde_json::Deserializer::from_slice(&body).into_iter::<RoundRequest>();
    let request =
        objects.next().unwrap_or_else(|| serde_json::from_slice(&[])).map_err(bad_json)?;
    let rest = &body[objects.byte_offset()..];
    let model_len = match rest.len().checked_sub(request.layout.bytes()) {
        Some(gap) if matches!(&rest[..gap], b"\n" | b"\r\n") => rest.len() - gap,
        _ if rest.trim_ascii().is_empty() => 0,
        _ => {
            return Err(ApiError::bad_request(format!(
                "{} bytes follow the JSON; a model is a line feed and then the layout's {} bytes",
                rest.len(),
                request.layout.bytes()
            )));
        }
    };
    body.drain(..body.len() - model_len);
    Ok((StatusCode::CREATED, answer(admin.open(request, body).await?).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StatusQuery {
    /// `false` leaves out the lists of names.
    names: Option<bool>,
}

async fn status(
    State(admin): Shared,
    Path(round): Path<String>,
    query: Result<Query<StatusQuery>, QueryRejection>,
) -> Answer {
    let names = query.map_err(bad_query)?.names.unwrap_or(true);
    let round = number(&admin, &round)?;
    answer(if names { admin.status(round).await } else { admin.summary(round).await }?).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ResultQuery {
    format: Option<Format>,
}

async fn result(
    State(admin): Shared,
    Path(round): Path<String>,
    query: Result<Query<ResultQuery>, QueryRejection>,
) -> Result<impl IntoResponse, ApiError> {
    let format = query.map_err(bad_query)?.format.unwrap_or(Format::Safetensors);
    let (mut aggregate, error_bound) = admin.result(number(&admin, &round)?).await?;
    let encoded = blocking(move || {
        let mut file = Cursor::new(Vec::new());
        Ok(aggregate.encode(format, &mut file).map(|()| file.into_inner()))
    });
    let file = encoded.await?.map_err(ApiError::bad_request)?;
    Ok(([(ERROR_BOUND, format!("{error_bound:e}"))], file))
}

async fn delete(State(admin): Shared, Path(round): Path<String>) -> Answer {
    answer(admin.delete(number(&admin, &round)?).await?).await
}

async fn abort(State(admin): Shared, Path(round): Path<String>) -> Answer {
    answer(admin.abort(number(&admin, &round)?).await?).await
}

async fn close(State(admin): Shared, Path(round): Path<String>) -> Answer {
    answer(admin.close(number(&admin, &round)?).await?).await
}

async fn expel(State(admin): Shared, Path(round): Path<String>, body: Body) -> Answer {
    let Names { names } = parse(body).await?;
    answer(admin.expel(number(&admin, &round)?, &names).await?).await
}

fn number(admin: &Admin, round: &str) -> Result<u64, ApiError> {
    match round {
        "latest" => Ok(admin.manager.table.newest()),
        _ => round.parse().map_err(|_| ApiError::bad_request("a round is a number or `latest`")),
    }
}

async fn parse<T: DeserializeOwned + Send + 'static>(body: Body) -> Result<T, ApiError> {
    let body = receive(body, MAX_JSON).await?;
    blocking(move || Ok(serde_json::from_slice(&body))).await?.map_err(bad_json)
}

/// Reads a body. One that says it is too large is refused unread.
async fn receive(body: Body, limit: usize) -> Result<Bytes, ApiError> {
    let too_large = || {
        let message = format!(
            "the request was cut short, or passes {limit} bytes; for a large model, raise \
             `serve --max-model-bytes`"
        );
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message)
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    match timeout(BODY_TIMEOUT, to_bytes(body, limit)).await {
        Ok(received) => received.map_err(|_| too_large()),
        Err(_) => Err(ApiError::bad_request("the request stalled")),
    }
}

fn bad_json(error: serde_json::Error) -> ApiError {
    ApiError::bad_request(format!("the request's JSON is not valid: {error}"))
}

fn bad_query(rejection: QueryRejection) -> ApiError {
    ApiError::bad_request(rejection.body_text())
}
