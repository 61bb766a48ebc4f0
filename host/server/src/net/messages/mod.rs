//! The port for messages: `POST /v1/messages`, which is open to strangers. `docs/server.md` states its
//! limits.
//!
//! Nothing here looks at an address or a header, so a whole fleet may come through one proxy.
//!
//! | module | job |
//! |---|---|
//! | `exchange` | one post, from its first byte to the end of its answer |
//! | `admission` | the limits of rate, and of answers to one request |
//! | `body`, `response` | reading a post, and answering it, as streams |
//! | `device` | the rounds, as the sender of a message finds them |
//! | `spool` | uploads that are not whole yet |
//! | `newest_model` | the model to bring while no round is open |

mod admission;
mod body;
mod device;
mod exchange;
mod newest_model;
mod response;
mod spool;

use std::{sync::Arc, time::Duration};

use axum::{Extension, Router, body::Body, extract::State, response::Response, routing::post};
use ringsum_service::{http, limiter::Permit};
use tokio::{net::TcpListener, sync::Semaphore};

use super::FrameHandler;
use crate::{base::MessageRefusal, rounds::RoundManager, storage::Directory};
use admission::Admission;
use newest_model::NewestModel;
use spool::Spools;

/// How long a connection that has proved nothing is safe from eviction.
const GRACE: Duration = Duration::from_secs(1);

/// What all exchanges share.
pub struct Port {
    manager: Arc<RoundManager>,
    frames: Arc<FrameHandler>,
    directory: Arc<Directory>,
    admission: Admission,
    /// One for each answer and each upload that is under way. A replay takes none.
    slots: Arc<Semaphore>,
    spools: Arc<Spools>,
    newest_model: NewestModel,
}

impl Port {
    pub fn new(
        manager: Arc<RoundManager>,
        frames: Arc<FrameHandler>,
        directory: Arc<Directory>,
    ) -> Self {
        let context = &manager.context;
        let slots = Arc::new(Semaphore::new(manager.peers.connections.messages.exchanges));
        Self {
            admission: Admission::new(context.limits.max_message_rate, context.clock.now()),
            spools: Spools::new(context.clone(), directory.rounds_path(), slots.clone()),
            slots,
            newest_model: NewestModel::default(),
            manager,
            frames,
            directory,
        }
    }
}

/// Takes messages until the server stops.
pub async fn listen(listener: TcpListener, port: Port) {
    let RoundManager { context, peers, .. } = &*port.manager;
    let limits = http::Limits {
        connections: peers.connections.messages.connections,
        grace: GRACE,
        head_timeout: context.limits.timeout,
        write_timeout: Some(context.limits.timeout),
    };
    let stop = context.shutdown.requested();
    let router = Router::new().route("/v1/messages", post(take)).with_state(Arc::new(port));
    http::serve_within(listener, router, limits, stop).await;
}

/// The exchange has a task of its own. It outlives the response's head, and a whole upload is handed to
/// its round even if the sender has hung up.
async fn take(
    State(port): State<Arc<Port>>,
    Extension(permit): Extension<Arc<Permit>>,
    body: Body,
) -> Response {
    let (responder, response) = response::channel(port.manager.context.clone());
    tokio::spawn(async move {
        tokio::select! {
            () = exchange::run(&port, &permit, body, responder) => permit.extend(GRACE),
            () = port.manager.context.shutdown.requested() => {}
        }
    });
    response.await.unwrap_or_else(|_| response::refusal(MessageRefusal::Busy))
}
