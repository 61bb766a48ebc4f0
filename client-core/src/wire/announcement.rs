//! The announcement: all that is public about a round, and the record sizes that follow from it.

use core::ops::Range;

use crate::arithmetic::params::{Params, STRIP};
use crate::keys::graph::Graph;
use crate::keys::shamir::MAX_SHARES;
use crate::keys::ticket::{self, KEM_KEY, MAX_TRUSTEES};
use crate::keys::{Context, SEALED_KEY, SEALED_SHARES, TAG};
use crate::scheme::ErrorTest;
use crate::scheme::encoding::Encoding;
use crate::wire::clause::{MAX_CLAUSE, MAX_CLAUSES};
use crate::wire::compression::{Compression, GROUP};
use crate::wire::{Doc, HEADER, MIN_FRAME, Malformed, Reader, Writer};

/// The most seats in a round.
pub const MAX_SEATS: u32 = 1_000_000;
/// The most values in an update.
pub const MAX_VALUES: u32 = 1 << 30;

/// The bytes before the records of a trustee round's frames, which name the device's attempt.
pub const ATTEMPT: usize = 8;

/// What a round withstands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Policy {
    /// Private against any number of clients, as in the paper. A loss after upload fails the round.
    Strict = 0,
    /// Private against a stated fraction of the clients. Losses in any phase are recovered.
    #[default]
    Resilient = 1,
    /// Private against an aggregator that cheats, while one trustee is honest. A device uploads once,
    /// and any number of others may never turn up.
    Trustee = 2,
}

/// What a client on the roster sends so that the sum can be decrypted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Finish {
    /// The paper's partial decryption `h_i`.
    #[default]
    Share = 0,
    /// The 32-byte seed of `sk_i`, which halves upload and work.
    Key = 1,
}

/// Names a standing cohort: the start of its founding announcement's hash.
pub type CohortId = [u8; 16];

/// Where a round's pair secrets come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keying {
    /// From keys exchanged in this round, and erased with it.
    Fresh,
    /// From keys exchanged in this round, and kept for a standing cohort.
    Found,
    /// From those that this standing cohort keeps.
    Resume(CohortId),
}

/// The fields of an announcement, unchecked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Terms {
    /// The round's number, from 1.
    pub round: u64,
    /// Random bytes, from which `a` derives along with all else here. In version 2, the SHA3-256 of
    /// the clauses, the first of which is random.
    pub seed: [u8; 32],
    /// The number of [clauses](super::clause): 0 in version 1, and only there.
    pub clauses: u32,
    /// The ring and `Δ`.
    pub params: Params,
    /// The number of values in an update, the weight aside.
    pub values: u32,
    /// See [`Shape::digest`](crate::Shape::digest).
    pub shapes: [u8; 32],
    /// The length of the layout.
    pub layout_len: u32,
    /// The length of the model; 0 for none.
    pub model_len: u32,
    /// The SHA3-256 of the model.
    pub model: [u8; 32],
    /// See [`Encoding::clip`].
    pub clip: f64,
    /// See [`Encoding::limit`].
    pub limit: u128,
    /// See [`Encoding::unit`].
    pub unit: u128,
    /// The largest weight, private or public.
    pub max_weight: u32,
    /// The seats and their degree `k`. Under `trustee`, a device's only neighbours are the trustees.
    pub graph: Graph,
    /// The least number of surviving neighbours; under `resilient` also Shamir's `t`.
    pub threshold: u16,
    /// The least size of the roster.
    pub min_roster: u32,
    /// The policy.
    pub policy: Policy,
    /// The finish. Under `trustee` it is the trustees', who send shares just if they add noise.
    pub finish: Finish,
    /// Whether the weights are the paper's public `λ_i`.
    pub public_weights: bool,
    /// The seat of the output client, if the aggregator is not to see the result.
    pub output: Option<u32>,
    /// Where the pair secrets come from.
    pub keying: Keying,
    /// What a clause says of the length of strips. It is not among the announcement's bytes, and is
    /// [added](Announcement::compress) when that clause is read.
    pub compression: Option<Compression>,
}

/// The size of a document's records, and of the input that the aggregator sends for each.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// Bytes of input; 0 for a fetched document.
    pub input: usize,
    /// Bytes of the record.
    pub len: usize,
}

/// On a Cortex-M0 each copy of this takes most of a kilobyte.
#[inline(never)]
fn times(a: u128, b: u128) -> Option<u128> {
    a.checked_mul(b)
}

impl Terms {
    /// The length of an announcement that starts with this version.
    pub const fn len(version: u8) -> usize {
        if version == 1 { 232 } else { 236 }
    }

    /// The oldest version that can carry these terms.
    pub fn version(&self) -> u8 {
        if self.clauses == 0 { 1 } else { 2 }
    }

    /// The announcement's bytes.
    pub fn emit(&self) -> heapless::Vec<u8, { Self::len(2) }> {
        let mut bytes = heapless::Vec::from_array([0; Self::len(2)]);
        let mut w = Writer::new(&mut bytes);
        let primes = self.params.primes();
        w.put(&[self.version()]).put(&self.round.to_le_bytes()).put(&self.seed);
        w.put(&[self.params.n().ilog2() as u8, primes.len() as u8]);
        for limb in 0..4 {
            w.put(&primes.get(limb).unwrap_or(&0).to_le_bytes());
        }
        w.put(&self.params.delta().to_le_bytes());
        w.put(&self.values.to_le_bytes()).put(&self.shapes).put(&self.layout_len.to_le_bytes());
        w.put(&self.model_len.to_le_bytes()).put(&self.model);
        w.put(&self.clip.to_le_bytes())
            .put(&self.limit.to_le_bytes())
            .put(&self.unit.to_le_bytes());
        w.put(&self.max_weight.to_le_bytes());
        w.put(&self.graph.seats.to_le_bytes()).put(&self.graph.degree.to_le_bytes());
        w.put(&self.threshold.to_le_bytes()).put(&self.min_roster.to_le_bytes());
        w.put(&[self.policy as u8, self.finish as u8, self.public_weights.into()]);
        w.put(&[self.output.is_some().into()]).put(&self.output.unwrap_or(0).to_le_bytes());
        match &self.keying {
            Keying::Fresh => w.put(&[0]).put(&[0; 16]),
            Keying::Found => w.put(&[1]).put(&[0; 16]),
            Keying::Resume(cohort) => w.put(&[2]).put(cohort),
        };
        w.put(&self.clauses.to_le_bytes());
        bytes.truncate(Self::len(self.version()));
        bytes
    }

    #[inline(never)]
    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut r = Reader(bytes);
        let version = r.u8()?;
        if !(1..=2).contains(&version) {
            return Err(Malformed::Version(version));
        }
        let (round, seed) = (r.u64()?, *r.array()?);
        let n = 1usize.checked_shl(r.u8()?.into()).ok_or(Malformed::Field)?;
        let limbs = r.u8()?.into();
        let primes = [r.u32()?, r.u32()?, r.u32()?, r.u32()?];
        let primes = primes.get(..limbs).ok_or(Malformed::Field)?;
        let terms = Self {
            round,
            seed,
            params: Params::new(n, primes, r.u128()?).map_err(|_| Malformed::Field)?,
            values: r.u32()?,
            shapes: *r.array()?,
            layout_len: r.u32()?,
            model_len: r.u32()?,
            model: *r.array()?,
            clip: f64::from_bits(r.u64()?),
            limit: r.u128()?,
            unit: r.u128()?,
            max_weight: r.u32()?,
            graph: Graph { seats: r.u32()?, degree: r.u16()? },
            threshold: r.u16()?,
            min_roster: r.u32()?,
            policy: match r.u8()? {
                0 => Policy::Strict,
                1 => Policy::Resilient,
                2 => Policy::Trustee,
                _ => return Err(Malformed::Field),
            },
            finish: if r.flag()? { Finish::Key } else { Finish::Share },
            public_weights: r.flag()?,
            output: r.flag()?.then_some(r.u32()?),
            keying: match (r.u8()?, r.array()?) {
                (0, _) => Keying::Fresh,
                (1, _) => Keying::Found,
                (2, cohort) => Keying::Resume(*cohort),
                _ => return Err(Malformed::Field),
            },
            clauses: if version == 1 { 0 } else { r.u32()? },
            compression: None,
        };
        r.end().map(|()| terms)
    }

    /// Whether the unused fields of `bytes` are zero, so that equal terms have one hash.
    #[inline(never)]
    fn are_exactly(&self, bytes: &[u8]) -> bool {
        *self.emit() == *bytes
    }

    /// How numbers become plaintexts.
    pub fn encoding(&self) -> Encoding {
        Encoding { clip: self.clip, limit: self.limit as i128, unit: self.unit as i128 }
    }

    /// The largest size that a weighted sum of plaintexts can have.
    fn largest_sum(&self) -> Option<u128> {
        times(self.limit, (u64::from(self.graph.seats) * u64::from(self.max_weight)).into())
    }

    fn are_sound(&self) -> bool {
        let Self { graph, params, .. } = self;
        let scaled = self.largest_sum().and_then(|sum| times(sum, params.delta()));
        let numbers = self.clip.is_normal()
            && self.clip > 0.0
            && (1..=self.limit).contains(&self.unit)
            && self.max_weight > 0
            && self.values <= MAX_VALUES
            && self.clauses <= MAX_CLAUSES
            && scaled.is_some_and(|scaled| scaled < params.q() / 2);
        let cohort = graph.seats <= MAX_SEATS
            && (1..=graph.degree).contains(&self.threshold)
            && self.min_roster <= graph.seats
            && self.output.is_none_or(|seat| seat < graph.seats && self.model_len == 0);
        let policy = match self.policy {
            Policy::Strict => graph.is_valid() && graph.is_complete(),
            Policy::Resilient => {
                graph.is_valid() && graph.degree <= MAX_SHARES && self.keying == Keying::Fresh
            }
            Policy::Trustee => {
                usize::from(graph.degree) <= MAX_TRUSTEES
                    && (self.threshold == graph.degree && graph.seats > 0 && self.clauses > 0)
                    && (self.keying == Keying::Fresh && self.output.is_none())
                    && (self.max_weight == 1 || !self.is_noisy())
            }
        };
        // Rule 6: under a public weight, `h_i` and `sk_i` together would give `e_i`.
        let key_stays = self.policy == Policy::Strict && self.finish == Finish::Share;
        self.round > 0 && numbers && cohort && policy && (key_stays || !self.public_weights)
    }

    /// Whether trustees add noise to the sum.
    pub fn is_noisy(&self) -> bool {
        self.policy == Policy::Trustee && self.finish == Finish::Share
    }

    /// The strips of a plaintext: the weight, then the values, then zeros.
    pub fn strips(&self) -> u32 {
        (self.values + 1).div_ceil(STRIP as u32)
    }

    /// The strips of a ciphertext: the plaintext's, and in a compressed round the checks after them.
    pub fn ciphertext_strips(&self) -> u32 {
        self.strips() + self.compression.as_ref().map_or(0, |_| self.strips().div_ceil(GROUP))
    }

    /// The strips that this strip of a ciphertext covers, if it is a check.
    pub fn group_checked_by(&self, strip: u32) -> Option<Range<u32>> {
        let first = strip.checked_sub(self.strips())? * GROUP;
        Some(first..self.strips().min(first + GROUP))
    }

    /// The test of each strip of a sum with this many fresh errors. Dropped bits would fail it in the
    /// padding, so there a compressed round leaves all to its checks.
    pub fn error_test(&self, errors: u32) -> ErrorTest {
        let with_padding = self.strips() * STRIP as u32 - 1;
        ErrorTest::new(if self.compression.is_some() { with_padding } else { self.values }, errors)
    }

    /// The bytes of one sum in the result.
    pub fn width(&self) -> usize {
        // One spare bit holds the noise that CKKS leaves in a sum.
        let log = |most: u128| most.checked_ilog2().unwrap_or(0);
        let bits = if self.is_noisy() {
            // The trustees' noise is only reduced mod q, so a sum can be anything that decodes.
            log(self.params.q()) - log(self.params.delta())
        } else {
            log(self.largest_sum().unwrap_or(u128::MAX))
        };
        match bits {
            ..30 => 4,
            30..62 => 8,
            _ => 16,
        }
    }

    /// Reads sums of [`Self::width`] bytes each.
    pub fn read_sums(&self, bytes: &[u8], sums: &mut [i128]) {
        fn read<const N: usize>(bytes: &[u8], sums: &mut [i128], widen: impl Fn([u8; N]) -> i128) {
            sums.iter_mut().zip(bytes.as_chunks().0).for_each(|(sum, bytes)| *sum = widen(*bytes));
        }
        match self.width() {
            4 => read(bytes, sums, |bytes| i32::from_le_bytes(bytes).into()),
            8 => read(bytes, sums, |bytes| i64::from_le_bytes(bytes).into()),
            _ => read(bytes, sums, i128::from_le_bytes),
        }
    }

    /// The sizes in a document; for clauses and for compressed strips, the most.
    pub fn record(&self, doc: Doc) -> Record {
        let public_key = if matches!(self.keying, Keying::Resume(_)) { 0 } else { 32 };
        let escrow = if self.policy == Policy::Resilient { SEALED_SHARES } else { 0 };
        let sums = STRIP * self.width() + if self.output.is_some() { TAG } else { 0 };
        let strip = self.params.strip_bytes();
        let (input, len) = match doc {
            Doc::Announcement => (0, Self::len(self.version())),
            Doc::Clauses => (0, MAX_CLAUSE),
            Doc::Layout | Doc::Model | Doc::KemKeys | Doc::Ticket => (0, 1),
            Doc::Place => (0, TAG + 8),
            Doc::Frozen => (0, 1 + public_key),
            Doc::Roster => (0, 5 + usize::from(self.graph.degree.div_ceil(8))),
            Doc::ResultKey => (0, public_key + SEALED_KEY),
            Doc::Result => (0, sums),
            Doc::Keys => (0, TAG + 2 * public_key),
            Doc::Shares => (1 + 32, SEALED_SHARES),
            Doc::Upload | Doc::Answer => (0, strip),
            Doc::Unmask | Doc::Recover => (2 + public_key + escrow, 32),
            Doc::Finish if self.finish == Finish::Key => (0, 32),
            Doc::Finish => (0, strip),
            Doc::Wrap => (4 + public_key, SEALED_KEY),
            Doc::Seal => (strip, sums),
        };
        Record { input, len }
    }

    /// The number of records in a document; for those that depend on who was lost or on ML-KEM, the most.
    pub fn records(&self, doc: Doc) -> u32 {
        match doc {
            Doc::Announcement | Doc::Place | Doc::Roster | Doc::ResultKey | Doc::Keys => 1,
            Doc::Finish if self.finish == Finish::Key => 1,
            Doc::Clauses => self.clauses,
            Doc::Layout => self.layout_len,
            Doc::Model => self.model_len,
            Doc::Frozen | Doc::Shares | Doc::Unmask | Doc::Recover => self.graph.degree.into(),
            Doc::KemKeys => KEM_KEY as u32 * u32::from(self.graph.degree),
            Doc::Ticket => ticket::len(self.graph.degree.into(), true) as u32,
            Doc::Answer if !self.is_noisy() => (self.params.n() / STRIP) as u32,
            Doc::Upload | Doc::Finish | Doc::Seal | Doc::Answer => self.ciphertext_strips(),
            Doc::Result => self.strips(),
            Doc::Wrap => self.graph.seats - 1,
        }
    }

    /// How the records of a document are shortened on their way, if they are.
    pub fn compression_of(&self, doc: Doc) -> Option<&Compression> {
        let has_strips = doc == Doc::Upload || doc == Doc::Finish && self.finish == Finish::Share;
        self.compression.as_ref().filter(|_| has_strips)
    }

    /// The bytes that these records, which are at most a frame's, take in it.
    #[inline(never)]
    pub fn sent_len(&self, doc: Doc, records: Range<u32>) -> usize {
        let whole = records.len() * self.record(doc).len;
        let saved = |short: &Compression| short.shortened(records) as usize * short.saved_bytes();
        whole - self.compression_of(doc).map_or(0, saved)
    }

    /// Whether `count` records from `at` on exist, and fit `room` bytes with the last of them whole.
    #[inline(never)]
    pub fn fits(&self, doc: Doc, at: u32, count: u16, room: usize) -> bool {
        (1..=self.records(doc).saturating_sub(at)).contains(&count.into())
            && self.sent_len(doc, at..at + u32::from(count) - 1) + self.record(doc).len <= room
    }

    /// How many of `records`, from the first on, [fit](Self::fits) `room` bytes, as do their inputs.
    /// `room` is what a frame has after its header, and after any attempt's name.
    pub fn fit(&self, doc: Doc, records: Range<u32>, room: usize) -> u16 {
        let Record { input, len } = self.record(doc);
        let most = records.len().min(u16::MAX.into()) as u16;
        let mut count = (room / len.max(input)).min(most.into()) as u16;
        if self.compression_of(doc).is_some() {
            while count < most && self.fits(doc, records.start, count + 1, room) {
                count += 1;
            }
        }
        count
    }

    /// The smallest frame that holds any one record.
    pub fn min_frame(&self) -> usize {
        let attempt = if self.policy == Policy::Trustee { ATTEMPT } else { 0 };
        MIN_FRAME
            .max(HEADER + attempt + self.params.strip_bytes().max(self.record(Doc::Result).len))
    }
}

/// All that is public about a round. Its parameters are within the security limits, no sum that it
/// allows can wrap, and its options go together.
#[derive(Clone, Debug)]
pub struct Announcement {
    pub(crate) terms: Terms,
    pub(crate) context: Context,
}

impl Announcement {
    /// Parses and checks an announcement. Not part of the stable interface.
    #[doc(hidden)]
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        // Borrowed where they are, the terms are copied only once: a micro:bit's stack is short.
        match &Terms::parse(bytes) {
            Ok(terms) if terms.are_exactly(bytes) && terms.are_sound() => {
                Ok(Self { context: Context::of(bytes), terms: *terms })
            }
            Ok(_) => Err(Malformed::Field),
            Err(error) => Err(*error),
        }
    }

    /// Takes the round's clause of compression, unless it has had one or this one does not suit it. Not
    /// part of the stable interface.
    #[doc(hidden)]
    pub fn compress(&mut self, compression: &Compression) -> Result<(), Malformed> {
        let terms = &mut self.terms;
        if terms.compression.is_some() || !compression.suits(&terms.params, terms.strips()) {
            return Err(Malformed::Field);
        }
        terms.compression = Some(*compression);
        Ok(())
    }

    /// Every field. Not part of the stable interface.
    #[doc(hidden)]
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// The hash that every derived key is bound to. Not part of the stable interface.
    #[doc(hidden)]
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// The round's number.
    pub fn round(&self) -> u64 {
        self.terms.round
    }

    /// The number of values in an update, with any that [clauses](crate::Clause) add.
    pub fn values(&self) -> usize {
        self.terms.values as usize
    }

    /// The [digest](crate::Shape::digest) of the update's tensors.
    pub fn shapes(&self) -> &[u8; 32] {
        &self.terms.shapes
    }

    /// The length in bytes of the model to train; 0 if the round has none.
    pub fn model_len(&self) -> usize {
        self.terms.model_len as usize
    }

    /// How numbers become plaintexts.
    pub fn encoding(&self) -> Encoding {
        self.terms.encoding()
    }

    /// The largest weight that a client may give its own update: 1 where the weights are public.
    pub fn max_weight(&self) -> u32 {
        if self.terms.public_weights { 1 } else { self.terms.max_weight }
    }
}
