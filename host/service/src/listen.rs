//! Listening sockets, and the loop that accepts their connections.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    task::JoinSet,
    time::sleep,
};
use tracing::warn;

use crate::limiter::{HandshakeLimiter, Permit};

/// The pause after a connection could not be accepted.
const ACCEPT_AGAIN: Duration = Duration::from_millis(200);
/// Connections that the kernel may queue, so that a whole fleet can return at once.
const BACKLOG: u32 = 16_384;

/// Listens on `address`, which came from the command's `option`, and says which port that gave.
pub fn bind(address: SocketAddr, option: &str) -> io::Result<(TcpListener, SocketAddr)> {
    let bind = || -> io::Result<_> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    bind().map_err(|e| {
        io::Error::new(
            e.kind(),
            format!("cannot listen on {address}: {e}; choose another {option}"),
        )
    })
}

/// A connection that has proved nothing yet.
pub struct Incoming {
    /// Its socket, which sends without delay.
    pub stream: TcpStream,
    /// Where it comes from.
    pub peer: SocketAddr,
    /// Its room under the limiter.
    pub permit: Permit,
}

/// Runs `serve` for each connection, in a task of its own, until `stop` resolves. While the limiter
/// has no room the kernel queues the rest. Returns the tasks that are left, to wait for or to abort.
pub async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: &TcpListener,
    limiter: &Arc<HandshakeLimiter>,
    stop: impl Future<Output = ()>,
    mut serve: impl FnMut(Incoming) -> F,
) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    let accept_all = async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    // This fails only on a socket that is dead, and its first read will too.
                    let _ = stream.set_nodelay(true);
                    let permit = limiter.acquire().await;
                    while tasks.try_join_next().is_some() {}
                    tasks.spawn(serve(Incoming { stream, peer, permit }));
                }
                Err(error) => {
                    warn!(%error, "cannot accept a connection; is `ulimit -n` too low?");
                    sleep(ACCEPT_AGAIN).await;
                }
            }
        }
    };
    tokio::select! {
        () = accept_all => {}
        () = stop => {}
    }
    tasks
}

/// Whether the refusal that is number `count` of its kind deserves a warning. Anyone can cause
/// refusals, so a flood must not fill the log.
pub fn deserves_warning(count: u64) -> bool {
    count <= 16 || count.is_power_of_two()
}
