//! The clients' updates, and their plain sum.

use std::io::Read;

use anyhow::{Result, ensure};
use ringsum::files::{Format, Tensors};
use ringsum::server::Remote;
use ringsum_client::{Announcement, Application};

/// An update that fills its bits, and takes no memory.
#[derive(Clone, Copy)]
pub struct Synthetic {
    pub client: u32,
    pub bits: u32,
    /// The [`fold`] of the result.
    pub checksum: u64,
}

impl Synthetic {
    fn value(&self, index: usize) -> i32 {
        let odd = (2 * self.client + 1).wrapping_mul(0x9e37_79b9);
        (index as u32 + 1).wrapping_mul(odd) as i32 >> (32 - self.bits)
    }
}

fn fold(checksum: u64, sum: i128) -> u64 {
    checksum.wrapping_mul(0x100_0000_01b3).wrapping_add(sum as u64)
}

impl Application for Synthetic {
    fn accept(&mut self, round: &Announcement) -> bool {
        round.encoding().unit() == 1
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        (start..).zip(out).for_each(|(index, value)| *value = self.value(index));
    }

    fn sums(&mut self, _: &Announcement, _: u64, start: usize, sums: &[i128]) {
        let before = if start == 0 { 0 } else { self.checksum };
        self.checksum = sums.iter().copied().fold(before, fold);
    }
}

/// Compares the operator's result with the plain sum of the roster, and returns its [`fold`].
pub fn check_result(remote: &Remote, round: u64, roster: &[Synthetic]) -> Result<u64> {
    let mut file = Vec::new();
    remote.result(round, Format::Npy)?.0.read_to_end(&mut file)?;
    let (result, mut checksum) = (Tensors::from_bytes(&file, None, usize::MAX)?, 0);
    for (index, sum) in result.iter().flat_map(|tensor| tensor.integers()).enumerate() {
        let plain: i64 = roster.iter().map(|update| i64::from(update.value(index))).sum();
        ensure!(sum == plain.into(), "value {index} sums to {sum}, and should to {plain}");
        checksum = fold(checksum, sum);
    }
    Ok(checksum)
}
