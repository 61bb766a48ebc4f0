//! A device's carrier and the bridge's exchanges, with no broker between them.

mod addresses;
mod limits;
mod link;
mod rounds;
mod vectors;
