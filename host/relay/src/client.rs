//! The client's side: the aggregator's replies, played back.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use ringsum_client::internals::wire::{Ask, Doc, HEADER, Malformed, Reply, Request, Say};
use ringsum_client::{Ending, Outcome, Participant, Progress, Reason};

use crate::Error;
use crate::parcel::{self, FRAME, ParcelWriter};

/// Stands in for the aggregator during one exchange.
///
/// The client checks these replies as it would any, and stores its state before it gives a request
/// that depends on it. So its parcel may leave as soon as it is made (rule 8).
pub struct Playback {
    round: u64,
    parcel: Vec<u8>,
    /// Each batch is played once, so that no parcel can keep a client going in circles.
    data: BTreeMap<(Doc, u32), Range<usize>>,
    tasks: VecDeque<(Doc, Range<usize>)>,
    is_erase: bool,
    sent: ParcelWriter,
    /// Where in that the upload begins.
    upload_start: Option<usize>,
    left: Option<Reason>,
}

/// What a client has made of a parcel.
#[derive(Debug)]
pub struct ClientAnswer {
    /// The parcel for the aggregator.
    pub parcel: Vec<u8>,
    /// Why the client has left the round, if it has.
    pub left: Option<Reason>,
}

impl Playback {
    /// Reads a parcel from the aggregator.
    pub fn new(parcel: Vec<u8>) -> Result<Self, Error> {
        let mut round = None;
        let mut data = BTreeMap::new();
        let mut tasks = VecDeque::new();
        let mut is_erase = false;
        for place in parcel::frames(&parcel)? {
            let reply = Reply::parse(&parcel[place.clone()])?;
            if *round.get_or_insert(reply.round) != reply.round {
                return Err(Malformed::Field.into());
            }
            match reply.say {
                Say::Data(batch) => {
                    data.insert((batch.doc, batch.at), place);
                }
                Say::Task(task) => tasks.push_back((task.doc, place)),
                Say::Ended(_) => is_erase = true,
                _ => return Err(Malformed::Field.into()),
            }
        }
        let round = round.ok_or(Malformed::Truncated)?;
        Ok(Self {
            round,
            parcel,
            data,
            tasks,
            is_erase,
            sent: ParcelWriter::new(),
            upload_start: None,
            left: None,
        })
    }

    /// Runs the client as far as it can go. Returns whether it is waiting for its application's update:
    /// give it that, or withdraw it, and play on.
    pub fn play(&mut self, client: &mut impl Participant) -> Result<bool, Error> {
        let (mut request, mut reply) = (vec![0; FRAME.into()], Vec::new());
        // Polls in a row. A client that is getting on makes one at the start, and one before a task.
        let mut polls = 0;
        loop {
            let last = Some(&reply[..]).filter(|reply| !reply.is_empty());
            match client.advance(last, &mut request, &mut rand::rng())? {
                Progress::Busy => {}
                Progress::Send(len) => {
                    let is_poll = self.reply(&request[..len], &mut reply)?;
                    polls = if is_poll { polls + 1 } else { 0 };
                    if polls > 4 {
                        return Err(Malformed::Field.into());
                    }
                }
                Progress::Done { round, .. } if round < self.round => reply.clear(),
                Progress::Done { outcome, .. } => {
                    if let Outcome::Left(reason) = outcome {
                        self.left = Some(reason);
                    }
                    return Ok(false);
                }
                _ => return Ok(matches!(self.tasks.front(), Some((Doc::Upload, _)))),
            }
        }
    }

    /// Answers one request, and says whether it was a poll.
    fn reply(&mut self, frame: &[u8], reply: &mut Vec<u8>) -> Result<bool, Malformed> {
        let Request { round, ask, .. } = Request::parse(frame)?;
        let is_live = matches!(ask, Ask::Poll { live: true, .. });
        let is_over = round < self.round || (round == self.round && self.is_erase);
        let mut place = None;
        let mut say = Say::Wait;
        match ask {
            _ if is_live && is_over => say = Say::Ended(Ending::UnknownRound),
            // The parcel is late. It must not cost the client the round that it is in.
            _ if is_live && round > self.round => self.tasks.clear(),
            Ask::Get(doc, at) => {
                place = Some(self.data.remove(&(doc, at)).ok_or(Malformed::Truncated)?);
            }
            Ask::Put(doc, ..) => {
                if doc == Doc::Upload {
                    self.upload_start.get_or_insert(self.sent.len());
                }
                self.sent.push(frame);
                self.tasks.pop_front();
            }
            Ask::Leave(_) => {
                self.sent.push(frame);
                self.tasks.clear();
            }
            // It has left this round already.
            _ if !is_live && round == self.round => self.tasks.clear(),
            _ => {}
        }
        let task = self.tasks.front().filter(|_| say == Say::Wait).map(|(_, place)| place.clone());
        reply.clear();
        if let Some(place) = place.or(task) {
            reply.extend_from_slice(&self.parcel[place]);
        } else {
            reply.resize(HEADER, 0);
            let len = Reply { round, say }.emit(reply);
            reply.truncate(len);
        }
        Ok(matches!(ask, Ask::Poll { .. }))
    }

    /// The number of the parcel's round.
    pub fn round(&self) -> u64 {
        self.round
    }

    /// Whether the client has put any of its upload into its parcel.
    pub fn has_upload(&self) -> bool {
        self.upload_start.is_some()
    }

    /// Takes the upload out of the client's parcel again, with all that followed it. The client
    /// should then withdraw.
    pub fn retract_upload(&mut self) {
        if let Some(start) = self.upload_start.take() {
            self.sent.truncate(start);
        }
    }

    /// Ends the exchange.
    pub fn finish(self) -> ClientAnswer {
        ClientAnswer { parcel: self.sent.into_bytes(), left: self.left }
    }
}
