//! The tensors as an [`Application`].

use core::ops::Range;

use super::model::{Metric, Model, Trainer, Training};
use super::tensor::{Sums, Tensor};
use super::wire_type::{Scanner, WireType};
use crate::keys::{Digest, truncate};
use crate::round::trustee::Norm;
use crate::{Announcement, Application, Attachment, Clause, Encoding, Policy, Shape};

/// Why [`Tensors`] declined a round, sent no update, or holds no mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Refusal {
    /// The device's own tensors are at fault.
    #[error(
        "a tensor's name is not unique, its shape is not its slice's, or its step is not valid"
    )]
    Invalid,
    /// The round is for other tensors.
    #[error("the round's tensors differ from the device's in name or shape, or in being floats")]
    Shapes,
    /// The round's values take more than 32 bits.
    #[error("the round's values take more than 32 bits; open it with fewer bits")]
    Wide,
    /// There is nothing to train from.
    #[error("the round brings no model, and the device cannot go on from a result")]
    NoModel,
    /// The model, or the mean, does not fit the device's types.
    #[error("the model or the mean does not fit the types of the device's tensors")]
    Types,
    /// The round averages differences, and there is no [copy](Tensors::with_copy) to take them from.
    #[error("the round averages differences, and the device has no copy of the model")]
    NoCopy,
    /// The round asks for a metric that was not declared, or not reported.
    #[error("the round asks for a metric that the device does not report")]
    Metric,
    /// The trainer does not honour a setting.
    #[error("the round has a setting that the trainer does not know")]
    Setting,
    /// A clause is from a later release, or cuts through a tensor.
    #[error("the round has a clause that the device cannot honour")]
    Clause,
    /// The training failed, or gave NaN or infinity.
    #[error("the training failed, or gave a value that is not finite")]
    Training,
}

/// The values that one call surveys.
const SLICE: usize = 1024;

/// What the tensors hold.
#[derive(Clone, Copy, PartialEq)]
enum Holds {
    /// Nothing to go on from: part of a model or of a mean, or the work of another round.
    Nothing,
    /// This round's model.
    Model,
    /// The trainer's unfinished work.
    Work,
    /// Its finished work, which has been surveyed up to this value.
    Trained(usize),
    Update,
    Mean,
}

/// Named slices, and the [`Trainer`] `T` that makes their update. [The module](super) has an example.
pub struct Tensors<'a, T> {
    model: Model<'a>,
    trainer: T,
    /// The model before training, in the tensors' own types.
    copy: &'a mut [u8],
    /// Whether the copy is this round's whole model.
    copied: bool,
    /// Whether the trainer needs no model.
    own_values: bool,
    holds: Holds,
    /// Whether no download or training has left the values half changed.
    is_whole: bool,
    /// Whether the last training failed, or gave a value that is not finite.
    has_failed: bool,
    refusal: Option<Refusal>,
    /// The start of the hash of the round in hand, and its encoding. An aggregator that cheats can
    /// use a round's number twice.
    round: Option<(Digest, Encoding)>,
    has_model: bool,
    deltas: bool,
    noisy: bool,
    /// With noise, the norm of the values that have been surveyed.
    norm: Norm,
    /// How many values its clauses have put after the tensors'.
    extras: usize,
    scanner: Scanner,
    /// How many tensors' types the layout has given.
    typed: usize,
    /// The last bytes of the model, since a frame may end inside a value.
    incoming: u64,
}

impl<'a, T: Trainer> Tensors<'a, T> {
    /// Tensors in any order, which are trained from each round's model.
    ///
    /// A round with an output client brings no model. They then go on from the last result, and
    /// decline the round if they do not hold one. A trustee round must bring its model.
    pub fn new(tensors: &'a mut [Tensor<'a>], trainer: T) -> Self {
        // An update has its tensors in the order of their names.
        let (mut first, mut copied_at) = (0, 0);
        for place in 0..tensors.len() {
            let least = (place..tensors.len()).min_by_key(|&other| tensors[other].name);
            tensors.swap(place, least.unwrap_or(place));
            let tensor = &mut tensors[place];
            (tensor.first, tensor.copied_at) = (first, copied_at);
            (first, copied_at) = (first + tensor.len(), copied_at + tensor.bytes().len());
        }
        Self {
            model: Model { tensors, metrics: &mut [], weight: 1 },
            trainer,
            copy: &mut [],
            copied: false,
            own_values: false,
            holds: Holds::Nothing,
            is_whole: true,
            has_failed: false,
            refusal: None,
            round: None,
            has_model: false,
            deltas: false,
            noisy: false,
            norm: Norm::default(),
            extras: 0,
            scanner: Scanner::default(),
            typed: 0,
            incoming: 0,
        }
    }

    /// Gives room for a copy of the model, as many bytes as all the slices have. Without it, rounds
    /// that average differences are declined, and so are rounds with noise.
    #[must_use]
    pub fn with_copy(self, copy: &'a mut [u8]) -> Self {
        Self { copy, ..self }
    }

    /// Declares the metrics that the trainer reports.
    #[must_use]
    pub fn with_metrics(mut self, metrics: &'a mut [Metric]) -> Self {
        self.model.metrics = metrics;
        self
    }

    /// Says that the slices hold the last round's result, from wherever [`Trainer::save`] put it.
    #[must_use]
    pub fn resumed(self) -> Self {
        Self { holds: Holds::Mean, ..self }
    }

    /// Says that the trainer fills the slices from nothing, as with readings or counts. No model is
    /// then fetched or needed.
    #[must_use]
    pub fn without_model(self) -> Self {
        Self { own_values: true, ..self }
    }

    /// The fleet's mean, while the tensors hold all of it: from a round's delivery until the next
    /// model or training.
    pub fn mean(&self) -> Option<&Model<'a>> {
        (self.holds == Holds::Mean).then_some(&self.model)
    }

    /// The tensors, while they hold one whole set of values: those that they started with, a model
    /// that matched its digest, a finished training, or a mean.
    ///
    /// A model and a mean are written over the old values as they arrive. After a broken link they can
    /// stay part old and part new until another download ends, so ask this before each use.
    pub fn whole_model(&self) -> Option<&Model<'a>> {
        self.is_whole.then_some(&self.model)
    }

    /// The tensors, whatever they hold just now, even if that is not [whole](Self::whole_model).
    pub fn model(&self) -> &Model<'a> {
        &self.model
    }

    /// What went wrong in the last round that was announced, if anything did on this side.
    pub fn refusal(&self) -> Option<Refusal> {
        self.refusal
    }

    /// The trainer.
    pub fn trainer(&self) -> &T {
        &self.trainer
    }

    /// The trainer, to change.
    pub fn trainer_mut(&mut self) -> &mut T {
        &mut self.trainer
    }

    fn judge(&mut self, verdict: Result<(), Refusal>) -> bool {
        self.refusal = self.refusal.or(verdict.err());
        verdict.is_ok()
    }

    /// How many values the tensors have.
    fn len(&self) -> usize {
        self.model.tensors.last().map_or(0, |last| last.range().end)
    }

    /// What the values are differences from; nothing if they are not.
    fn base(&self) -> &[u8] {
        if self.deltas { self.copy } else { &[] }
    }

    fn take_clause(&mut self, clause: Clause<'_>) -> Result<(), Refusal> {
        let (_, encoding) = self.round.ok_or(Refusal::Clause)?;
        match clause {
            Clause::Deltas => self.deltas = true,
            Clause::Noise => {
                // Nothing but the differences may enter the sum, and all at one scale.
                require(self.deltas && self.extras == 0, Refusal::Clause)?;
                self.model.tensors.iter_mut().for_each(|tensor| tensor.set_encoding(encoding));
                self.noisy = true;
            }
            Clause::Clip { values, clip } => {
                self.each_within(values, |tensor| tensor.set_encoding(encoding.with_clip(clip)))?;
            }
            Clause::ClipCount { values, digits } => {
                self.claim(&digits)?;
                self.each_within(values, |tensor| tensor.count_digits = digits.clone())?;
            }
            Clause::Metric { name, digits } => {
                self.claim(&digits)?;
                let mut metrics = self.model.metrics.iter_mut();
                let metric = metrics.find(|metric| metric.name == name && metric.digits.is_empty());
                require(digits.len() >= encoding.digits(Encoding::METRIC_BITS), Refusal::Clause)?;
                metric.ok_or(Refusal::Metric)?.digits = digits;
            }
            Clause::Setting { key, value } => {
                require(self.trainer.setting(key, value), Refusal::Setting)?;
            }
            #[allow(unreachable_patterns, reason = "a new clause is declined until it is honoured")]
            _ => return Err(Refusal::Clause),
        }
        Ok(())
    }

    /// Takes the next values after the tensors'.
    fn claim(&mut self, digits: &Range<usize>) -> Result<(), Refusal> {
        require(digits.start == self.len() + self.extras, Refusal::Shapes)?;
        self.extras += digits.len();
        Ok(())
    }

    /// Changes the tensors that make up `values`.
    fn each_within(
        &mut self,
        values: Range<usize>,
        mut change: impl FnMut(&mut Tensor<'a>),
    ) -> Result<(), Refusal> {
        let mut covered = 0;
        for tensor in self.model.tensors.iter_mut() {
            if values.start <= tensor.first && tensor.range().end <= values.end {
                covered += tensor.len();
                change(tensor);
            }
        }
        require(covered == values.len(), Refusal::Clause)
    }

    fn check_shapes(&self, round: &Announcement) -> Result<(), Refusal> {
        let (tensors, encoding) = (&*self.model.tensors, round.encoding());
        let unique = tensors.windows(2).all(|pair| pair[0].name != pair[1].name);
        require(unique && tensors.iter().all(Tensor::is_valid), Refusal::Invalid)?;
        let shapes = Shape::digest(tensors.iter().map(Tensor::shape));
        require(shapes == *round.shapes(), Refusal::Shapes)?;
        let fits = !encoding.is_wide() && tensors.iter().all(|tensor| tensor.fits(encoding));
        require(fits, Refusal::Wide)
    }

    fn check_model(&self, round: &Announcement) -> Result<(), Refusal> {
        let tensors = &*self.model.tensors;
        require(round.values() == self.len() + self.extras, Refusal::Clause)?;
        if self.deltas {
            let bytes = tensors.last().map_or(0, |last| last.copied_at + last.bytes().len());
            require(self.has_model, Refusal::NoModel)?;
            require(self.copy.len() >= bytes, Refusal::NoCopy)?;
        }
        if !self.has_model {
            // Rule 14: a result has no digest, so each device could have been shown another.
            let goes_on = self.holds != Holds::Nothing && round.terms.policy != Policy::Trustee;
            return require(self.own_values || goes_on, Refusal::NoModel);
        }
        let suits = |tensor: &Tensor| {
            let theirs = tensor.wire_type;
            theirs != WireType::Unknown && theirs.is_integer() == tensor.shape().integer
        };
        let bytes: usize = tensors.iter().map(|t| t.len() * t.wire_type.width()).sum();
        let typed = self.typed == 0 || self.typed == tensors.len();
        require(typed && tensors.iter().all(suits) && bytes == round.model_len(), Refusal::Types)
    }

    fn take_model(&mut self, offset: usize, bytes: &[u8]) {
        self.holds = Holds::Nothing;
        self.is_whole = false;
        self.copied = false;
        let (mut start, mut fits) = (0, true);
        for tensor in self.model.tensors.iter_mut() {
            let width = tensor.wire_type.width();
            let own = start..start + width * tensor.len();
            for at in overlap(&own, offset, bytes.len()) {
                self.incoming = self.incoming >> 8 | u64::from(bytes[at - offset]) << 56;
                // Widths are powers of two.
                if (at + 1 - start) & (width - 1) == 0 {
                    let index = (at - start) >> width.ilog2();
                    fits &= tensor.store(index, tensor.wire_type.read(self.incoming));
                    if self.deltas {
                        tensor.copy_value(index, self.copy);
                    }
                }
            }
            start = own.end;
        }
        self.judge(require(fits, Refusal::Types));
        if offset + bytes.len() == start && self.refusal != Some(Refusal::Types) {
            self.holds = Holds::Model;
            self.is_whole = true;
            self.copied = self.deltas;
        }
    }

    /// Has the trainer work, unless it has finished. Returns whether there is an update now.
    fn train(&mut self) -> Result<bool, Refusal> {
        if !matches!(self.holds, Holds::Work | Holds::Trained(_)) {
            require(self.own_values || self.holds != Holds::Nothing, Refusal::NoModel)?;
            self.model.weight = 1;
            for metric in self.model.metrics.iter_mut() {
                metric.own = None;
                metric.mean = None;
            }
            self.holds = Holds::Work;
            self.is_whole = false;
        }
        if self.holds == Holds::Work {
            let training = self.trainer.train(&mut self.model);
            if training == Training::Unfinished {
                return Ok(false);
            }
            self.has_failed = training == Training::Failed;
            self.holds = Holds::Trained(0);
        }
        let Holds::Trained(start) = self.holds else { return Ok(true) };
        self.survey(start);
        // Rule 19: under noise, a training that failed goes through the same passes as any other.
        require(self.noisy || !self.has_failed, Refusal::Training)?;
        if start + SLICE < self.len() {
            self.holds = Holds::Trained(start + SLICE);
            return Ok(false);
        }
        if let (true, Some((_, encoding))) = (self.noisy, self.round) {
            let bounded = self.norm.encoding(encoding);
            self.has_failed |= bounded.is_none();
            let bounded = bounded.unwrap_or(encoding);
            self.model.tensors.iter_mut().for_each(|tensor| tensor.bound(bounded));
        }
        self.holds = Holds::Update;
        self.is_whole = !self.has_failed;
        self.judge(require(!self.has_failed, Refusal::Training));
        let reported = |metric: &Metric| metric.digits.is_empty() || metric.own.is_some();
        require(self.model.metrics.iter().all(reported), Refusal::Metric).map(|()| true)
    }

    /// Checks a slice of the trained values, counts those that are clipped, and adds them to the norm.
    fn survey(&mut self, start: usize) {
        if start == 0 {
            self.norm = Norm::default();
        }
        let base = if self.deltas { &*self.copy } else { &[] };
        for tensor in self.model.tensors.iter_mut() {
            let here = overlap(&tensor.range(), start, SLICE);
            if !here.is_empty() {
                let places = here.start - tensor.first..here.end - tensor.first;
                self.has_failed |= !tensor.survey(base, places.clone());
                if self.noisy {
                    tensor.measure(base, places, &mut self.norm);
                }
            }
        }
    }
}

fn require(condition: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// The part of `range` among `len` places from `start` on.
fn overlap(range: &Range<usize>, start: usize, len: usize) -> Range<usize> {
    range.start.max(start)..range.end.min(start + len)
}

impl<T: Trainer> Application for Tensors<'_, T> {
    fn begin(&mut self, round: &Announcement) {
        let encoding = round.encoding();
        let id = truncate(&round.context.0);
        if self.round.replace((id, encoding)).is_none_or(|(last, _)| last != id) {
            self.copied = false;
            if self.holds != Holds::Mean {
                self.holds = Holds::Nothing;
            }
        } else if let Holds::Trained(_) | Holds::Update = self.holds {
            // The scales are about to be set anew.
            self.holds = Holds::Trained(0);
        }
        self.has_model = round.model_len() > 0 && !self.own_values;
        self.deltas = false;
        self.noisy = false;
        self.extras = 0;
        self.typed = 0;
        self.model.tensors.iter_mut().for_each(|tensor| tensor.begin(encoding));
        self.model.metrics.iter_mut().for_each(|metric| metric.digits = 0..0);
        self.trainer.begin();
        self.refusal = self.check_shapes(round).err();
    }

    fn clause(&mut self, clause: Clause<'_>) -> bool {
        let verdict = self.refusal.map_or_else(|| self.take_clause(clause), Err);
        self.judge(verdict)
    }

    fn accept(&mut self, round: &Announcement) -> bool {
        self.judge(self.refusal.map_or_else(|| self.check_model(round), Err))
    }

    fn wants(&self, _: Attachment) -> bool {
        self.has_model && self.refusal.is_none()
    }

    fn receive(&mut self, attachment: Attachment, offset: usize, bytes: &[u8]) {
        if attachment == Attachment::Model {
            return self.take_model(offset, bytes);
        }
        if offset == 0 {
            self.scanner = Scanner::default();
            self.typed = 0;
        }
        for wire_type in bytes.iter().filter_map(|&byte| self.scanner.feed(byte)) {
            if let Some(tensor) = self.model.tensors.get_mut(self.typed) {
                tensor.wire_type = wire_type;
                self.typed += 1;
            }
        }
    }

    fn prepare(&mut self, _: &Announcement) -> bool {
        if self.holds == Holds::Update {
            return true;
        }
        let trained = self.refusal.map_or_else(|| self.train(), Err);
        if !self.judge(trained.map(drop)) {
            self.holds = Holds::Nothing;
        }
        trained != Ok(false)
    }

    fn is_busy(&self) -> bool {
        true
    }

    fn weight(&self) -> u32 {
        if self.holds == Holds::Update {
            self.model.weight * u32::from(!self.has_failed)
        } else {
            0
        }
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        let (Holds::Update, Some((_, encoding))) = (self.holds, self.round) else {
            return out.fill(0);
        };
        let Model { tensors, metrics, .. } = &self.model;
        for tensor in &tensors[tensors.partition_point(|tensor| tensor.range().end <= start)..] {
            let here = overlap(&tensor.range(), start, out.len());
            let Some(out) = out.get_mut(here.start - start..here.end - start) else { break };
            tensor.plaintexts(self.base(), here.start - tensor.first, out);
        }
        if self.noisy {
            // A failed training gives zeros, and takes as long over it.
            let keep = core::hint::black_box(i32::from(self.has_failed) - 1);
            out.iter_mut().for_each(|value| *value &= keep);
        }
        if start + out.len() <= self.len() {
            return;
        }
        out[self.len().saturating_sub(start)..].fill(0);
        let mut put = |digits: &Range<usize>, number: &dyn Fn() -> i64| {
            for at in overlap(digits, start, out.len()) {
                out[at - start] = encoding.digit(number(), at - digits.start) as i32;
            }
        };
        for metric in metrics.iter() {
            put(&metric.digits, &|| metric.own.unwrap_or(0));
        }
        for Tensor { count_digits, .. } in tensors.iter() {
            let counted = || tensors.iter().filter(|tensor| tensor.count_digits == *count_digits);
            put(count_digits, &|| counted().map(|tensor| i64::from(tensor.clipped)).sum());
        }
    }

    #[inline(always)]
    fn declines_wide(&self) -> bool {
        true
    }

    fn sums(&mut self, round: &Announcement, weight: u64, start: usize, sums: &[i128]) {
        // Without the model there is nothing to add differences to.
        if !self.judge(require(self.copied || !self.deltas, Refusal::NoCopy)) || weight == 0 {
            self.holds = Holds::Nothing;
            return;
        }
        let (encoding, base) = (round.encoding(), if self.deltas { &*self.copy } else { &[] });
        let mut fits = true;
        for tensor in self.model.tensors.iter_mut() {
            let here = overlap(&tensor.range(), start, sums.len());
            if !here.is_empty() {
                let sums = Sums {
                    encoding,
                    weight,
                    noisy: self.noisy,
                    sums: &sums[here.start - start..here.end - start],
                };
                fits &= tensor.store_means(&sums, base, here.start - tensor.first);
            }
        }
        for Metric { digits, mean, .. } in self.model.metrics.iter_mut() {
            for at in overlap(digits, start, sums.len()) {
                let part = encoding.digit_sum(sums[at - start], at - digits.start) as f64;
                let before = mean.filter(|_| at > digits.start).unwrap_or(0.0);
                *mean = Some(before + part / (Encoding::METRIC_SCALE * weight as f64));
            }
        }
        self.judge(require(fits, Refusal::Types));
        self.is_whole =
            start + sums.len() == round.values() && self.refusal != Some(Refusal::Types);
        self.holds = if self.is_whole { Holds::Mean } else { Holds::Nothing };
    }

    fn save(&mut self) -> bool {
        self.holds != Holds::Mean || self.trainer.save(&self.model)
    }
}
