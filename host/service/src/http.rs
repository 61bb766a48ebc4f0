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
use tokio::{net::TcpListener, sync::watch, task::JoinSet, time::timeout};

use crate::lobby::{Guest, Lobby};

/// How long a connection may go without a whole request head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a connection has to [`prove`] itself before it may have to give way.
const UNPROVED: Duration = Duration::from_millis(250);
/// How long requests under way may delay a stop.
const GRACE: Duration = Duration::from_secs(5);

/// Serves up to `connections` at once, until `stop` resolves.
pub async fn serve(
    listener: TcpListener,
    router: Router,
    connections: usize,
    stop: impl Future<Output = ()>,
) {
    let (lobby, stopping) = (Lobby::new(connections, UNPROVED), watch::Sender::new(()));
    let mut tasks = JoinSet::new();
    let accept = async {
        loop {
            let (stream, _, guest) = lobby.admit(&listener).await;
            let _ = stream.set_nodelay(true);
            let (guest, routes) = (Arc::new(guest), TowerToHyperService::new(router.clone()));
            let (proof, mut stopping) = (guest.clone(), stopping.subscribe());
            let service = service_fn(move |mut request: hyper::Request<_>| {
                request.extensions_mut().insert(proof.clone());
                routes.call(request)
            });
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
            let mut connection = Box::pin(http.serve_connection(TokioIo::new(stream), service));
            while tasks.try_join_next().is_some() {}
            tasks.spawn(async move {
                tokio::select! {
                    biased;
                    _ = &mut connection => return,
                    () = guest.turned_out() => return,
                    _ = stopping.changed() => {}
                }
                connection.as_mut().graceful_shutdown();
                let _ = timeout(GRACE, connection).await;
            });
        }
    };
    tokio::select! { () = accept => {}, () = stop => {} }
    drop(stopping);
    while tasks.join_next().await.is_some() {}
}

/// Marks a request's connection as one that never gives way to a newcomer.
pub fn prove(request: &Request) {
    if let Some(guest) = request.extensions().get::<Arc<Guest>>() {
        guest.prove();
    }
}
