//! The firmware under QEMU, in real rounds with host clients. `Federation::round` fails unless the
//! sum is exact for the roster.

mod boards;
mod budgets;
mod c;
mod c_by_message;
mod c_on_a_host;
mod compressed;
mod messages;
mod power;
mod rounds;
mod twin;
