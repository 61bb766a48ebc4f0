//! One trustee with its disk, which outlives its restarts.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use ringsum_aggregator::trustee::{Offer, Reply, Rules, Trustee};

/// A trustee.
pub struct Keeper {
    /// Its long-term secret.
    pub secret: [u8; 32],
    /// The rules of its next start.
    pub rules: Rules,
    /// Its durable entries.
    pub stored: Vec<Vec<u8>>,
    /// Its logic.
    pub trustee: Trustee,
    /// Its generator.
    pub rng: ChaCha8Rng,
    members: Vec<[u8; 32]>,
}

impl Keeper {
    /// A new trustee, with the default rules.
    pub fn new(seed: u64) -> Self {
        let (mut rng, rules) = (ChaCha8Rng::seed_from_u64(seed), Rules::default());
        let secret = rng.random();
        let trustee = Trustee::new(secret, rules);
        let mut keeper =
            Self { secret, rules, stored: Vec::new(), trustee, rng, members: Vec::new() };
        keeper.commit();
        keeper
    }

    /// Its public key.
    pub fn key(&self) -> [u8; 32] {
        self.trustee.key()
    }

    /// Gives it a list of devices.
    pub fn list(&mut self, members: Vec<[u8; 32]>) {
        self.members.clone_from(&members);
        self.trustee.set_members(members);
    }

    fn commit(&mut self) {
        let journal = self.trustee.take_journal();
        if journal.replaces {
            self.stored.clear();
        }
        self.stored.extend(journal.entries.iter().map(|entry| entry.to_vec()));
    }

    /// Answers a request, once its effects are durable.
    pub fn ask(&mut self, request: &[u8]) -> Reply {
        let reply = self.trustee.handle(request, &mut self.rng);
        self.commit();
        reply
    }

    /// Opens a round.
    pub fn offer(&mut self) -> Offer {
        Offer::parse(self.key(), &self.ask(&Offer::request()).bytes).expect("an offer")
    }

    /// Loses all that is not durable.
    pub fn restart(&mut self) {
        self.trustee = Trustee::restore(self.secret, self.rules, &self.stored).expect("its state");
        self.trustee.set_members(self.members.clone());
    }
}
