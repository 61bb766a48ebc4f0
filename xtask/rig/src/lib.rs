//! Runs the firmware under QEMU, against the real server and beside host clients.
//!
//! | module | job |
//! |---|---|
//! | [`firmware`], [`machine`] | an ELF file, and one QEMU that runs it |
//! | [`device`], [`network`] | a machine on a bridge or on Ethernet, whose power can be cut |
//! | [`fleet`] | the server, and host clients |
//! | [`mqtt`] | Mosquitto, the bridge behind it, and a board in front of it |
//! | [`training`], [`pictures`], [`probing`] | whole rounds of the application, the example in C and the probe, each checked |
//! | [`memory`], [`report`] | memory and instruction counts, and their budgets |

pub mod device;
pub mod firmware;
pub mod fleet;
pub mod machine;
pub mod memory;
pub mod mqtt;
pub mod network;
#[path = "../../../firmware-example/instruments/src/pattern.rs"]
pub mod pattern;
pub mod pictures;
pub mod probing;
pub mod report;
pub mod training;
mod trustee;

use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// How long anything may take before it counts as hung.
const PATIENCE: Duration = Duration::from_secs(180);

/// The `ringsum` binary that was built along with the rig.
pub fn ringsum() -> Result<Command> {
    let binary = xtask::target_dir().join("debug/ringsum");
    ensure!(binary.exists(), "{} is missing; run `cargo build -p ringsum`", binary.display());
    Ok(Command::new(binary))
}

/// Asks again and again until `ready` has an answer.
fn wait_for<T>(what: &str, mut ready: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(answer) = ready()? {
            return Ok(answer);
        }
        ensure!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
