//! The host's end of the serial link. It holds no key: it passes what the device says on unread.

mod courier;
mod port;

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use ringsum_client::link::{Deframer, Kind, Packet, line_len};
use ringsum_service::dial;
use tracing::{info, warn};

use crate::patience::Patience;
pub use courier::{Courier, poster};
pub use port::{Port, run};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The wait for a reply: at first as long as a device repeats its request, and at most longer than
/// any hold that a device can ask for.
const REPLY_TIMEOUT: [Duration; 2] = [Duration::from_secs(16), Duration::from_secs(70)];

/// Joins one device to the aggregator, with a connection for each of the device's sessions.
pub struct Bridge<R: Route = Tcp> {
    route: R,
    deframer: Deframer,
    packet: Vec<u8>,
    session: Option<Session<R::Connection>>,
}

/// A way from the bridge to the aggregator.
pub trait Route {
    /// What it keeps for one session.
    type Connection;

    /// Begins a session.
    fn connect(&mut self) -> io::Result<Self::Connection>;

    /// Takes what a packet of the session holds, and returns the reply. An error ends the session.
    fn relay(&mut self, connection: &mut Self::Connection, message: &[u8]) -> io::Result<Vec<u8>>;

    /// The aggregator's address, for the log.
    fn server(&self) -> &str;
}

/// The route of the channel's messages.
pub struct Tcp {
    server: String,
    patience: Patience,
    /// The exchanges that have failed, which choose among the server's addresses.
    failures: usize,
}

struct Session<C> {
    id: u32,
    connection: C,
    /// The last request that was passed on, and its reply, kept in case the device asks again.
    sequence: u32,
    reply: Vec<u8>,
}

impl Bridge {
    /// A bridge to the aggregator at `server`, a host and port.
    pub fn new(server: String) -> Self {
        let patience = Patience::new(REPLY_TIMEOUT[0], REPLY_TIMEOUT[1]);
        Self::over(Tcp { server, patience, failures: 0 })
    }
}

impl<R: Route> Bridge<R> {
    /// A bridge over any route.
    pub fn over(route: R) -> Self {
        let packet = vec![0; line_len(u16::MAX.into())];
        Self { route, deframer: Deframer::default(), packet, session: None }
    }

    /// Serves a port until it closes or fails.
    pub fn serve(&mut self, mut port: impl Read + Write) -> io::Result<()> {
        let mut bytes = [0; 1024];
        loop {
            let served = match port.read(&mut bytes) {
                Ok(0) => return Ok(()),
                Ok(len) => port.write_all(&self.feed(&bytes[..len])),
                Err(error) => Err(error),
            };
            match served {
                // A quiet device is no fault, and one that missed a reply asks again.
                Err(e) if matches!(e.kind(), ErrorKind::TimedOut | ErrorKind::Interrupted) => {}
                served => served?,
            }
        }
    }

    /// Takes bytes from the device, and returns the bytes to send it.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut answer = Vec::new();
        for &byte in bytes {
            let Some(len) = self.deframer.feed(byte, &mut self.packet) else { continue };
            let Some(request @ Packet { kind: Kind::Request, .. }) =
                Packet::parse(&self.packet[..len])
            else {
                continue;
            };
            match pass_on(&mut self.route, self.session.take(), request) {
                Ok(session) => self.session = Some(session),
                Err(error) => warn!(server = self.route.server(), %error, "session closed"),
            }
            let reply = match &self.session {
                Some(session) => Packet { kind: Kind::Reply, message: &session.reply, ..request },
                None => Packet { kind: Kind::Closed, message: &[], ..request },
            };
            // The device waits on its latest request only.
            answer = reply.emit(&mut vec![0; line_len(reply.message.len())]).unwrap_or(&[]).into();
        }
        answer
    }
}

/// Returns the session that `request` belongs to, holding its reply.
fn pass_on<R: Route>(
    route: &mut R,
    current: Option<Session<R::Connection>>,
    request: Packet,
) -> io::Result<Session<R::Connection>> {
    let mut connection = match current.filter(|session| session.id == request.session) {
        Some(session) if session.sequence == request.sequence => return Ok(session),
        Some(session) if session.sequence.wrapping_add(1) == request.sequence => session.connection,
        None if request.sequence == 0 => route.connect()?,
        _ => return Err(io::Error::other("the device is in a session that this bridge never saw")),
    };
    let reply = route.relay(&mut connection, request.message)?;
    Ok(Session { id: request.session, connection, sequence: request.sequence, reply })
}

impl Tcp {
    fn exchange(&mut self, connection: &mut TcpStream, message: &[u8]) -> io::Result<Vec<u8>> {
        let (limit, asked) = (Some(self.patience.limit()), Instant::now());
        connection.set_read_timeout(limit).and(connection.set_write_timeout(limit))?;
        let len = u16::try_from(message.len()).map_err(io::Error::other)?;
        connection.write_all(&[&len.to_be_bytes(), message].concat())?;
        let reply = read_message(connection)?;
        self.patience.answered(asked.elapsed(), Instant::now());
        Ok(reply)
    }
}

impl Route for Tcp {
    type Connection = TcpStream;

    fn connect(&mut self) -> io::Result<TcpStream> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let dialled = runtime.block_on(dial::connect(&self.server, self.failures, CONNECT_TIMEOUT));
        let connection = dialled.and_then(tokio::net::TcpStream::into_std);
        // A name server that does not answer is not waited for.
        runtime.shutdown_background();
        let connection = connection?;
        connection.set_nonblocking(false)?;
        info!(server = self.server, "session opened");
        Ok(connection)
    }

    fn relay(&mut self, connection: &mut TcpStream, message: &[u8]) -> io::Result<Vec<u8>> {
        self.exchange(connection, message).map_err(|error| {
            self.failures += 1;
            match error.kind() {
                ErrorKind::UnexpectedEof => io::Error::other("the aggregator hung up"),
                ErrorKind::WouldBlock | ErrorKind::TimedOut => {
                    self.patience.ran_out();
                    io::Error::other("the aggregator did not answer")
                }
                _ => error,
            }
        })
    }

    fn server(&self) -> &str {
        &self.server
    }
}

fn read_message(connection: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut len = [0; 2];
    connection.read_exact(&mut len)?;
    let mut message = vec![0; u16::from_be_bytes(len).into()];
    connection.read_exact(&mut message)?;
    Ok(message)
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::convert::Infallible;
    use std::net::TcpListener;

    use rand::{RngExt, SeedableRng, rngs::ChaCha20Rng};
    use ringsum_client::link;

    use super::*;

    /// Starts a server that answers each message with its number on the connection, then itself.
    /// A message that is passed on twice, or never, puts every later number out.
    fn counting_server() -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        std::thread::spawn(move || {
            for mut connection in listener.incoming().flatten() {
                for number in 0u32.. {
                    let Ok(message) = read_message(&mut connection) else { break };
                    let len = (4 + message.len() as u16).to_be_bytes();
                    let reply = [&len[..], &number.to_le_bytes(), &message].concat();
                    connection.write_all(&reply).unwrap();
                }
            }
        });
        address
    }

    /// A line to a bridge that drops, damages or adds a byte with chance `fault`, in each direction.
    struct Line {
        bridge: Bridge,
        fault: f64,
        rng: ChaCha20Rng,
        incoming: VecDeque<u8>,
        writes: usize,
    }

    impl Line {
        fn new(server: String, fault: f64) -> Self {
            let (bridge, rng) = (Bridge::new(server), ChaCha20Rng::seed_from_u64(1));
            Self { bridge, fault, rng, incoming: VecDeque::new(), writes: 0 }
        }

        fn spoil(&mut self, bytes: &[u8]) -> Vec<u8> {
            let mut spoiled = Vec::new();
            for &byte in bytes {
                match self.rng.random_bool(self.fault).then(|| self.rng.random_range(0..3)) {
                    None => spoiled.push(byte),
                    Some(0) => {}
                    Some(1) => spoiled.push(self.rng.random()),
                    Some(_) => spoiled.extend([byte, self.rng.random()]),
                }
            }
            spoiled
        }

        fn ask(&mut self, session: &mut link::Session, text: &[u8]) -> Result<u32, link::Error> {
            let mut buffer = [0; line_len(300)];
            let reply = session.exchange(self, &mut NoDelay, text, &mut buffer)?;
            let (number, echo) = reply.split_first_chunk().unwrap();
            assert_eq!(echo, text);
            Ok(u32::from_le_bytes(*number))
        }
    }

    impl embedded_io::ErrorType for Line {
        type Error = Infallible;
    }

    impl embedded_io::ReadReady for Line {
        fn read_ready(&mut self) -> Result<bool, Infallible> {
            Ok(!self.incoming.is_empty())
        }
    }

    impl embedded_io::Read for Line {
        fn read(&mut self, out: &mut [u8]) -> Result<usize, Infallible> {
            Ok(self.incoming.read(out).unwrap())
        }
    }

    impl embedded_io::Write for Line {
        fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
            self.writes += 1;
            let sent = self.spoil(bytes);
            let answer = self.bridge.feed(&sent);
            let heard = self.spoil(&answer);
            self.incoming.extend(heard);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> Result<(), Infallible> {
            Ok(())
        }
    }

    struct NoDelay;

    impl embedded_hal::delay::DelayNs for NoDelay {
        fn delay_ns(&mut self, _: u32) {}
    }

    #[test]
    fn each_message_crosses_a_bad_line_exactly_once() {
        let mut line = Line::new(counting_server(), 0.0005);
        let mut session = link::Session::new(1, 5);
        for number in 0..2000 {
            let len = line.rng.random_range(0..280);
            let text: Vec<u8> = (0..len).map(|_| line.rng.random()).collect();
            assert_eq!(line.ask(&mut session, &text), Ok(number));
        }
        assert!(line.writes > 2200, "only {} writes: the line was too kind", line.writes);
    }

    #[test]
    fn a_device_that_reboots_in_mid_packet_gets_a_new_connection() {
        let mut line = Line::new(counting_server(), 0.0);
        let mut before = link::Session::new(1, 5);
        assert_eq!((line.ask(&mut before, b"a"), line.ask(&mut before, b"b")), (Ok(0), Ok(1)));
        line.bridge.feed(&[0, 9, 1, 1]);
        assert_eq!(line.ask(&mut link::Session::new(2, 5), b"c"), Ok(0));
    }

    #[test]
    fn a_restarted_bridge_closes_the_old_session_and_serves_the_next() {
        let server = counting_server();
        let mut line = Line::new(server.clone(), 0.0);
        let mut session = link::Session::new(1, 5);
        assert_eq!(line.ask(&mut session, b"a"), Ok(0));
        line.bridge = Bridge::new(server);
        assert_eq!(line.ask(&mut session, b"b"), Err(link::Error::NoAggregator));
        assert_eq!(line.ask(&mut link::Session::new(2, 5), b"c"), Ok(0));
    }

    #[test]
    fn a_connection_that_falls_silent_is_given_up_for_a_new_one() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut line = Line::new(listener.local_addr().unwrap().to_string(), 0.0);
        line.bridge.route.patience = Patience::new(Duration::from_millis(20), REPLY_TIMEOUT[1]);
        assert_eq!(line.ask(&mut link::Session::new(1, 5), b"a"), Err(link::Error::NoAggregator));
        assert_eq!(line.bridge.route.patience.limit(), Duration::from_millis(40));

        line.bridge.route.server = counting_server();
        let mut sessions = (2..20).map(|id| link::Session::new(id, 5));
        assert!(sessions.any(|mut session| line.ask(&mut session, b"b") == Ok(0)));
    }

    #[test]
    fn a_server_that_hangs_up_is_reported_to_the_device() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut line = Line::new(listener.local_addr().unwrap().to_string(), 0.0);
        std::thread::spawn(move || drop(listener.accept()));
        assert_eq!(line.ask(&mut link::Session::new(1, 5), b"a"), Err(link::Error::NoAggregator));
    }
}
