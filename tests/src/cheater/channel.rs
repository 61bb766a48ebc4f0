//! The cheater's end of a device's channel, in memory or on loopback.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use ringsum_client::channel::{PROLOGUE, PROTOCOL};
use snow::{Builder, TransportState};

use super::{AGGREGATOR_SECRET, Cheater, Victim};
use crate::windows;

/// One connection, as the bytes of its stream.
#[derive(Default)]
pub struct Connection {
    received: Vec<u8>,
    /// Nothing before the handshake.
    channel: Option<TransportState>,
}

impl Connection {
    /// Takes bytes from the device, and returns the answers to each message that is then whole.
    pub fn feed(&mut self, bytes: &[u8], cheater: &mut Cheater) -> Vec<u8> {
        self.received.extend(bytes);
        let mut stream = Vec::new();
        while let Some((len, rest)) = self.received.split_first_chunk()
            && let Some(message) = rest.get(..u16::from_be_bytes(*len).into())
        {
            let message = message.to_vec();
            self.received.drain(..2 + message.len());
            for answer in self.answer(&message, cheater) {
                stream.extend((answer.len() as u16).to_be_bytes().into_iter().chain(answer));
            }
        }
        stream
    }

    fn answer(&mut self, message: &[u8], cheater: &mut Cheater) -> Vec<Vec<u8>> {
        let mut out = vec![0; 1 << 16];
        if let Some(channel) = &mut self.channel {
            let len = channel.read_message(message, &mut out).expect("an authentic frame");
            let replies = windows::replies(&out[..len], |frame| cheater.answer(frame));
            let seal = |reply: &Vec<u8>| {
                let len = channel.write_message(reply, &mut out).expect("it fits");
                out[..len].to_vec()
            };
            replies.iter().map(seal).collect()
        } else {
            let mut handshake = Builder::new(PROTOCOL.parse().expect("a protocol"))
                .prologue(PROLOGUE)
                .and_then(|builder| builder.local_private_key(&AGGREGATOR_SECRET))
                .and_then(Builder::build_responder)
                .expect("a responder");
            handshake.read_message(message, &mut []).expect("a hello");
            let len = handshake.write_message(&[0], &mut out).expect("it fits");
            self.channel = handshake.into_transport_mode().ok();
            vec![out[..len].to_vec()]
        }
    }
}

/// How a victim reaches a [`Listener`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// Frames on a connection.
    Tcp,
    /// Messages as posts.
    Http,
}

impl Link {
    /// Those that this victim can use.
    pub fn of(victim: Victim) -> &'static [Self] {
        if victim == Victim::AmongNeighbours { &[Self::Tcp] } else { &[Self::Tcp, Self::Http] }
    }
}

/// A cheater on a free port of loopback. It listens until the process ends.
pub struct Listener {
    address: SocketAddr,
    link: Link,
    cheater: Arc<Mutex<Cheater>>,
}

impl Listener {
    /// Starts to serve on TCP, one connection after another.
    pub fn start(cheater: Cheater) -> io::Result<Self> {
        Self::on(Link::Tcp, cheater)
    }

    /// The same, on any link.
    pub fn on(link: Link, cheater: Cheater) -> io::Result<Self> {
        let socket = TcpListener::bind("127.0.0.1:0")?;
        let cheater = Arc::new(Mutex::new(cheater));
        let listener = Self { address: socket.local_addr()?, link, cheater: cheater.clone() };
        thread::spawn(move || {
            for stream in socket.incoming().flatten() {
                // A device may hang up at any time.
                _ = match link {
                    Link::Tcp => serve(stream, &cheater),
                    Link::Http => serve_post(stream, &cheater),
                };
            }
        });
        Ok(listener)
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The same, as a host client is given it.
    pub fn server(&self) -> String {
        match self.link {
            Link::Tcp => self.address.to_string(),
            Link::Http => format!("http://{}", self.address),
        }
    }

    /// The cheater, to read its notes.
    pub fn cheater(&self) -> MutexGuard<'_, Cheater> {
        self.cheater.lock().expect("the cheater has not panicked")
    }
}

fn serve(mut stream: TcpStream, cheater: &Mutex<Cheater>) -> io::Result<()> {
    let (mut connection, mut bytes) = (Connection::default(), vec![0; 1 << 16]);
    while let len @ 1.. = stream.read(&mut bytes)? {
        let mut cheater = cheater.lock().expect("the cheater has not panicked");
        stream.write_all(&connection.feed(&bytes[..len], &mut cheater))?;
    }
    Ok(())
}

fn serve_post(stream: TcpStream, cheater: &Mutex<Cheater>) -> io::Result<()> {
    let body = read_post(&stream)?;
    let answer = cheater.lock().expect("the cheater has not panicked").exchange(&body);
    respond(&stream, 200, &answer)
}

/// The body of a post that states its length.
pub fn read_post(stream: &TcpStream) -> io::Result<Vec<u8>> {
    let (mut reader, mut len) = (BufReader::new(stream), None);
    for line in reader.by_ref().lines() {
        match line?.to_ascii_lowercase().split_once(": ") {
            Some(("content-length", value)) => len = value.parse().ok(),
            None if len.is_some() => break,
            _ => {}
        }
    }
    let mut body = vec![0; len.ok_or(io::ErrorKind::UnexpectedEof)?];
    reader.read_exact(&mut body).map(|()| body)
}

/// Writes the last response of a connection.
pub fn respond(mut stream: &TcpStream, status: u16, body: &[u8]) -> io::Result<()> {
    let len = body.len();
    let head = format!("HTTP/1.1 {status} \r\nConnection: close\r\nContent-Length: {len}\r\n\r\n");
    stream.write_all(&[head.as_bytes(), body].concat())
}
