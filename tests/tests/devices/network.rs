//! A socket, a serial port and a delay into a [`World`], each blocking and async.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rand::RngExt;
use ringsum_client::channel::{PROLOGUE, PROTOCOL};
use ringsum_client::driver::{self, asynch};
use ringsum_client::embedded_io::{self, ErrorKind, ErrorType};
use ringsum_client::link::{Deframer, Kind, Packet, line_len};
use ringsum_client::{embedded_hal, embedded_hal_async, embedded_io_async};
use ringsum_tests::windows;

use crate::world::{AGGREGATOR_SECRET, Shared};

/// Polls a future at most `polls` times.
pub fn poll<T>(work: impl Future<Output = T>, polls: usize) -> Option<T> {
    let (mut work, mut context) = (pin!(work), Context::from_waker(Waker::noop()));
    (0..polls).find_map(|_| match work.as_mut().poll(&mut context) {
        Poll::Ready(result) => Some(result),
        Poll::Pending => None,
    })
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    poll(work, 100_000).expect("it never ends")
}

/// Is pending once.
pub async fn pause() {
    let mut paused = false;
    poll_fn(|_| if std::mem::replace(&mut paused, true) { Poll::Ready(()) } else { Poll::Pending })
        .await;
}

pub struct Delay(pub Shared);

impl embedded_hal::delay::DelayNs for Delay {
    fn delay_ns(&mut self, ns: u32) {
        self.0.borrow_mut().pass(Duration::from_nanos(ns.into()));
    }

    fn delay_ms(&mut self, ms: u32) {
        self.0.borrow_mut().pass(Duration::from_millis(ms.into()));
    }
}

impl embedded_hal_async::delay::DelayNs for Delay {
    async fn delay_ns(&mut self, _: u32) {
        unreachable!("the drivers count in milliseconds")
    }

    async fn delay_ms(&mut self, ms: u32) {
        // Whatever races it is quicker, if it is going to end at all.
        for _ in 0..1000 {
            pause().await;
        }
        embedded_hal::delay::DelayNs::delay_ms(self, ms);
    }
}

/// The aggregator's end of one connection.
#[derive(Default)]
struct Responder(Option<snow::TransportState>);

impl Responder {
    /// The answers to a message. Only one that is `windowed` can have more than one, or none.
    fn answer(&mut self, world: &Shared, message: &[u8], windowed: bool) -> Vec<Vec<u8>> {
        let mut out = vec![0; 2000];
        if let Some(noise) = &mut self.0 {
            let len = noise.read_message(message, &mut out).unwrap();
            let answer = |frame: &[u8]| world.borrow_mut().answer(frame);
            let replies = if windowed {
                windows::replies(&out[..len], answer)
            } else {
                vec![answer(&out[..len])]
            };
            let seal = |reply: &Vec<u8>| {
                let len = noise.write_message(reply, &mut out).unwrap();
                out[..len].to_vec()
            };
            replies.iter().map(seal).collect()
        } else {
            let builder = snow::Builder::new(PROTOCOL.parse().unwrap()).prologue(PROLOGUE).unwrap();
            let builder = builder.local_private_key(&AGGREGATOR_SECRET).unwrap();
            let mut noise = builder.build_responder().unwrap();
            noise.read_message(message, &mut []).unwrap();
            let len = noise.write_message(&[0], &mut out).unwrap();
            self.0 = Some(noise.into_transport_mode().unwrap());
            world.borrow_mut().connections += 1;
            vec![out[..len].to_vec()]
        }
    }
}

/// A TCP socket or, with `SERIAL`, a serial port with its bridge.
pub struct Wire<const SERIAL: bool> {
    world: Shared,
    responder: Option<Responder>,
    outgoing: Vec<u8>,
    pub incoming: VecDeque<u8>,
    /// The bridge's last session and sequence, and its answer.
    last: (u32, u32, Vec<u8>),
}

pub type Tcp = Wire<false>;
pub type Serial = Wire<true>;

impl<const SERIAL: bool> Wire<SERIAL> {
    pub fn new(world: &Shared) -> Self {
        let (outgoing, incoming, last) = Default::default();
        Self { world: world.clone(), responder: None, outgoing, incoming, last }
    }

    /// Which of `kinds` faults strikes now, if any.
    fn fault(&self, kinds: u32) -> Option<u32> {
        let world = &mut *self.world.borrow_mut();
        world.rng.random_bool(world.fault).then(|| world.rng.random_range(0..kinds))
    }

    /// How many of `len` bytes cross at once.
    fn cross(&self, len: usize) -> usize {
        let world = &mut *self.world.borrow_mut();
        let len = if world.fault > 0.0 { world.rng.random_range(1..=len) } else { len };
        world.bytes += len;
        len
    }

    fn stream(&mut self) -> Result<Vec<u8>, ErrorKind> {
        let (outgoing, windowed) =
            (std::mem::take(&mut self.outgoing), self.world.borrow().offers_windows);
        let responder = self.responder.as_mut().ok_or(ErrorKind::NotConnected)?;
        let (mut rest, mut stream) = (&outgoing[..], Vec::new());
        self.world.borrow_mut().round_trips += 1;
        while let Some((len, messages)) = rest.split_first_chunk() {
            let message;
            (message, rest) = messages.split_at(u16::from_be_bytes(*len).into());
            assert!(stream.is_empty(), "the device has not read a reply before it went on");
            for answer in responder.answer(&self.world, message, windowed) {
                stream.extend((answer.len() as u16).to_be_bytes().into_iter().chain(answer));
            }
        }
        Ok(stream)
    }

    fn bridge(&mut self) -> Vec<u8> {
        let (line, mut deframer, mut bytes) =
            (std::mem::take(&mut self.outgoing), Deframer::default(), [0; 2000]);
        let len = line.iter().filter_map(|&byte| deframer.feed(byte, &mut bytes)).last();
        let Some(Packet { session, sequence, message, .. }) =
            len.and_then(|len| Packet::parse(&bytes[..len]))
        else {
            return Vec::new();
        };
        if (session, sequence) != (self.last.0, self.last.1) {
            if sequence == 0 {
                self.responder = (!self.world.borrow().is_down).then(Responder::default);
            }
            let answer =
                self.responder.as_mut().map(|end| end.answer(&self.world, message, false).concat());
            self.last = (session, sequence, answer.unwrap_or_default());
        }
        let (message, mut out) = (&self.last.2, vec![0; line_len(2000)]);
        let kind = if message.is_empty() { Kind::Closed } else { Kind::Reply };
        Packet { kind, session, sequence, message }.emit(&mut out).unwrap().to_vec()
    }
}

impl<const SERIAL: bool> ErrorType for Wire<SERIAL> {
    type Error = ErrorKind;
}

impl<const SERIAL: bool> embedded_io::Write for Wire<SERIAL> {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
        let len = self.cross(bytes.len());
        self.outgoing.extend(&bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> Result<(), ErrorKind> {
        let fault = self.fault(4);
        if fault == Some(0) {
            self.responder = None;
        }
        let mut answer = if SERIAL { self.bridge() } else { self.stream()? };
        let at = self.world.borrow_mut().rng.random_range(0..answer.len().max(1));
        match fault {
            Some(1) => answer.truncate(at),
            Some(2) => answer.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 0x40),
            Some(3) => answer[..].fill(0xff),
            _ => {}
        }
        self.incoming.extend(answer);
        Ok(())
    }
}

impl<const SERIAL: bool> embedded_io::ReadReady for Wire<SERIAL> {
    fn read_ready(&mut self) -> Result<bool, ErrorKind> {
        Ok(!self.incoming.is_empty())
    }
}

impl<const SERIAL: bool> embedded_io::Read for Wire<SERIAL> {
    fn read(&mut self, out: &mut [u8]) -> Result<usize, ErrorKind> {
        if self.incoming.is_empty() {
            self.world.borrow_mut().pass(Duration::from_secs(2));
            return Err(ErrorKind::TimedOut);
        }
        let len = self.cross(out.len().min(self.incoming.len()));
        out[..len].fill_with(|| self.incoming.pop_front().unwrap());
        Ok(len)
    }
}

impl<const SERIAL: bool> embedded_io_async::Write for Wire<SERIAL> {
    async fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
        pause().await;
        embedded_io::Write::write(self, bytes)
    }

    async fn flush(&mut self) -> Result<(), ErrorKind> {
        embedded_io::Write::flush(self)
    }
}

impl<const SERIAL: bool> embedded_io_async::Read for Wire<SERIAL> {
    async fn read(&mut self, out: &mut [u8]) -> Result<usize, ErrorKind> {
        pause().await;
        if self.incoming.is_empty() {
            std::future::pending::<()>().await;
        }
        embedded_io::Read::read(self, out)
    }
}

impl driver::Socket for Tcp {
    fn connect(&mut self) -> Result<(), ErrorKind> {
        assert!(self.responder.is_none(), "the last connection was not closed");
        if self.world.borrow().is_down {
            return Err(ErrorKind::ConnectionRefused);
        }
        self.responder = Some(Responder::default());
        Ok(())
    }

    fn close(&mut self) {
        *self = Self::new(&self.world);
    }
}

impl asynch::Socket for Tcp {
    async fn connect(&mut self) -> Result<(), ErrorKind> {
        driver::Socket::connect(self)
    }

    async fn close(&mut self) {
        driver::Socket::close(self);
    }
}
