//! The Ethernet of an emulated board. It reaches the rig's own server or broker, and nothing else.
//!
//! With `restrict=on` QEMU routes nothing out. Its one forwarding rule runs `rig relay` for each
//! connection, which leads to a Unix socket in the board's directory, and the rig carries it on.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Result, ensure};

/// The socket in a board's directory that its connections arrive at.
pub const SOCKET: &str = "network";
/// Where the firmware looks for its aggregator.
pub const AGGREGATOR: &str = "10.0.2.100:7464";
/// Where it looks for its broker.
pub const BROKER: &str = "10.0.2.100:1883";

/// The argument of `-nic`, for a QEMU that runs in `directory` and reaches `peer`.
pub fn nic(directory: &Path, peer: &str) -> Result<String> {
    let (rig, link) = (xtask::target_dir().join("debug/rig"), directory.join("rig"));
    ensure!(rig.exists(), "{} is missing; run `cargo build -p ringsum-rig`", rig.display());
    // A short name, since QEMU would split the real one at spaces and commas.
    if !link.exists() {
        std::os::unix::fs::symlink(rig, link)?;
    }
    Ok(format!("user,model=lan9118,restrict=on,ipv6=off,guestfwd=tcp:{peer}-cmd:./rig relay"))
}

/// `rig relay`: joins the connection on standard input and output to [`SOCKET`].
pub fn relay() -> Result<()> {
    let rig = UnixStream::connect(SOCKET)?;
    let mut board = std::fs::File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let upstream = rig.try_clone()?;
    std::thread::spawn(move || {
        pump(io::stdin(), &upstream).ok();
        upstream.shutdown(Shutdown::Both)
    });
    // An error would be printed into the connection, and only means that it is over.
    pump(&rig, &mut board).ok();
    Ok(())
}

fn pump(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut bytes = [0; 4096];
    while let len @ 1.. = from.read(&mut bytes)? {
        to.write_all(&bytes[..len])?;
    }
    Ok(())
}

/// Carries one connection's bytes both ways, until either end hangs up.
pub fn join(board: UnixStream, peer: SocketAddr) -> io::Result<()> {
    let peer = TcpStream::connect(peer)?;
    peer.set_nodelay(true)?;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            pump(&board, &peer).ok();
            peer.shutdown(Shutdown::Both)
        });
        pump(&peer, &board).ok();
        board.shutdown(Shutdown::Both)
    })
}

/// Carries one connection to the server, for as long as each request after the hello `passes`.
pub fn forward(
    board: &UnixStream,
    server: SocketAddr,
    passes: impl Fn(usize) -> Result<bool>,
) -> Result<()> {
    let server = TcpStream::connect(server)?;
    server.set_nodelay(true)?;
    let carry_requests = || {
        for sequence in 0u64.. {
            let request = message(&mut { board })?;
            if sequence > 0 && !passes(request.len() - 2)? {
                break;
            }
            (&server).write_all(&request)?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        // In a window a request has many replies, or none.
        scope.spawn(|| {
            pump(&server, board).ok();
            board.shutdown(Shutdown::Both)
        });
        let carried = carry_requests();
        // It fails only if the server has hung up already.
        server.shutdown(Shutdown::Both).ok();
        carried
    })
}

/// A message with its length in front.
fn message(from: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut len = [0; 2];
    from.read_exact(&mut len)?;
    let mut message = vec![0; u16::from_be_bytes(len).into()];
    from.read_exact(&mut message)?;
    Ok([&len[..], &message].concat())
}
