//! The ports. A transport for clients, [`tcp`] or [`messages`], proves who is calling and hands each
//! frame to the [`FrameHandler`]. The [`api`] is for operators.

pub mod api;
mod frames;
pub mod messages;
mod sleep;
pub mod tcp;

pub use frames::FrameHandler;
