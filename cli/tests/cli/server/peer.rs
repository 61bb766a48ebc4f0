//! Clients that move only when a test tells them to, so that it can stop them at any frame.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use ringsum::files::{Format, Tensors};
use ringsum::operator::{ClientStatus, DeadlineSeconds, RoundRequest};
use ringsum_aggregator::Phase;
use ringsum_client::channel::{self, Channel, Handshake, TAG_LEN};
use ringsum_client::credential::Credential;
use ringsum_client::internals::wire::{Ask, Request};
use ringsum_client::{Announcement, Application, Client, MemoryFlash, Outcome, Settings, Step};

use super::served::{PATIENCE, Served, integers};

/// Enough for an upload to take several frames.
pub const VALUES: usize = 1000;
const FRAME: usize = 1024;

/// An update whose every value tells its client from the others.
pub struct Counts {
    client: usize,
    pub result: Vec<i128>,
}

impl Counts {
    pub fn new(client: usize) -> Self {
        Self { client, result: Vec::new() }
    }

    fn value(client: usize, index: usize) -> i32 {
        ((client + 1).pow(2) % 2003 * (index + 1)) as i32
            * if index.is_multiple_of(3) { -1 } else { 1 }
    }

    /// The sum that a roster must give.
    pub fn sum(roster: impl IntoIterator<Item = usize> + Clone) -> Vec<i128> {
        let sum = |i| roster.clone().into_iter().map(|c| i128::from(Self::value(c, i))).sum();
        (0..VALUES).map(sum).collect()
    }

    /// A round that sums these, and in which no deadline passes.
    pub fn request() -> RoundRequest {
        let mut request = RoundRequest::new(integers(VALUES));
        (request.options.sum, request.deadlines) = (true, DeadlineSeconds::each(3600.0));
        request
    }
}

impl Application for Counts {
    fn accept(&mut self, round: &Announcement) -> bool {
        round.values() == VALUES
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        (start..).zip(out).for_each(|(index, value)| *value = Self::value(self.client, index));
    }

    fn sums(&mut self, _: &Announcement, _: u64, start: usize, sums: &[i128]) {
        self.result.truncate(start);
        self.result.extend(sums);
    }
}

/// The operator's copy of a round's sums.
pub fn sums(served: &Served, round: u64) -> Vec<i128> {
    let mut file = Vec::new();
    served.remote().result(round, Format::Npy).unwrap().0.read_to_end(&mut file).unwrap();
    Tensors::from_bytes(&file, None, VALUES).unwrap().iter().flat_map(|t| t.integers()).collect()
}

/// A socket to the clients' port.
pub struct Socket(pub TcpStream);

impl Socket {
    pub fn connect(served: &Served) -> Self {
        Self::dial(&served.address)
    }

    fn dial(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_nodelay(true)).unwrap();
        Self(stream)
    }

    pub fn round_trip(&mut self, message: &[u8]) -> io::Result<Vec<u8>> {
        self.0.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat())?;
        let mut len = [0; 2];
        self.0.read_exact(&mut len)?;
        let mut answer = vec![0; u16::from_be_bytes(len).into()];
        self.0.read_exact(&mut answer).map(|()| answer)
    }

    /// Waits for the server to hang up, without another word.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        let read = self.0.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(read, Ok(0) | Err(io::ErrorKind::ConnectionReset)), "{read:?}");
    }
}

/// A socket whose handshake is done.
pub struct Line {
    pub socket: Socket,
    pub hello: Vec<u8>,
    channel: Channel,
}

impl Line {
    pub fn open(served: &Served, credential: &Credential) -> Result<Self, channel::Error> {
        Self::dial(&served.address, credential).unwrap()
    }

    fn dial(address: &str, credential: &Credential) -> io::Result<Result<Self, channel::Error>> {
        let (handshake, hello) = Handshake::start(credential, &mut rand::rng()).unwrap();
        let mut socket = Socket::dial(address);
        let channel = handshake.finish(&socket.round_trip(&hello)?);
        Ok(channel.map(|channel| Self { socket, hello: hello.to_vec(), channel }))
    }

    pub fn seal(&mut self, frame: &[u8]) -> Vec<u8> {
        self.channel.seal(&mut [frame, &[0; TAG_LEN]].concat(), frame.len()).to_vec()
    }

    pub fn exchange(&mut self, frame: &[u8]) -> io::Result<Vec<u8>> {
        let sealed = self.seal(frame);
        let mut answer = self.socket.round_trip(&sealed)?;
        Ok(self.channel.open(&mut answer).unwrap().to_vec())
    }
}

/// A poll that changes nothing.
pub fn poll() -> Vec<u8> {
    let (mut frame, ask) = ([0; 32], Ask::Poll { live: true, hold_ms: 0 });
    let len = Request { round: 0, frame: FRAME as u16, ask }.emit(&mut frame);
    frame[..len].to_vec()
}

/// The real client, stepped by hand.
pub struct Peer {
    client: Client<MemoryFlash, Vec<u32>, Counts>,
    credential: Credential,
    pub outcome: Option<Outcome>,
}

impl Peer {
    pub fn all(served: &Served, clients: usize) -> Vec<Self> {
        let new = |index| {
            let (flash, workspace) = (MemoryFlash::new(2), ringsum::client::workspace());
            let client = Client::new(flash, workspace, Counts::new(index), Settings::default());
            let client = client.unwrap();
            Self { client, credential: served.credential(index), outcome: None }
        };
        (0..clients).map(new).collect()
    }

    pub fn result(&self) -> &[i128] {
        &self.client.app().result
    }

    /// Connects, and works until it must wait or the server has acknowledged `puts` frames of records.
    pub fn try_send(&mut self, served: &Served, puts: usize) -> io::Result<()> {
        self.try_send_to(&served.address, puts)
    }

    pub fn try_send_to(&mut self, address: &str, mut puts: usize) -> io::Result<()> {
        let mut line = Line::dial(address, &self.credential)?.unwrap();
        let (mut request, mut reply) = ([0; FRAME], None::<Vec<u8>>);
        while puts > 0 {
            match self.client.step(reply.as_deref(), &mut request, &mut rand::rng()).unwrap() {
                Step::Send(len) => {
                    reply = Some(line.exchange(&request[..len])?);
                    let ask = Request::parse(&request[..len]).unwrap().ask;
                    puts -= usize::from(matches!(ask, Ask::Put(..)));
                }
                Step::Wait => break,
                Step::Done { outcome, .. } => {
                    self.outcome = Some(outcome);
                    break;
                }
            }
        }
        Ok(())
    }

    #[track_caller]
    pub fn send(&mut self, served: &Served, puts: usize) {
        self.try_send(served, puts).unwrap();
    }

    /// Sends what this phase needs of it, and nothing of the next.
    #[track_caller]
    pub fn answer(&mut self, served: &Served) {
        let (phase, name) = (served.status().phase, format!("c-{}", self.client.app().client));
        loop {
            let status = served.status();
            let count =
                |is: fn(&ClientStatus) -> bool| status.clients.iter().filter(|c| is(c)).count();
            let listed =
                [count(|c| c.lost.is_none()), count(|c| c.answered), count(|c| c.lost.is_some())];
            assert_eq!([status.active, status.answered, status.lost], listed);
            if status.phase != phase || status.clients.iter().any(|c| c.name == name && c.answered)
            {
                return;
            }
            self.send(served, 1);
        }
    }
}

/// Has each of `peers` answer the present phase.
pub fn answer(served: &Served, peers: &mut [Peer]) {
    let phase = served.status().phase;
    for peer in peers {
        if served.status().phase == phase {
            peer.answer(served);
        }
    }
}

/// Has `peers` answer every phase before `phase`.
pub fn reach(served: &Served, peers: &mut [Peer], phase: Phase) {
    while served.status().phase < phase {
        answer(served, peers);
    }
}

/// Has `peers` work until the round is over for each.
#[track_caller]
pub fn complete(served: &Served, peers: &mut [Peer]) {
    peers.iter_mut().for_each(|peer| peer.outcome = None);
    super::served::eventually("the round to end", || {
        let unfinished = peers.iter_mut().filter(|peer| peer.outcome.is_none());
        (unfinished.map(|peer| peer.send(served, usize::MAX)).count() == 0).then_some(())
    });
}
