//! The server without its sockets, on a clock that the test moves.

mod deadlines;
mod fake_clock;
mod harness;
mod restarts;
#[cfg(feature = "cluster")]
mod turns;
