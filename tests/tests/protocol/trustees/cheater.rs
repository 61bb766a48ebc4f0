//! An aggregator that cheats. It shares no code with the honest one: it announces what it likes, says
//! what it likes to devices and trustees, and keeps all that it is given.

use crate::{add_up, decode, engine};
use ringsum_aggregator::trustee::message::{Request as Demand, answer};
use ringsum_aggregator::trustee::{Offer, Refusal};
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::clause::{Entry, Noise, TrusteeKeys};
use ringsum_client::internals::keys::ticket::{Meeting, Ticket};
use ringsum_client::internals::keys::{Context, hash, model_digest};
use ringsum_client::internals::scheme::{Engine, Sign};
use ringsum_client::internals::wire::{Ask, Batch, Doc, MAX_FRAME, Reply, Request, Say};
use ringsum_client::{Announcement, Progress, Reason};
use ringsum_tests::trustees::{Fleet, Keeper, Sleeper, Upload};

/// A round as the cheater shows it.
#[derive(Clone)]
pub struct Forgery {
    pub terms: Terms,
    /// Each trustee's keys, and its ML-KEM key.
    pub trustees: Vec<(TrusteeKeys, Vec<u8>)>,
    pub noise: Option<Noise>,
    /// The layout and the model that are announced,
    pub announced: [Vec<u8>; 2],
    /// and those that are served.
    pub served: [Vec<u8>; 2],
}

impl Forgery {
    /// Opens a round at every trustee, with the terms of the fleet's round.
    pub fn new(fleet: &mut Fleet) -> Self {
        let open = |keeper: &mut Keeper| {
            let reply = keeper.ask(&Offer::request()).bytes;
            let (round, rest) = answer(&reply).unwrap().split_first_chunk().unwrap();
            let kem_key = rest[..1184].to_vec();
            (
                TrusteeKeys { long_term: keeper.key(), round: *round, kem: model_digest(&kem_key) },
                kem_key,
            )
        };
        let (terms, shown) = (
            *fleet.server.round.announcement().terms(),
            [b"a layout".to_vec(), b"a model".to_vec()],
        );
        let trustees = fleet.keepers.iter_mut().map(open).collect();
        let noise = terms
            .is_noisy()
            .then_some(Noise { bound: terms.limit as u64, sigma: terms.limit as u64 });
        Self { terms, trustees, noise, announced: shown.clone(), served: shown }
    }

    /// The same round, changed.
    pub fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut changed = self.clone();
        change(&mut changed);
        changed
    }

    fn clauses(&self) -> Vec<Vec<u8>> {
        let trustees = self.trustees.iter().map(|(keys, _)| Entry::Trustee(*keys));
        let entries = [Entry::Layout(model_digest(&self.announced[0]))].into_iter().chain(trustees);
        entries
            .chain(self.noise.map(Entry::Noise))
            .map(|entry| entry.emit(&mut [0; _]).unwrap().into())
            .collect()
    }

    fn announcement(&self) -> Vec<u8> {
        let ([layout, model], clauses) = (&self.announced, self.clauses());
        let (seed, clauses) = (model_digest(&clauses.concat()), clauses.len() as u32);
        let (layout_len, model_len) = (layout.len() as u32, model.len() as u32);
        Terms { seed, clauses, layout_len, model_len, model: model_digest(model), ..self.terms }
            .emit()
            .to_vec()
    }

    pub fn context(&self) -> Context {
        Context::of(&self.announcement())
    }

    /// Wakes a device and has it upload, unless it leaves. `on_wait` meets it when it is not ready.
    pub fn lure_with(
        &self,
        device: &mut Sleeper,
        on_wait: impl Fn(&mut Sleeper),
    ) -> Result<Upload, Reason> {
        device.reboot();
        (device.frame, device.attempts) = (MAX_FRAME, Vec::new());
        let (mut reply, kem_keys) =
            (None, Vec::from_iter(self.trustees.iter().flat_map(|t| t.1.clone())));
        for _ in 0..1000 {
            let (Progress::Send(_), request) = device.step(reply.take().as_deref()).unwrap() else {
                on_wait(device);
                continue;
            };
            let data = |doc, bytes: Vec<u8>| (doc, bytes.len(), bytes, true);
            let (doc, count, bytes, is_data) = match Request::parse(&request).unwrap().ask {
                Ask::Leave(reason) => return Err(reason),
                Ask::Put(Doc::Upload, ..) => return Ok(device.attempts.pop().unwrap().1),
                Ask::Put(_, _, bytes) => {
                    (Doc::Upload, self.terms.strips() as usize, bytes[..8].into(), false)
                }
                Ask::Get(doc @ Doc::Announcement, _) => (doc, 1, self.announcement(), true),
                Ask::Get(doc @ Doc::Clauses, _) => {
                    (doc, self.clauses().len(), self.clauses().concat(), true)
                }
                Ask::Get(doc @ Doc::KemKeys, _) => data(doc, kem_keys.clone()),
                Ask::Get(doc, _) => data(doc, self.served[usize::from(doc == Doc::Model)].clone()),
                _ => (Doc::Keys, 1, Vec::new(), false),
            };
            let (batch, mut frame) =
                (Batch { doc, at: 0, count: count as u16, bytes: &bytes }, vec![0; MAX_FRAME]);
            let say = if is_data { Say::Data(batch) } else { Say::Task(batch) };
            let len = Reply { round: self.terms.round, say }.emit(&mut frame);
            reply = Some(frame[..len].to_vec());
        }
        panic!("the device neither uploads nor leaves");
    }

    pub fn lure(&self, device: &mut Sleeper) -> Result<Upload, Reason> {
        self.lure_with(device, |_| {})
    }

    pub fn bind(&self, keeper: &mut Keeper) -> Result<(), Refusal> {
        let round = [self.announcement(), self.clauses().concat()].concat();
        keeper.ask(&Demand::Bind(&round).emit()).refusal.map_or(Ok(()), Err)
    }

    /// Hands in a ticket as that of `device`.
    pub fn check(
        &self,
        keeper: &mut Keeper,
        device: [u8; 32],
        ticket: &[u8],
    ) -> Result<(), Refusal> {
        let reply = keeper.ask(&Demand::Check(self.context(), vec![(device, ticket)]).emit());
        reply.refusal.into_iter().chain(reply.refused_tickets).next().map_or(Ok(()), Err)
    }

    /// Asks for the answer for a roster.
    pub fn close(&self, keeper: &mut Keeper, roster: &[[u8; 32]]) -> Result<Vec<u8>, Refusal> {
        let mut roster = roster.to_vec();
        roster.sort_unstable();
        answer(&keeper.ask(&Demand::Close(self.context(), &roster).emit()).bytes).map(Vec::from)
    }

    /// Binds a trustee and hands in these tickets, whatever it says to each, and asks for their answer.
    pub fn extract(
        &self,
        keeper: &mut Keeper,
        uploads: &[([u8; 32], Upload)],
    ) -> Result<Vec<u8>, Refusal> {
        _ = self.bind(keeper);
        uploads.iter().for_each(|(device, upload)| _ = self.check(keeper, *device, &upload.ticket));
        self.close(keeper, &Vec::from_iter(uploads.iter().map(|upload| upload.0)))
    }

    /// Begins a sum in which the cheater puts together whatever it holds.
    pub fn haul(&self) -> Haul {
        let round = Announcement::parse(&self.announcement()).unwrap();
        Haul { key: engine(&round), messages: Vec::new(), forgery: self.clone() }
    }
}

/// Ciphertexts, and the key that is tried on their sum.
pub struct Haul {
    forgery: Forgery,
    pub messages: Vec<Vec<u8>>,
    pub key: Engine<Vec<u32>>,
}

impl Haul {
    /// Adds a device's mask for trustee `j`, as whoever has these secrets of `T` and `T'` derives it.
    pub fn add_mask(
        &mut self,
        j: usize,
        secrets: [&[u8; 32]; 2],
        device: &[u8; 32],
        ticket: &[u8],
    ) {
        let (keys, ticket) = (
            self.forgery.trustees[j].0,
            Ticket::parse(ticket, self.forgery.trustees.len()).unwrap(),
        );
        let meeting = Meeting {
            context: &self.forgery.context(),
            device,
            ephemeral: &ticket.ephemeral(),
            trustee: &keys.long_term,
            round: &keys.round,
            ciphertext: ticket.ciphertexts.get(j).map_or(&[], |ciphertext| ciphertext),
        };
        self.key
            .add_mask(&meeting.as_trustee(secrets[0], secrets[1], &[]).unwrap().seed(), Sign::Plus);
    }

    /// The values that the sum decodes to, without the weight.
    pub fn open(&mut self) -> Vec<i128> {
        let Terms { params, values, .. } = self.forgery.terms;
        let mut sum = add_up(&params, self.messages.iter().map(|message| (1, message.clone())));
        self.key.add_product(0, &mut sum);
        decode(&params, params.delta(), &sum)[1..=values as usize].to_vec()
    }
}

/// The sum of these uploads, opened with a trustee's answer for them.
pub fn open(forgery: &Forgery, uploads: &[([u8; 32], Upload)], answer: &[u8]) -> Vec<i128> {
    let mut haul = forgery.haul();
    haul.messages.extend(uploads.iter().map(|(_, upload)| upload.b.clone()));
    if forgery.noise.is_some() {
        haul.messages.push(answer.into());
    } else {
        haul.key.add_packed_key(answer);
    }
    haul.open()
}

/// Has these devices upload. Those that leave are passed over.
pub fn gather(forgery: &Forgery, devices: &mut [Sleeper]) -> Vec<([u8; 32], Upload)> {
    devices
        .iter_mut()
        .filter_map(|device| Some((device.key(), forgery.lure(device).ok()?)))
        .collect()
}

/// The secret of a trustee's `T'`, from its disk.
pub fn round_secret(keeper: &Keeper) -> [u8; 32] {
    hash("trustee X25519", &[&keeper.stored[0][43..75]])
}
