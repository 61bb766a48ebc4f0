//! A model of floats, and each client's change to it.

use std::fs;

use anyhow::{Result, ensure};

use super::hosts::value;
use super::process::directory;
use super::tensors::{self, Tensor};

/// The values of the tensor `bias`, which come first. Those of `weight` follow.
pub const BIAS: usize = 1000;
const VALUES: usize = 3000;
/// The options of a round on this model.
pub const OPEN: &str = "round open --model model.safetensors --deltas --deadline 120";

fn model(index: usize) -> f64 {
    (index % 17) as f64 / 4.0 - 2.0
}

/// A client's change to each value. It is within about ±0.25, and never a round number.
pub fn change(client: usize) -> impl Iterator<Item = f64> {
    (0..VALUES).map(move |index| (f64::from(value(client, index)) + 0.5) / 4000.0)
}

/// Writes `model.safetensors`, and `trained-N.safetensors` for each client.
pub fn write_files(clients: usize) -> Result<()> {
    let write = |file: &str, values: Vec<f64>| {
        let (bias, weight) = values.split_at(BIAS);
        let shape = [weight.len() / 50, 50];
        tensors::write(
            file,
            &[Tensor::f32("bias", &[BIAS], bias), Tensor::f32("weight", &shape, weight)],
        )
    };
    write("model.safetensors", (0..VALUES).map(model).collect())?;
    (0..clients).try_for_each(|client| {
        let trained = change(client).enumerate().map(|(index, change)| model(index) + change);
        write(&format!("trained-{client}.safetensors"), trained.collect())
    })
}

/// How far each value of `file` is from the model plus the sum of `changes`. The file is deleted, so
/// that it cannot pass for the next round's.
pub fn errors(file: &str, changes: &[Vec<f64>]) -> Result<Vec<f64>> {
    let values = tensors::values(file)?;
    ensure!(values.len() == VALUES, "{file} has {} values", values.len());
    fs::remove_file(directory().join(file))?;
    let expected = |index| model(index) + changes.iter().map(|change| change[index]).sum::<f64>();
    Ok(values.iter().enumerate().map(|(index, value)| value - expected(index)).collect())
}
