//! From a round's sums to the tensors that are written.
//!
//! | input | mean | sum |
//! |---|---|---|
//! | a float type | the same | the same, widened if a value would overflow |
//! | u64 | f64 | u64, or refused |
//! | another integer type | f64 | i64, or refused |

use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};

use ringsum_aggregator::Plan;
use ringsum_client::Encoding;
use tempfile::SpooledTempFile;

use super::description::Description;
use super::spool::{spool, spool_failed};
use crate::files::problem::refuse;
use crate::files::{Dtype, FileError, Format, Layout, Output, Problem, Tensors, encode, zeroed};

/// Bytes gathered before they go to the spool.
const BATCH: usize = 1 << 16;

/// Takes a round's sums in order. Its memory does not grow with the model.
pub struct Collector {
    description: Description,
    encoding: Encoding,
    total_weight: u64,
    /// The type that each tensor is written in.
    dtypes: Vec<Dtype>,
    /// The next sum's tensor, and its index there.
    next: (usize, usize),
    batch: Vec<u8>,
    data: SpooledTempFile,
    /// The most that rounding to its type has moved a float, and a mean of integers.
    float_rounding: f64,
    integer_rounding: f64,
    warnings: Vec<String>,
    problem: Option<Problem>,
}

impl Collector {
    /// Begins the result of a round whose roster has this total weight.
    pub fn new(description: &Description, encoding: Encoding, total_weight: u64) -> Self {
        let dtypes = description.layout.tensors().iter().map(|info| match info.dtype {
            dtype if dtype.is_float() => dtype,
            _ if !description.sum => Dtype::F64,
            Dtype::U64 => Dtype::U64,
            _ => Dtype::I64,
        });
        Self {
            dtypes: dtypes.collect(),
            description: description.clone(),
            encoding,
            total_weight,
            next: (0, 0),
            batch: Vec::new(),
            data: spool(),
            float_rounding: 0.0,
            integer_rounding: 0.0,
            warnings: Vec::new(),
            problem: None,
        }
    }

    /// Takes the next sums. A problem is kept for [`finish`](Self::finish).
    pub fn push(&mut self, sums: &[i128]) {
        if self.problem.is_none() {
            self.problem = self.try_push(sums).err();
        }
    }

    fn try_push(&mut self, mut sums: &[i128]) -> Result<(), Problem> {
        let divisor = self.divisor()?;
        while !sums.is_empty() {
            let (tensor, index) = self.next;
            let Some(info) = self.description.layout.tensors().get(tensor) else {
                refuse!("the round has more sums than its layout has values");
            };
            if index == info.values() {
                self.next = (tensor + 1, 0);
                continue;
            }
            let (now, later) = sums.split_at(sums.len().min(info.values() - index));
            let (is_float, scale) = (info.dtype.is_float(), self.encoding.step() / divisor);
            for &sum in now {
                if is_float {
                    self.push_float(to_f64(sum) * scale)?;
                } else {
                    self.push_integer(self.encoding.integer(sum), divisor)?;
                }
                self.next.1 += 1;
            }
            if self.batch.len() >= BATCH {
                self.flush().map_err(spool_failed)?;
            }
            sums = later;
        }
        Ok(())
    }

    fn divisor(&self) -> Result<f64, Problem> {
        match self.total_weight {
            _ if self.description.sum => Ok(1.0),
            0 => refuse!(
                "the weights of the clients that were counted are all zero, so there is no mean; \
                 give one of them a positive weight"
            ),
            weight => Ok(weight as f64),
        }
    }

    fn push_float(&mut self, value: f64) -> Result<(), Problem> {
        loop {
            let (dtype, start) = (self.dtypes[self.next.0], self.batch.len());
            if dtype.push_float(value, &mut self.batch) {
                let moved = (dtype.float(&self.batch[start..]) - value).abs();
                self.float_rounding = self.float_rounding.max(moved);
                return Ok(());
            }
            match dtype {
                Dtype::F64 => refuse!("{} is too large for any float; lower --clip", self.place()),
                Dtype::F16 => self.widen(Dtype::F32),
                _ => self.widen(Dtype::F64),
            }
            .map_err(spool_failed)?;
        }
    }

    /// Writes the current tensor again in a wider type, which holds its values exactly.
    fn widen(&mut self, wider: Dtype) -> io::Result<()> {
        let (tensor, written) = self.next;
        let dtype = std::mem::replace(&mut self.dtypes[tensor], wider);
        self.warnings
            .push(format!("{} overflows {dtype}, so it is written as {wider}", self.place()));
        self.flush()?;
        let mut narrow = vec![0; written * dtype.width()];
        let start = self.data.seek(SeekFrom::End(-(narrow.len() as i64)))?;
        self.data.read_exact(&mut narrow)?;
        self.data.seek(SeekFrom::Start(start))?;
        for bytes in narrow.chunks_exact(dtype.width()) {
            let exact = wider.push_float(dtype.float(bytes), &mut self.batch);
            debug_assert!(exact);
        }
        Ok(())
    }

    fn push_integer(&mut self, sum: i128, divisor: f64) -> Result<(), Problem> {
        let dtype = self.dtypes[self.next.0];
        let fits = if self.description.sum {
            dtype.push_integer(sum, &mut self.batch)
        } else {
            let mean = to_f64(sum) / divisor;
            // A whole mean that f64 holds is exact. Any other has been rounded up to three times.
            if (mean as i128).checked_mul(self.total_weight.into()) != Some(sum)
                || mean.fract() != 0.0
            {
                self.integer_rounding = self.integer_rounding.max(2.0 * f64::EPSILON * mean.abs());
            }
            dtype.push_float(mean, &mut self.batch)
        };
        if !fits {
            refuse!(
                "{} sums to {sum}, which {dtype} cannot hold; take the mean, or lower the weights",
                self.place()
            );
        }
        Ok(())
    }

    fn place(&self) -> String {
        self.description.layout.tensors()[self.next.0].position(self.next.1)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.data.write_all(&self.batch)?;
        self.batch.clear();
        Ok(())
    }

    /// The result, once every sum has been pushed.
    pub fn finish(mut self) -> Result<Aggregate, Problem> {
        if let Some(problem) = self.problem {
            return Err(problem);
        }
        let divisor = self.divisor()?;
        self.flush().map_err(spool_failed)?;
        let input = &self.description.layout;
        let layout = input.retyped(&self.dtypes);
        if self.data.stream_position().map_err(spool_failed)? != layout.bytes() as u64 {
            refuse!("the round has fewer sums than its layout has values");
        }
        let has_floats = input.tensors().iter().any(|info| info.dtype.is_float());
        Ok(Aggregate {
            layout,
            data: self.data,
            total_weight: self.total_weight,
            divisor,
            float_rounding: has_floats.then_some(self.float_rounding),
            integer_rounding: self.integer_rounding,
            warnings: self.warnings,
        })
    }
}

/// The same as `as f64`, without a library call for the usual sizes.
fn to_f64(sum: i128) -> f64 {
    #[cold]
    fn wide(sum: i128) -> f64 {
        sum as f64
    }
    i64::try_from(sum).map_or_else(|_| wide(sum), |sum| sum as f64)
}

/// A round's result, ready to be written in any format.
#[derive(Debug)]
pub struct Aggregate {
    layout: Layout,
    data: SpooledTempFile,
    total_weight: u64,
    divisor: f64,
    /// `None` if the input had no floats.
    float_rounding: Option<f64>,
    integer_rounding: f64,
    warnings: Vec<String>,
}

impl Aggregate {
    /// The sum of the roster's weights.
    pub fn total_weight(&self) -> u64 {
        self.total_weight
    }

    /// The most that any written value is off, clipping aside: what the round's `plan` allows,
    /// and the rounding to the output's types.
    pub fn error_bound(&self, plan: &Plan) -> f64 {
        let protocol = plan.sum_error_bound(self.total_weight) / self.divisor;
        self.float_rounding.map_or(0.0, |rounding| protocol + rounding).max(self.integer_rounding)
    }

    /// What the user should be told: which tensors had to be widened.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Writes the file atomically.
    pub fn write(&mut self, output: &Output) -> Result<(), FileError> {
        output.write_from(&self.layout, BufReader::with_capacity(BATCH, &mut self.data))
    }

    /// Writes the bytes of a file in `format`.
    pub fn encode(&mut self, format: Format, out: impl Write + Seek) -> Result<(), Problem> {
        encode(&self.layout, BufReader::with_capacity(BATCH, &mut self.data), format, out)
    }

    /// The result in memory.
    pub fn into_tensors(mut self) -> Result<Tensors, Problem> {
        let mut data = zeroed(self.layout.bytes())?;
        self.data.rewind().and_then(|()| self.data.read_exact(&mut data)).map_err(spool_failed)?;
        Tensors::new(self.layout, data)
    }
}
