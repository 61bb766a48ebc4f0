//! The caller's training.

use ringsum_client::tensors::{Model, Trainer, Training};

use crate::config::{
    RINGSUM_TRAINING_DONE, RINGSUM_TRAINING_UNFINISHED, ringsum_metric, ringsum_trainer, text,
};

pub(crate) struct Callbacks {
    trainer: ringsum_trainer,
    /// Not a slice: the caller reads and writes them whenever it likes.
    metrics: *mut ringsum_metric,
    metric_count: usize,
}

impl Callbacks {
    /// # Safety
    /// While this lives, the callbacks must do as documented, and the metrics must be valid.
    pub unsafe fn new(
        trainer: ringsum_trainer,
        metrics: *mut ringsum_metric,
        count: usize,
    ) -> Self {
        Self { trainer, metrics, metric_count: count }
    }

    fn each_metric(&mut self, mut visit: impl FnMut(&str, &mut ringsum_metric)) {
        for index in 0..self.metric_count {
            // SAFETY: as promised to `new`, and no callback runs meanwhile.
            let metric = unsafe { &mut *self.metrics.add(index) };
            // SAFETY: the same.
            visit(unsafe { text(metric.name) }.unwrap_or_default(), metric);
        }
    }
}

impl Trainer for Callbacks {
    fn begin(&mut self) {
        if let Some(begin) = self.trainer.begin {
            // SAFETY: as promised to `new`.
            unsafe { begin(self.trainer.context) }
        }
    }

    fn setting(&mut self, key: &str, value: &str) -> bool {
        // Room for the longest clause, and two terminators.
        let mut strings = [0u8; 240];
        let fits = key.len() + value.len() + 2 <= strings.len();
        let whole = fits && key.bytes().chain(value.bytes()).all(|byte| byte != 0);
        let Some(setting) = self.trainer.setting.filter(|_| whole) else { return false };
        let (first, second) = strings.split_at_mut(key.len() + 1);
        first[..key.len()].copy_from_slice(key.as_bytes());
        second[..value.len()].copy_from_slice(value.as_bytes());
        // SAFETY: as promised to `new`, and both strings end in a zero.
        unsafe { setting(self.trainer.context, first.as_ptr().cast(), second.as_ptr().cast()) }
    }

    fn train(&mut self, model: &mut Model<'_>) -> Training {
        let mut weight = 1;
        // SAFETY: as promised to `new`.
        match self.trainer.train.map(|train| unsafe { train(self.trainer.context, &mut weight) }) {
            Some(RINGSUM_TRAINING_DONE) => {
                model.set_weight(weight);
                self.each_metric(|name, metric| _ = model.report(name, metric.value));
                Training::Done
            }
            Some(RINGSUM_TRAINING_UNFINISHED) => Training::Unfinished,
            _ => Training::Failed,
        }
    }

    fn save(&mut self, mean: &Model<'_>) -> bool {
        self.each_metric(|name, metric| metric.mean = mean.metric(name).unwrap_or(f32::NAN));
        // SAFETY: as promised to `new`.
        self.trainer.save.is_none_or(|save| unsafe { save(self.trainer.context) })
    }
}
