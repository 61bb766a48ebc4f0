//! Rounds whose clients get the model's floats rounded to 16 bits.
//!
//! Only the wire has the narrow types. A host widens the copy as it arrives, so that its trainer sees the
//! model's own types, and takes its differences from that. The server adds their mean to the full model.

use std::borrow::Cow;

use super::description::Description;
use crate::files::problem::refuse;
use crate::files::{Dtype, Layout, Problem, Tensors};

/// Whether a tensor of this type may travel as that one.
fn rounds_to(own: Dtype, sent: Dtype) -> bool {
    own.is_float() && !own.is_half() && sent.is_half()
}

pub(super) fn dtypes(layout: &Layout) -> Vec<Dtype> {
    layout.tensors().iter().map(|info| info.dtype).collect()
}

/// The layout that a copy with this one was rounded from, if its tensors had these types.
pub(super) fn widened(sent: &Layout, own: &[Dtype]) -> Result<Layout, Problem> {
    let goes_with = |(sent, &own): (Dtype, &Dtype)| own == sent || rounds_to(own, sent);
    if own.len() != sent.tensors().len() || !dtypes(sent).into_iter().zip(own).all(goes_with) {
        refuse!("its full types are not those of its tensors");
    }
    Ok(sent.retyped(own))
}

impl Description {
    /// Has the model's wider floats travel as `dtype`, which has 16 bits.
    pub fn send_as(&mut self, dtype: Dtype) {
        let own = dtypes(&self.layout);
        let sent = own.iter().map(|&own| if rounds_to(own, dtype) { dtype } else { own });
        self.sent_types = Some(sent.collect()).filter(|sent| *sent != own);
    }

    /// The tensors of the model as it travels.
    pub fn sent_layout(&self) -> Cow<'_, Layout> {
        match &self.sent_types {
            Some(dtypes) => Cow::Owned(self.layout.retyped(dtypes)),
            None => Cow::Borrowed(&self.layout),
        }
    }

    /// The copy that travels in place of `model`, if one does. Refuses a value that its type cannot hold.
    pub fn rounded(&self, model: &Tensors) -> Result<Option<Tensors>, Problem> {
        self.sent_types.as_ref().map(|_| model.cast(&self.sent_layout())).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::TensorInfo;

    fn description() -> Description {
        let info =
            |(name, dtype): (&str, _)| TensorInfo { name: name.into(), dtype, shape: vec![1] };
        let tensors = [("a", Dtype::F64), ("b", Dtype::Bf16), ("c", Dtype::I32)].map(info);
        let mut description = Description::new(Layout::new(tensors.into()).unwrap());
        description.send_as(Dtype::F16);
        description
    }

    #[test]
    fn the_layout_on_the_wire_is_the_copys_and_the_full_types_stand_beside_it() {
        let text = String::from_utf8(description().to_bytes()).unwrap();
        assert!(text.contains(r#"{"name":"a","dtype":"f16","shape":[1]}"#), "{text}");
        assert!(text.contains(r#""full_types":["f64","bf16","i32"]"#), "{text}");
        assert_eq!(Description::from_bytes(text.as_bytes()), Ok(description()));
        for wrong in [r#"["f64","bf16"]"#, r#"["i64","bf16","i32"]"#, r#"["f64","bf16","f32"]"#] {
            let text = text.replace(r#"["f64","bf16","i32"]"#, wrong);
            assert!(Description::from_bytes(text.as_bytes()).is_err(), "{wrong}");
        }
    }
}
