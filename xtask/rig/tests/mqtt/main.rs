//! Rounds through a real Mosquitto and `ringsum bridge`. `Federation::finish` fails unless the sum is
//! exact for the roster.

mod board;
mod broker;
mod cheater;
mod hosts;
mod joint;
mod meddler;

use std::process::Command;

use anyhow::Result;
use rig::fleet::Member;
use ringsum::files::{Dtype, Format, Layout, TensorInfo, Tensors};

/// Has `ringsum` send the `update.npy` in a member's directory.
fn client(mut ringsum: Command, member: &Member, server: &str) -> Command {
    ringsum.args(["client", "update.npy", "--credential", "credential", "--server", server]);
    ringsum.current_dir(&member.directory);
    ringsum
}

/// An `.npy` file.
fn floats(shape: &[usize], values: impl IntoIterator<Item = f32>) -> Result<Vec<u8>> {
    let tensor = TensorInfo { name: String::new(), dtype: Dtype::F32, shape: shape.into() };
    let bytes = values.into_iter().flat_map(f32::to_le_bytes).collect();
    Ok(Tensors::new(Layout::new(vec![tensor])?, bytes)?.to_bytes(Format::Npy)?)
}
