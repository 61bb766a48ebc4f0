//! A round's model, as it arrives.

use std::io::{self, BufReader, Read, Seek, Write};
use std::sync::Arc;

use tempfile::SpooledTempFile;

use super::description::Description;
use super::spool::{spool, spool_failed};
use crate::files::problem::refuse;
use crate::files::{FileError, Output, Problem, Tensors, zeroed};

/// It stays out of memory until its values are needed.
#[derive(Default)]
pub(super) enum IncomingModel {
    #[default]
    Absent,
    Spooled(SpooledTempFile),
    Held(Arc<Tensors>),
    Failed(Problem),
}

impl IncomingModel {
    pub fn receive(&mut self, offset: usize, bytes: &[u8]) {
        if offset == 0 {
            *self = Self::Spooled(spool());
        }
        if let Self::Spooled(file) = self
            && let Err(error) =
                file.seek(io::SeekFrom::Start(offset as u64)).and_then(|_| file.write_all(bytes))
        {
            *self = Self::Failed(spool_failed(error));
        }
    }

    /// Its values in the round's own types, if it came.
    pub fn hold(&mut self, description: &Description) -> Result<Option<Arc<Tensors>>, Problem> {
        if let Self::Spooled(file) = self {
            let sent = description.sent_layout().into_owned();
            let mut data = zeroed(sent.bytes())?;
            file.rewind().and_then(|()| file.read_exact(&mut data)).map_err(spool_failed)?;
            let mut model = Tensors::new(sent, data)?;
            if description.sent_types.is_some() {
                model = model.cast(&description.layout)?;
            }
            *self = Self::Held(Arc::new(model));
        }
        match self {
            Self::Held(tensors) => Ok(Some(tensors.clone())),
            Self::Failed(problem) => Err(problem.clone()),
            _ => Ok(None),
        }
    }

    /// Its values, in a round that needs them.
    pub fn base(&mut self, description: &Description) -> Result<Arc<Tensors>, Problem> {
        let Some(model) = self.hold(description)? else {
            refuse!("the round averages differences from a model, and none came; ask the operator");
        };
        model
            .check_finite()
            .map_err(|problem| Problem(format!("in the round's model, {problem}")))?;
        Ok(model)
    }

    /// Writes it, or returns false if none came.
    pub fn write(&mut self, description: &Description, output: &Output) -> Result<bool, FileError> {
        if description.sent_types.is_some() {
            self.hold(description).map_err(|problem| problem.in_file(output.path()))?;
        }
        match self {
            Self::Absent => return Ok(false),
            Self::Spooled(file) => output.write_from(&description.layout, BufReader::new(file))?,
            Self::Held(tensors) => output.write(tensors)?,
            Self::Failed(problem) => return Err(problem.clone().in_file(output.path())),
        }
        Ok(true)
    }
}
