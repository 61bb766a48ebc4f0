//! Serving HTTP to a bounded number of connections.

use std::{sync::Arc, time::Duration};

use axum::{Router, extract::Request};
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, time::timeout};
use tokio_io_timeout::TimeoutStream;

use crate::{
    limiter::{HandshakeLimiter, Permit},
    listen::{self, Incoming},
    sync::Shutdown,
};

/// How long a connection may go without a whole request head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a connection has to [`prove`] itself before it may be evicted.
const UNPROVED: Duration = Duration::from_millis(250);
/// The most that a connection buffers each way, and so the longest head.
const BUFFER: usize = 64 << 10;
/// How long requests under way may delay a stop.
const GRACE: Duration = Duration::from_secs(5);

/// What a port allows its connections.
#[derive(Clone, Copy)]
pub struct Limits {
    /// How many there may be at once.
    pub connections: usize,
    /// How long one is safe from eviction, unless its requests extend its [`Permit`].
    pub grace: Duration,
    /// How long one may go without a whole request head.
    pub head_timeout: Duration,
    /// How long one may take nothing of a response.
    pub write_timeout: Option<Duration>,
}

/// Serves up to `connections` of operators at once, until `stop` resolves.
pub async fn serve(
    listener: TcpListener,
    router: Router,
    connections: usize,
    stop: impl Future<Output = ()>,
) {
    let limits =
        Limits { connections, grace: UNPROVED, head_timeout: HEAD_TIMEOUT, write_timeout: None };
    serve_within(listener, router, limits, stop).await;
}

/// Serves until `stop` resolves. Each request has its connection's `Arc<Permit>` as an extension.
pub async fn serve_within(
    listener: TcpListener,
    router: Router,
    limits: Limits,
    stop: impl Future<Output = ()>,
) {
    let limiter = HandshakeLimiter::new(limits.connections, limits.grace);
    let shutdown = Shutdown::default();
    let serve_one =
        |incoming| serve_connection(incoming, router.clone(), limits, shutdown.requested());
    let mut tasks = listen::accept(&listener, &limiter, stop, serve_one).await;
    shutdown.request();
    while tasks.join_next().await.is_some() {}
}

async fn serve_connection(
    incoming: Incoming,
    router: Router,
    limits: Limits,
    stop: impl Future<Output = ()>,
) {
    let permit = Arc::new(incoming.permit);
    let routes = TowerToHyperService::new(router);
    let service = service_fn(|mut request: hyper::Request<_>| {
        request.extensions_mut().insert(permit.clone());
        routes.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(limits.head_timeout).max_buf_size(BUFFER);
    let mut stream = TimeoutStream::new(incoming.stream);
    stream.set_write_timeout(limits.write_timeout);
    let mut connection = Box::pin(http.serve_connection(TokioIo::new(Box::pin(stream)), service));
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = permit.evicted() => return,
        () = stop => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(GRACE, connection).await;
}

/// Marks a request's connection as one that is never evicted for a newcomer.
pub fn prove(request: &Request) {
    if let Some(permit) = request.extensions().get::<Arc<Permit>>() {
        permit.exempt();
    }
}
