//! Which model an update belongs to. Averaged into a round with another, it gives a wrong mean.

use std::path::Path;

use anyhow::ensure;
use ringsum_client::{Announcement, internals::keys::model_digest};
use ringsum_tensors::files::{FileError, Layout, Tensors};

/// Whether `file` holds the model of a round with this layout, in any format, order and types.
pub(crate) fn holds(file: &Path, layout: &Layout, round: &Announcement) -> Result<bool, FileError> {
    let mut tensors = Tensors::read(file)?;
    let as_sent = tensors.conform(layout, "the round").and_then(|()| tensors.cast(layout));
    Ok(as_sent.is_ok_and(|model| model_digest(model.data()) == round.terms().model))
}

/// Refuses a round unless its model is the one in `trained_on`.
pub(crate) fn check(
    trained_on: &Path,
    layout: &Layout,
    round: &Announcement,
) -> anyhow::Result<()> {
    ensure!(
        round.model_len() > 0,
        "the round has no model, so nothing shows that it is for updates of {trained_on:?}"
    );
    ensure!(
        holds(trained_on, layout, round)?,
        "the update was trained on {trained_on:?}, and the round has another model; train on that one"
    );
    Ok(())
}
