//! How a round describes its tensors to host clients.

use serde::{Deserialize, Serialize};

use super::rounding;
use crate::files::problem::printable;
use crate::files::{Dtype, Form, Layout, Problem};

/// The longest [`Description`] that a client takes in.
pub const MAX_DESCRIPTION: usize = 32 << 20;

/// What a round's layout attachment holds, as JSON.
#[derive(Clone, Debug, PartialEq)]
pub struct Description {
    /// The tensors of an update, and of the model.
    pub layout: Layout,
    /// Whether the result is the sum, and not the mean.
    pub sum: bool,
    /// Whether integers and masks come back in their own types, rounded.
    pub keep_types: bool,
    /// The error bound that the round was planned for, if it was.
    pub error: Option<f64>,
    /// Whether uploads lose their low bits, so that sums of floats are off by up to that bound.
    pub compressed: bool,
    /// The types of the tensors in the model that clients get, if that is a [rounded](Self::send_as) copy.
    pub sent_types: Option<Vec<Dtype>>,
}

/// The first release refuses keys inside `layout` that it does not know, and ignores those beside it.
#[derive(Serialize, Deserialize)]
struct DescriptionJson {
    layout: Layout,
    sum: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    keep_types: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    compressed: bool,
    /// Those of the model, if `layout` has the types of a rounded copy.
    #[serde(skip_serializing_if = "Option::is_none")]
    full_types: Option<Vec<Dtype>>,
    #[serde(flatten)]
    form: Form,
}

impl Description {
    /// That of a plain mean.
    pub fn new(layout: Layout) -> Self {
        Self {
            layout,
            sum: false,
            keep_types: false,
            error: None,
            compressed: false,
            sent_types: None,
        }
    }

    /// The attachment's bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (layout, form) = self.sent_layout().into_owned().split();
        let Self { sum, keep_types, error, compressed, .. } = *self;
        let full_types = self.sent_types.as_ref().map(|_| rounding::dtypes(&self.layout));
        serde_json::to_vec(&DescriptionJson {
            layout,
            sum,
            keep_types,
            error,
            compressed,
            full_types,
            form,
        })
        .expect("names and numbers always serialise")
    }

    /// Reads an attachment.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Problem> {
        let unreadable = |cause| Problem(format!("the round's layout cannot be read: {cause}"));
        let DescriptionJson { layout, sum, keep_types, error, compressed, full_types, form } =
            serde_json::from_slice(bytes).map_err(|error| unreadable(printable(error)))?;
        let sent = layout.with_form(form).map_err(|why| unreadable(why.0))?;
        let sent_types = full_types.as_ref().map(|_| rounding::dtypes(&sent));
        let layout = match full_types {
            Some(own) => rounding::widened(&sent, &own).map_err(|why| unreadable(why.0))?,
            None => sent,
        };
        Ok(Self { layout, sum, keep_types, error, compressed, sent_types })
    }
}
