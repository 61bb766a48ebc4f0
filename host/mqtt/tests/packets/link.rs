//! A device and a bridge on a simulated link, with a server whose every answer is different.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ringsum_client::message::REQUEST_LEN;
use ringsum_client::mqtt::{Action, Carrier, Error, Settings};
use ringsum_mqtt::Way;
use ringsum_mqtt::exchanges::{Exchanges, Limits, Reaction};

/// What happens to a packet.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Arrives,
    Lost,
    /// It arrives now, and again after this many others.
    Repeated(usize),
    /// It arrives after this many others.
    Late(usize),
    /// The bridge is restarted, and then it arrives.
    AfterRestart,
}

pub struct Link<F> {
    fate: F,
    bridge: Exchanges,
    now: Instant,
    /// What is on its way, each with the number of packets that pass it first.
    delayed: Vec<(usize, Way, Vec<u8>)>,
    inbox: VecDeque<Vec<u8>>,
    requests: u8,
    /// The answer to a body, given how many posts came before.
    pub server: fn(&[u8], usize) -> Vec<u8>,
    /// Each body that the server got, and its answer.
    pub posts: Vec<(Vec<u8>, Vec<u8>)>,
    /// Every packet as it was published.
    pub published: Vec<(Way, Fate, Vec<u8>)>,
    /// How often the device has had to wait after publishing.
    pub round_trips: usize,
    pub timeouts: usize,
}

pub fn carrier(size: usize, window: u8) -> Carrier<'static> {
    let mut settings = Settings::default();
    settings.window = window;
    Carrier::new(vec![0; size].leak(), settings, 0x0a0b_0c0c)
}

pub fn upload(len: usize) -> Vec<u8> {
    (0..len).map(|i| (i % 251) as u8).collect()
}

impl<F: FnMut(Way, &[u8]) -> Fate> Link<F> {
    pub fn new(fate: F) -> Self {
        Self {
            fate,
            bridge: Exchanges::new(Limits::default(), 0x0102_0303),
            now: Instant::now(),
            delayed: Vec::new(),
            inbox: VecDeque::new(),
            requests: 0,
            server: |_, posts| (0..3000).map(|i| (i % 241 + posts) as u8).collect(),
            posts: Vec::new(),
            published: Vec::new(),
            round_trips: 0,
            timeouts: 0,
        }
    }

    /// Drives the carrier as a messenger would: in small pieces, and with a new request in each pass.
    /// Returns the last request and its answer.
    pub fn exchange(
        &mut self,
        carrier: &mut Carrier,
        upload: &[u8],
    ) -> Result<(Vec<u8>, Vec<u8>), Error> {
        loop {
            let mut written = 0;
            while written < upload.len() {
                written += carrier.write(written, &upload[written..upload.len().min(written + 97)]);
                assert!(self.drive(carrier)?);
            }
            let mut request = vec![self.requests; REQUEST_LEN];
            request[0] = 1;
            self.requests = self.requests.wrapping_add(1);
            carrier.request(&request);
            let mut answer = Vec::new();
            while self.drive(carrier)? {
                let piece = carrier.answer();
                if piece.is_empty() {
                    return Ok((request, answer));
                }
                let len = piece.len().min(61);
                answer.extend(&piece[..len]);
                carrier.consume(len);
            }
        }
    }

    /// Polls until the carrier is ready, or wants the upload again.
    fn drive(&mut self, carrier: &mut Carrier) -> Result<bool, Error> {
        let mut has_published = false;
        loop {
            match carrier.poll()? {
                Action::Publish(payload) => {
                    has_published = true;
                    self.publish(Way::Up, payload.to_vec());
                }
                Action::Receive { ms } => {
                    self.round_trips += usize::from(std::mem::take(&mut has_published));
                    if !std::iter::from_fn(|| self.inbox.pop_front()).any(|p| carrier.receive(&p)) {
                        self.now += Duration::from_millis(ms.into());
                        self.bridge.expire(self.now);
                        self.timeouts += 1;
                        carrier.time_out();
                    }
                }
                Action::Ready => return Ok(true),
                Action::Rewind => return Ok(false),
            }
        }
    }

    fn publish(&mut self, way: Way, payload: Vec<u8>) {
        let fate = (self.fate)(way, &payload);
        self.published.push((way, fate, payload.clone()));
        self.delayed.iter_mut().for_each(|(wait, ..)| *wait = wait.saturating_sub(1));
        if let Fate::Repeated(wait) | Fate::Late(wait) = fate {
            self.delayed.push((wait, way, payload.clone()));
        }
        if fate == Fate::AfterRestart {
            self.bridge = Exchanges::new(Limits::default(), (self.published.len() as u32) << 8);
        }
        if let Fate::Arrives | Fate::Repeated(_) | Fate::AfterRestart = fate {
            self.deliver(way, payload);
        }
        while let Some(due) = self.delayed.iter().position(|&(wait, ..)| wait == 0) {
            let (_, way, payload) = self.delayed.remove(due);
            self.deliver(way, payload);
        }
    }

    fn deliver(&mut self, way: Way, payload: Vec<u8>) {
        if way == Way::Down {
            return self.inbox.push_back(payload);
        }
        let replies = match self.bridge.receive("device", &payload, self.now) {
            Reaction::Publish(replies) => replies,
            Reaction::Post(key, body) => {
                let answer = (self.server)(&body, self.posts.len());
                self.posts.push((body, answer.clone()));
                self.bridge.posted(key, Ok(answer), self.now)
            }
        };
        replies.into_iter().for_each(|reply| self.publish(Way::Down, reply));
    }
}
