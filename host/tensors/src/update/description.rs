//! How a round describes its tensors to host clients.

use serde::{Deserialize, Serialize};

use crate::files::problem::printable;
use crate::files::{Form, Layout, Problem};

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
    #[serde(flatten)]
    form: Form,
}

impl Description {
    /// That of a plain mean.
    pub fn new(layout: Layout) -> Self {
        Self { layout, sum: false, keep_types: false, error: None }
    }

    /// The attachment's bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (layout, form) = self.layout.clone().split();
        let Self { sum, keep_types, error, .. } = *self;
        serde_json::to_vec(&DescriptionJson { layout, sum, keep_types, error, form })
            .expect("names and numbers always serialise")
    }

    /// Reads an attachment.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Problem> {
        let unreadable = |cause| Problem(format!("the round's layout cannot be read: {cause}"));
        let DescriptionJson { layout, sum, keep_types, error, form } =
            serde_json::from_slice(bytes).map_err(|error| unreadable(printable(error)))?;
        Ok(Self {
            layout: layout.with_form(form).map_err(|why| unreadable(why.0))?,
            sum,
            keep_types,
            error,
        })
    }
}
