//! Connecting to a name whose addresses may be dead, after RFC 8305.

use std::{
    io,
    net::{Ipv6Addr, SocketAddr},
    time::Duration,
};

use tokio::{
    net::{TcpStream, lookup_host},
    task::JoinSet,
    time::{sleep, timeout},
};

/// The head start that each address has over the next.
const STAGGER: Duration = Duration::from_millis(250);

/// Refuses what can never be an address, without asking a name server.
pub fn check(address: &str) -> io::Result<()> {
    let is_host = |host: &str| {
        let stray = |c: char| c.is_whitespace() || c.is_control() || "/[]@".contains(c);
        host.parse::<Ipv6Addr>().is_ok()
            || !(host.is_empty() || host.contains(':') || host.contains(stray))
    };
    let is_named = |(host, port): (&str, &str)| is_host(host) && port.parse::<u16>().is_ok();
    if address.parse::<SocketAddr>().is_ok() || address.rsplit_once(':').is_some_and(is_named) {
        return Ok(());
    }
    Err(io::Error::new(io::ErrorKind::InvalidInput, format!("{address:?} must be HOST:PORT")))
}

/// Connects to `HOST:PORT` within `limit`, to whichever of its addresses answers first.
///
/// The count of earlier `failures` chooses the address to begin with. One that takes connections
/// and then says nothing is passed over that way.
pub async fn connect(address: &str, failures: usize, limit: Duration) -> io::Result<TcpStream> {
    check(address)?;
    timeout(limit, async { race(lookup_host(address).await?.collect(), failures).await }).await?
}

async fn race(mut addresses: Vec<SocketAddr>, failures: usize) -> io::Result<TcpStream> {
    let first = failures.checked_rem(addresses.len()).unwrap_or(0);
    addresses.rotate_left(first);
    let mut untried = addresses.into_iter();
    let mut attempts = JoinSet::new();
    let mut failure = io::Error::other("the name has no address");
    loop {
        if let Some(address) = untried.next() {
            attempts.spawn(TcpStream::connect(address));
        }
        let ended = tokio::select! {
            ended = attempts.join_next() => ended,
            () = sleep(STAGGER), if untried.len() > 0 => continue,
        };
        match ended.transpose()? {
            Some(Ok(stream)) => return stream.set_nodelay(true).map(|()| stream),
            Some(Err(error)) => failure = error,
            None => return Err(failure),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[test]
    fn only_a_host_and_a_port_pass() {
        for good in ["a.example:1", "127.0.0.1:7464", "[::1]:7464", "::1:7464", "no_dns:80"] {
            assert!(check(good).is_ok(), "{good}");
        }
        for bad in ["", "a", "a:", ":1", "a:65536", "http://a:1", "a b:1", "[::1]", "key@a:1"] {
            assert!(check(bad).is_err(), "{bad}");
        }
    }

    #[tokio::test]
    async fn a_dead_address_does_not_keep_the_next_from_being_tried() {
        // A listener whose queue is full drops what comes, as a dead host does.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let full = socket.listen(1).unwrap();
        let dead = full.local_addr().unwrap();
        let mut queued = Vec::new();
        while let Ok(stream) = timeout(STAGGER, TcpStream::connect(dead)).await {
            queued.push(stream.unwrap());
        }
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let live = listener.local_addr().unwrap();
        let reached = timeout(Duration::from_secs(60), race(vec![dead, dead, live], 0)).await;
        assert_eq!(reached.unwrap().unwrap().peer_addr().unwrap(), live);
        assert!(race(Vec::new(), 3).await.is_err());
    }
}
