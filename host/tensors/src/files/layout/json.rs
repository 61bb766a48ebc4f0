//! A layout as JSON. `docs/files.md` specifies it.

use std::collections::BTreeMap;

use serde::de::{Error, IntoDeserializer};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::form::Form;
use super::info::TensorInfo;
use super::rows::Rows;
use super::tensors::Layout;
use crate::files::dtype::Dtype;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct LayoutJson {
    version: Option<u32>,
    tensors: Vec<Listed>,
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rows: Option<Rows>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    metadata: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Listed {
    #[serde(default)]
    name: String,
    /// A [`Dtype`], or `bool`.
    dtype: String,
    shape: Vec<usize>,
}

impl Serialize for Layout {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let listed = |tensor: usize| {
            let TensorInfo { name, dtype, shape } = self.tensors[tensor].clone();
            let dtype = if self.is_mask(tensor) { "bool".into() } else { dtype.to_string() };
            Listed { name, dtype, shape }
        };
        let stored = LayoutJson {
            version: Some(VERSION),
            tensors: self.order().map(listed).collect(),
            columns: self.columns.clone(),
            rows: self.form.rows.clone(),
            metadata: self.form.metadata.clone(),
        };
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Layout {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let LayoutJson { version, tensors, columns, rows, metadata } =
            LayoutJson::deserialize(deserializer)?;
        if let Some(version) = version.filter(|&version| version != VERSION) {
            let ours = format!("this program reads version {VERSION}");
            return Err(Error::custom(format!("the layout has version {version}; {ours}")));
        }
        let tensor = |Listed { name, dtype, shape }| -> Result<_, D::Error> {
            let is_mask = dtype == "bool";
            let dtype =
                if is_mask { Dtype::U8 } else { Dtype::deserialize(dtype.into_deserializer())? };
            Ok((TensorInfo { name, dtype, shape }, is_mask))
        };
        let tensors = tensors.into_iter().map(tensor).collect::<Result<_, _>>()?;
        let layout = Self::with_masks(tensors).and_then(|layout| {
            let (layout, form) = layout.with_columns(columns)?.split();
            layout.with_form(Form { rows, metadata, ..form })
        });
        layout.map_err(Error::custom)
    }
}
