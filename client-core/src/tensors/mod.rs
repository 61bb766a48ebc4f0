//! A ready [`Application`] over named slices. It takes in the round's model, has you train it, and
//! leaves the fleet's mean in its place.
//!
//! ```
//! use ringsum_client::tensors::Values::F32;
//! use ringsum_client::tensors::{Model, Tensor, Tensors, Training};
//! use ringsum_client::{Client, MemoryFlash, Settings, workspace_words};
//!
//! let (mut weights, mut bias) = ([0.0; 640], [0.0; 10]);
//! let mut tensors =
//!     [Tensor::f32("weights", &[10, 64], &mut weights), Tensor::f32("bias", &[10], &mut bias)];
//! let app = Tensors::new(&mut tensors, |model: &mut Model| {
//!     let Some([F32(weights), F32(bias)]) = model.get_mut(["weights", "bias"]) else {
//!         return Training::Failed;
//!     };
//!     // Train them in place.
//!     Training::Done
//! });
//! let mut workspace = [0; workspace_words(2048, 1)];
//! let client = Client::new(MemoryFlash::new(2), &mut workspace, app, Settings::default())?;
//!
//! // Run it with a driver. When a round is delivered:
//! if let Some(mean) = client.app().mean() {
//!     println!("{:?}", mean.f32("bias"));
//! }
//! # Ok::<(), ringsum_client::Error>(())
//! ```
//!
//! A download or a training that breaks off leaves the slices half changed. An application that uses
//! them between rounds reads them through [`Tensors::whole_model`].
//!
//! It honours each of a round's [clauses](Clause), or declines the round and [says why](Refusal).

mod application;
mod difference;
mod model;
mod tensor;
mod wire_type;

#[cfg(doc)]
use crate::{Application, Clause};
pub use application::{Refusal, Tensors};
pub use model::{Metric, Model, Trainer, Training};
pub use tensor::{Tensor, Values};
