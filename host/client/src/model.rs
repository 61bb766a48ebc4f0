//! Which model an update belongs to. Averaged into a round with another, it gives a wrong mean.

use std::path::Path;

use anyhow::ensure;
use ringsum_client::{Announcement, internals::keys::model_digest};
use ringsum_tensors::files::{FileError, Problem, Tensors};
use ringsum_tensors::update::Schema;

/// Whether `file` holds the round's model, in any format, order and types. If the round sends a
/// rounded copy, that copy is its model: differences are taken from it.
pub(crate) fn holds(file: &Path, schema: &Schema, round: &Announcement) -> Result<bool, FileError> {
    let mut tensors = Tensors::read(file)?;
    let mut compare = || -> Result<bool, Problem> {
        tensors.conform(schema.layout(), "the round")?;
        let full = tensors.cast(schema.layout())?;
        let sent = full.cast(&schema.description().sent_layout())?;
        let is_exact = sent.cast(schema.layout())?.data() == full.data();
        Ok(is_exact && model_digest(sent.data()) == round.terms().model)
    };
    Ok(compare().unwrap_or(false))
}

/// Refuses a round unless its model is the one in `trained_on`.
pub(crate) fn check(
    trained_on: &Path,
    schema: &Schema,
    round: &Announcement,
) -> anyhow::Result<()> {
    ensure!(
        round.model_len() > 0,
        "the round has no model, so nothing shows that it is for updates of {trained_on:?}"
    );
    ensure!(
        holds(trained_on, schema, round)?,
        "the update was trained on {trained_on:?}, and the round has another model; train on that one"
    );
    Ok(())
}
