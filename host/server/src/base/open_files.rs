//! The limit on open files, of which each connection takes one.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::error::{Error, TooLarge};

/// Descriptors for everything but clients: the database, rounds' files, listeners and operators.
pub const SPARE: u64 = 48;

/// Raises the soft limit towards `wanted`, as far as the hard limit allows, and returns it.
pub fn raise(wanted: u64) -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let current = current.unwrap_or(u64::MAX);
    let mut target = wanted.min(maximum.unwrap_or(u64::MAX));
    // macOS states no hard limit, yet refuses large values.
    while target > current {
        if setrlimit(Resource::Nofile, Rlimit { current: Some(target), maximum }).is_ok() {
            return target;
        }
        target /= 2;
    }
    current
}

/// Makes room for `count` more open files, or says how the user can.
pub fn reserve(count: usize) -> Result<(), Error> {
    let wanted = count as u64 + SPARE;
    match raise(wanted) {
        limit if limit < wanted => Err(TooLarge::OpenFiles { limit, wanted }.into()),
        _ => Ok(()),
    }
}
