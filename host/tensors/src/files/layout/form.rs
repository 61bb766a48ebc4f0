//! How a file presents its tensors. No sum depends on it, but a result has it again.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::rows::Rows;

/// Tensors are given by their place in the order of names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Form {
    /// The tensors as the file lists them; empty if that is by name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub order: Vec<usize>,
    /// The tensors of u8 that the file has as bool, in rising order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub masks: Vec<usize>,
    /// Safetensors' `__metadata__`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub metadata: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows: Option<Rows>,
}
