//! Tests the kernels on the core itself, and counts the instructions of each and of the scheme's
//! steps under several choices of secrets.
//!
//! Each line is a name, a parameter set, what to divide by, and a count for each choice.
#![no_std]
#![no_main]

mod floats;
mod primitives;
mod scheme;

use core::hint::black_box;

use ringsum_client::internals::params::workspace_words;
use ringsum_instruments::Stopwatch;
use semihosting::{eprintln, print, println, process};

#[cortex_m_rt::entry]
fn main() -> ! {
    static mut WORKSPACE: [u32; workspace_words(
        ringsum_board::MAX_DEGREE,
        ringsum_board::MAX_LIMBS,
    )] = [0; _];

    // The first reading also starts the timer.
    Stopwatch::start();
    primitives::run();
    scheme::run(WORKSPACE);
    report("end", "-", 1, &[0]);
    process::exit(0)
}

#[inline(never)]
fn count(work: &mut dyn FnMut()) -> u64 {
    let stopwatch = Stopwatch::start();
    black_box(work)();
    stopwatch.read()
}

fn report(name: &str, set: &str, divisor: usize, counts: &[u64]) {
    print!("{name} {set} {divisor}");
    counts.iter().for_each(|count| print!(" {count}"));
    println!();
}

/// Ends the run unless a kernel gave the right result.
fn check(right: bool, what: &str) {
    if !right {
        eprintln!("{what} is wrong on this core");
        process::exit(1);
    }
}
