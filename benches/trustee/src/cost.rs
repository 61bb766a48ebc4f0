//! A trustee's processor time for each device, by the size of the model.

use crate::fleet::Fleet;
use anyhow::{Result, ensure};
use ringsum_aggregator::{Options, Plan, Policy};
use ringsum_client::{Announcement, Application};

const DEVICES: usize = 256;

/// An update whose values are all 1.
struct Ones;

impl Application for Ones {
    fn accept(&mut self, _: &Announcement) -> bool {
        true
    }

    fn values(&self, _: usize, out: &mut [i32]) {
        out.fill(1);
    }
}

pub fn print() -> Result<()> {
    println!("| values | with ML-KEM | X25519 alone |\n|---|---|---|");
    let mut fleet = Fleet::new(DEVICES);
    for values in [1000, 30_000, 1_000_000] {
        let mut options = Options::new(DEVICES as u32, values);
        options.policy = Policy::Trustee;
        print!("| {values} |");
        for uses_kem in [true, false] {
            let sums = fleet.round(&Plan::new(&options)?, uses_kem, |_| Ones)?;
            ensure!(sums.iter().all(|&sum| sum == DEVICES as i128), "a wrong sum");
            print!(" {:.2} ms |", fleet.trustee_time.as_secs_f64() * 1e3 / DEVICES as f64);
        }
        println!();
    }
    Ok(())
}
