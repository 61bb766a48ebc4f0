//! A device that talks by message, and a store for its models.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use ringsum_client::Application;
use ringsum_client::message::{Error, Event, Messenger, ModelStore, NoStore, Wants, buffer_len};
use ringsum_client::trustee::{Client, Kem, NoKem};

/// A messenger, run from one request to the next.
pub struct Radio<'a, A, K = NoKem, S = NoStore> {
    /// The device.
    pub messenger: Messenger<'a, Vec<u32>, A, K, S>,
    /// Its generator.
    pub rng: ChaCha8Rng,
    /// The most bytes of an answer that it is given at once.
    pub piece: usize,
    /// Every event so far that is no part of a message.
    pub events: Vec<Event<'static>>,
    /// The steps that it has taken before each piece of a message.
    pub steps: Vec<usize>,
}

/// A messenger with records of this size. Its buffer is never freed.
pub fn messenger<A: Application, K: Kem>(
    client: Client<Vec<u32>, A, K>,
    wants: Wants,
    record: usize,
) -> Messenger<'static, Vec<u32>, A, K> {
    Messenger::new(client, wants, vec![0; buffer_len(record)].leak())
}

impl<'a, A: Application, K: Kem, S: ModelStore> Radio<'a, A, K, S> {
    /// One that has said nothing yet.
    pub fn new(messenger: Messenger<'a, Vec<u32>, A, K, S>, seed: u64) -> Self {
        let rng = ChaCha8Rng::seed_from_u64(seed);
        Self { messenger, rng, piece: usize::MAX, events: Vec::new(), steps: Vec::new() }
    }

    /// Gives the device the answer to its last request, and returns the body that it sends next. If the
    /// answer falls short, the exchange is given up.
    pub fn turn(&mut self, mut answer: &[u8]) -> Result<Vec<u8>, Error> {
        let (mut body, mut steps) = (Vec::new(), 0);
        loop {
            steps += 1;
            assert!(steps < 1_000_000, "it is stuck");
            let event = match self.messenger.advance(&mut self.rng)? {
                Event::Upload { offset, bytes } => {
                    self.steps.push(std::mem::take(&mut steps));
                    body.truncate(offset);
                    assert_eq!(body.len(), offset);
                    body.extend(bytes);
                    continue;
                }
                Event::Request(bytes) => {
                    self.steps.push(steps);
                    return Ok([&body, bytes].concat());
                }
                Event::Read if answer.is_empty() => {
                    self.messenger.restart();
                    continue;
                }
                Event::Read => {
                    let taken = self.messenger.feed(&answer[..answer.len().min(self.piece)]);
                    answer = &answer[taken..];
                    continue;
                }
                Event::Sealed { round } => Event::Sealed { round },
                Event::Uploaded { round } => Event::Uploaded { round },
                Event::Done { round, outcome } => Event::Done { round, outcome },
                Event::NewModel => Event::NewModel,
                _ => continue,
            };
            self.events.push(event);
        }
    }
}

/// A [`ModelStore`] in memory, with room for the old model beside the new.
#[derive(Clone, Default)]
pub struct MemoryStore {
    /// The model that was committed, and its digest.
    pub model: Option<([u8; 32], Vec<u8>)>,
    /// What has been written since.
    pub incoming: Vec<u8>,
}

impl ModelStore for MemoryStore {
    fn digest(&self) -> Option<[u8; 32]> {
        self.model.as_ref().map(|(digest, _)| *digest)
    }

    fn read(&mut self, offset: usize, out: &mut [u8]) -> bool {
        let stored =
            self.model.as_ref().and_then(|(_, model)| model.get(offset..offset + out.len()));
        stored.map(|bytes| out.copy_from_slice(bytes)).is_some()
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) -> bool {
        self.incoming.truncate(offset);
        self.incoming.extend(bytes);
        true
    }

    fn commit(&mut self, len: usize, digest: &[u8; 32]) -> bool {
        assert_eq!(len, self.incoming.len());
        self.model = Some((*digest, std::mem::take(&mut self.incoming)));
        true
    }
}
