//! `ringsum._native`: the host crates, for the Python package around this module.
//!
//! | modules | job |
//! |---|---|
//! | `errors`, `keywords`, `tensors`, `waiting`, `warnings`, `floors` | what crosses the border, and how to wait for it |
//! | `simulation`, `server`, `operator`, `training`, `client`, `trustee` | the commands of `ringsum`, as calls |
//! | `relay`, `exchange`, `repeats` | a round whose parcels Flower carries: the server's end, and a node's |
//!
//! `ringsum/_native.pyi` has the signatures.

mod client;
mod errors;
mod exchange;
mod floors;
mod keywords;
mod operator;
mod relay;
mod repeats;
mod server;
mod simulation;
mod tensors;
mod training;
mod trustee;
mod waiting;
mod warnings;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        client::Client,
        errors::{RoundError, with_keywords},
        exchange::Exchange,
        floors::Floors,
        operator::Operator,
        relay::{Relay, erase_parcel, min_roster},
        server::Server,
        simulation::{plan, simulate},
        tensors::Tensors,
        training::Training,
        trustee::{Trustee, provision, server_key, trustee_key},
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}

/// Python aligns its objects to 16 bytes, and vector code asks for more: keep such state in a box.
const _: () = assert!(
    align_of::<(client::Client, exchange::Exchange, relay::Relay, server::Server, trustee::Trustee)>(
    ) <= 16
);
