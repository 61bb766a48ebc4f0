//! Checkpoints through one round and through many: their form, their ranges, and the loop.

pub mod checkpoint;
mod device;
mod form;
mod noise;
mod ranges;
mod rounds;
mod trainers;
