//! Files of tensors, written and read without any version's code.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value, json};

use super::process::directory;

pub struct Tensor {
    name: &'static str,
    dtype: &'static str,
    shape: Vec<usize>,
    bytes: Vec<u8>,
}

impl Tensor {
    pub fn f32(name: &'static str, shape: &[usize], values: &[f64]) -> Self {
        let bytes = values.iter().flat_map(|&value| (value as f32).to_le_bytes()).collect();
        Self { name, dtype: "F32", shape: shape.into(), bytes }
    }

    pub fn i8(name: &'static str, values: &[i8]) -> Self {
        let bytes = values.iter().map(|value| value.cast_unsigned()).collect();
        Self { name, dtype: "I8", shape: vec![values.len()], bytes }
    }
}

/// Writes a safetensors file.
pub fn write(file: &str, tensors: &[Tensor]) -> Result<()> {
    let (mut header, mut data) = (Map::new(), Vec::new());
    for Tensor { name, dtype, shape, bytes } in tensors {
        let offsets = [data.len(), data.len() + bytes.len()];
        let entry = json!({ "dtype": dtype, "shape": shape, "data_offsets": offsets });
        header.insert((*name).into(), entry);
        data.extend(bytes);
    }
    let header = serde_json::to_vec(&header)?;
    let length = (header.len() as u64).to_le_bytes();
    Ok(fs::write(directory().join(file), [&length[..], &header, &data].concat())?)
}

/// Every value of a table, or of a safetensors file with its tensors in the order of their names.
pub fn values(file: &str) -> Result<Vec<f64>> {
    let bytes = fs::read(directory().join(file)).with_context(|| format!("no {file}"))?;
    if file.ends_with(".safetensors") {
        return safetensors(&bytes).with_context(|| format!("{file} is no safetensors file"));
    }
    let cells = str::from_utf8(&bytes)?.lines().flat_map(|row| row.split(','));
    Ok(cells.map(str::parse).collect::<Result<_, _>>()?)
}

fn safetensors(bytes: &[u8]) -> Result<Vec<f64>> {
    let (length, rest) = bytes.split_first_chunk().context("it is too short")?;
    let length = usize::try_from(u64::from_le_bytes(*length))?;
    let (header, data) = rest.split_at_checked(length).context("its header is cut short")?;
    let mut header: BTreeMap<String, Value> = serde_json::from_slice(header)?;
    header.remove("__metadata__");

    let mut values = Vec::new();
    for tensor in header.values() {
        let [start, end]: [usize; 2] = serde_json::from_value(tensor["data_offsets"].clone())?;
        let data = data.get(start..end).context("a tensor is cut short")?;
        match tensor["dtype"].as_str() {
            Some("I8") => values.extend(data.iter().map(|byte| f64::from(byte.cast_signed()))),
            Some("F32") => {
                values.extend(data.as_chunks().0.iter().map(|&x| f64::from(f32::from_le_bytes(x))));
            }
            _ => bail!("a tensor has the type {}", tensor["dtype"]),
        }
    }
    Ok(values)
}
