//! A round's model, as it arrives.

use std::io::{self, BufReader, Read, Seek, Write};
use std::sync::Arc;

use tempfile::SpooledTempFile;

use super::spool::{spool, spool_failed};
use crate::files::problem::refuse;
use crate::files::{FileError, Layout, Output, Problem, Tensors, zeroed};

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

    /// Its values, if it came.
    pub fn hold(&mut self, layout: &Layout) -> Result<Option<Arc<Tensors>>, Problem> {
        if let Self::Spooled(file) = self {
            let mut data = zeroed(layout.bytes())?;
            file.rewind().and_then(|()| file.read_exact(&mut data)).map_err(spool_failed)?;
            *self = Self::Held(Arc::new(Tensors::new(layout.clone(), data)?));
        }
        match self {
            Self::Held(tensors) => Ok(Some(tensors.clone())),
            Self::Failed(problem) => Err(problem.clone()),
            _ => Ok(None),
        }
    }

    /// Its values, in a round that needs them.
    pub fn base(&mut self, layout: &Layout) -> Result<Arc<Tensors>, Problem> {
        let Some(model) = self.hold(layout)? else {
            refuse!("the round averages differences from a model, and none came; ask the operator");
        };
        model
            .check_finite()
            .map_err(|problem| Problem(format!("in the round's model, {problem}")))?;
        Ok(model)
    }

    /// Writes it, or returns false if none came.
    pub fn write(&mut self, layout: &Layout, output: &Output) -> Result<bool, FileError> {
        match self {
            Self::Absent => return Ok(false),
            Self::Spooled(file) => output.write_from(layout, BufReader::new(file))?,
            Self::Held(tensors) => output.write(tensors)?,
            Self::Failed(problem) => return Err(problem.clone().in_file(output.path())),
        }
        Ok(true)
    }
}
