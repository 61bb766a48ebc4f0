//! Listening sockets.

use std::{io, net::SocketAddr};

use tokio::net::{TcpListener, TcpSocket};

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
