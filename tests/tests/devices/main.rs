//! What firmware builds on: the drivers, async flash, sleep and the ready application. The aggregator
//! is the real one, behind `snow`, on a simulated network and clock.

mod cheater;
mod drivers;
mod junk;
mod mirror;
mod network;
mod outbox;
mod region;
mod sleep;
mod tensors;
mod trustees;
mod world;
