//! Between tensors and the protocol: an [`Update`] turns a file's values into plaintexts as the
//! client asks for them, and a [`Collector`] turns a round's sums into an [`Aggregate`].

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ringsum_client::{Announcement, Application, Attachment, Encoding};
use tempfile::SpooledTempFile;

use crate::files::problem::refuse;
use crate::files::{Dtype, FileError, Output, Problem, TensorInfo, Tensors};

mod aggregate;
mod description;
mod spool;

pub use aggregate::{Aggregate, Collector};
pub use description::{Description, MAX_DESCRIPTION};
use spool::{spool, spool_failed};

/// The signed bits that hold `value`.
fn signed_bits(value: i128) -> u32 {
    129 - (value ^ (value >> 127)).leading_zeros()
}

/// The first integer that needs the most signed bits: those bits, its tensor and its index.
pub fn widest_integer(tensors: &Tensors) -> Option<(u32, &TensorInfo, usize)> {
    let integers = tensors.iter().filter(|tensor| !tensor.info.dtype.is_float());
    let values = integers.flat_map(|tensor| {
        tensor.integers().enumerate().map(move |(index, x)| (signed_bits(x), tensor.info, index))
    });
    values.reduce(|widest, next| if next.0 > widest.0 { next } else { widest })
}

/// Refuses integers of more than `bits` signed bits, naming the widest.
pub fn check_integers(tensors: &Tensors, bits: u32) -> Result<(), Problem> {
    match widest_integer(tensors) {
        Some((needed, info, index)) if needed > bits => refuse!(
            "{} is an integer of {needed} signed bits, but the round holds {bits}; integers are \
             never clipped, so it needs --bits {needed}",
            info.position(index)
        ),
        _ => Ok(()),
    }
}

/// How many floats lie beyond `±clip`.
pub fn count_clipped(tensors: &Tensors, clip: f64) -> u64 {
    let floats = tensors.iter().filter(|tensor| tensor.info.dtype.is_float());
    floats.map(|tensor| tensor.floats().filter(|x| x.abs() > clip).count() as u64).sum()
}

/// The round that an update has agreed to.
struct Accepted {
    description: Description,
    encoding: Encoding,
    clipped: u64,
    prepared: bool,
}

/// One client's tensors, as the protocol's [`Application`].
pub struct Update {
    /// The client's private weight.
    pub weight: u32,
    /// Whether to fetch the round's model, for [`write_model`](Self::write_model).
    pub keep_model: bool,
    /// Whether to keep the result, for [`take_result`](Self::take_result).
    pub keep_result: bool,
    /// Whether to hold the update back once, so that a client with storage for pads precomputes.
    pub precompute: bool,
    file: PathBuf,
    tensors: Tensors,
    /// Each tensor's first value, and first byte.
    starts: Vec<(usize, usize)>,
    /// The layout attachment, until [`Application::accept`] reads it.
    attachment: Vec<u8>,
    round: Option<Result<Accepted, FileError>>,
    model: Option<io::Result<SpooledTempFile>>,
    result: Option<Collector>,
}

impl Update {
    /// Reads a file.
    pub fn read(file: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::new(Tensors::read(&file)?, file)
    }

    /// An update with a weight of 1 that keeps nothing. Refuses NaN and infinity. Messages name it
    /// as `file`.
    pub fn new(tensors: Tensors, file: impl AsRef<Path>) -> Result<Self, FileError> {
        tensors.check_finite().map_err(|problem| problem.in_file(&file))?;
        let starts = tensors.layout().tensors().iter().scan((0, 0), |next, info| {
            Some(std::mem::replace(next, (next.0 + info.values(), next.1 + info.bytes())))
        });
        Ok(Self {
            weight: 1,
            keep_model: false,
            keep_result: false,
            precompute: false,
            file: file.as_ref().into(),
            starts: starts.collect(),
            tensors,
            attachment: Vec::new(),
            round: None,
            model: None,
            result: None,
        })
    }

    /// The values.
    pub fn tensors(&self) -> &Tensors {
        &self.tensors
    }

    /// Why the last round was declined, if it was.
    pub fn refusal(&self) -> Option<&FileError> {
        self.round.as_ref()?.as_ref().err()
    }

    /// How many floats the accepted round clips.
    pub fn clipped(&self) -> u64 {
        self.accepted().map_or(0, |round| round.clipped)
    }

    /// The accepted round's tensors, which may differ from ours in form and width.
    pub fn description(&self) -> Option<&Description> {
        self.accepted().map(|round| &round.description)
    }

    /// Writes the round's model, or returns false if none came. It is whole and checked once
    /// [`Application::prepare`] has been called.
    pub fn write_model(&mut self, output: &Output) -> Result<bool, FileError> {
        let (Some(model), Some(round)) = (self.model.take(), self.accepted()) else {
            return Ok(false);
        };
        let model = model.map_err(|error| spool_failed(error).in_file(output.path()))?;
        output.write_from(&round.description.layout, io::BufReader::new(model)).map(|()| true)
    }

    /// The result of a round that was delivered, with the round's names, shapes and float types.
    pub fn take_result(&mut self) -> Result<Aggregate, Problem> {
        match self.result.take() {
            Some(collector) => collector.finish(),
            None => refuse!("no result has come"),
        }
    }

    fn accepted(&self) -> Option<&Accepted> {
        self.round.as_ref()?.as_ref().ok()
    }

    fn admit(&mut self, round: &Announcement) -> Result<Accepted, Problem> {
        // An aggregator built on the library may describe its tensors by their digest alone.
        let description = match &std::mem::take(&mut self.attachment)[..] {
            [] => Description { layout: self.tensors.layout().clone(), sum: false },
            attachment => Description::from_bytes(attachment)?,
        };
        let layout = &description.layout;
        if layout.digest() != *round.shapes() || layout.values() != round.values() {
            refuse!(
                "its tensors are not the round's, of {} values; ask the operator",
                round.values()
            );
        }
        if self.keep_model && ![0, layout.bytes()].contains(&round.model_len()) {
            refuse!("the round's model does not fit the round's layout; ask the operator");
        }
        self.tensors.conform(layout, "the round")?;
        let encoding = round.encoding();
        check_integers(&self.tensors, (encoding.limit() / encoding.unit()).ilog2() + 1)?;
        if self.weight > round.max_weight() {
            refuse!(
                "its weight is {}, but the round allows at most {}; lower it, or open the round \
                 with a larger --max-weight",
                self.weight,
                round.max_weight()
            );
        }
        let clipped = count_clipped(&self.tensors, encoding.clip());
        Ok(Accepted { description, encoding, clipped, prepared: false })
    }

    /// Fills `out` from value `start` on, across tensors.
    fn fill<T>(
        &self,
        mut start: usize,
        mut out: &mut [T],
        float: impl Fn(f64) -> T,
        integer: impl Fn(i128) -> T,
    ) {
        fn map<T>(out: &mut [T], bytes: &[u8], dtype: Dtype, plaintext: impl Fn(&[u8]) -> T) {
            out.iter_mut().zip(bytes.chunks_exact(dtype.width())).for_each(|(x, bytes)| {
                *x = plaintext(bytes);
            });
        }
        let first = self.starts.partition_point(|&(value, _)| value <= start) - 1;
        for (info, &(value, byte)) in
            self.tensors.layout().tensors().iter().zip(&self.starts).skip(first)
        {
            let count = (value + info.values()).saturating_sub(start).min(out.len());
            let (now, later) = out.split_at_mut(count);
            let bytes = &self.tensors.data()[byte + (start - value) * info.dtype.width()..];
            match info.dtype {
                // Named apart, so that the usual type compiles to a tight loop.
                Dtype::F32 => map(now, bytes, Dtype::F32, |x| float(Dtype::F32.float(x))),
                dtype if dtype.is_float() => map(now, bytes, dtype, |x| float(dtype.float(x))),
                dtype => map(now, bytes, dtype, |x| integer(dtype.integer(x))),
            }
            if later.is_empty() {
                break;
            }
            (start, out) = (start + count, later);
        }
    }

    fn encoding(&self) -> Encoding {
        self.accepted().expect("values are read only in an accepted round").encoding
    }
}

impl Application for Update {
    fn accept(&mut self, round: &Announcement) -> bool {
        (self.model, self.result) = (None, None);
        self.round = Some(self.admit(round).map_err(|problem| problem.in_file(&self.file)));
        self.accepted().is_some()
    }

    fn wants(&self, attachment: Attachment) -> bool {
        attachment == Attachment::Layout || (attachment == Attachment::Model && self.keep_model)
    }

    fn receive(&mut self, attachment: Attachment, offset: usize, bytes: &[u8]) {
        if attachment == Attachment::Layout {
            self.attachment.truncate(offset);
            // One that is cut off here does not parse, and the round is declined.
            if offset < MAX_DESCRIPTION {
                self.attachment.extend(bytes);
            }
            return;
        }
        let model = if offset == 0 { Some(Ok(spool())) } else { self.model.take() };
        self.model = model.map(|model| model.and_then(|mut m| m.write_all(bytes).map(|()| m)));
    }

    fn prepare(&mut self, _: &Announcement) -> bool {
        let Some(Ok(round)) = &mut self.round else { return false };
        std::mem::replace(&mut round.prepared, true) || !self.precompute
    }

    fn weight(&self) -> u32 {
        self.weight
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        let encoding = self.encoding();
        self.fill(start, out, encoding.quantiser(), |x| (x * encoding.unit()) as i32);
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        let encoding = self.encoding();
        self.fill(start, out, encoding.wide_quantiser(), |x| x * encoding.unit());
    }

    fn sums(&mut self, round: &Announcement, total_weight: u64, start: usize, sums: &[i128]) {
        if start == 0 && self.keep_result {
            self.result = self
                .description()
                .map(|description| Collector::new(description, round.encoding(), total_weight));
        }
        if let Some(collector) = &mut self.result {
            collector.push(sums);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signed_bits_are_twos_complement() {
        let cases = [(0, 1), (-1, 1), (1, 2), (127, 8), (-128, 8), (128, 9), (u64::MAX.into(), 65)];
        for (value, bits) in cases {
            assert_eq!(signed_bits(value), bits, "{value}");
        }
    }
}
