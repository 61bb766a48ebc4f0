//! The ports. A transport for clients, such as [`tcp`], proves who is calling and hands each frame to
//! the [`FrameHandler`]. The [`api`] is for operators.

pub mod api;
mod frames;
mod sleep;
pub mod tcp;

pub use frames::FrameHandler;
