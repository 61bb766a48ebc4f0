//! The limit on open files, of which each connection takes one.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Error;

/// Descriptors for everything but clients: the database, staging, listeners and operators.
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
        limit if limit < wanted => Err(Error::TooLarge(advice(limit, wanted))),
        _ => Ok(()),
    }
}

/// What to do when `limit` is below `wanted`.
pub(super) fn advice(limit: u64, wanted: u64) -> String {
    format!(
        "the limit on open files is {limit}, and this needs {wanted}; raise it with \
         `ulimit -n {wanted}`, or with `LimitNOFILE={wanted}` under systemd"
    )
}
