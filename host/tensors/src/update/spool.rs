//! Room for a model or a result of any size.

use std::io;

use tempfile::SpooledTempFile;

use crate::files::Problem;

/// Holds small models and results in memory, and larger ones in an unnamed temporary file.
pub(super) fn spool() -> SpooledTempFile {
    SpooledTempFile::new(4 << 20)
}

pub(super) fn spool_failed(error: io::Error) -> Problem {
    Problem(format!("cannot use a temporary file ({error}); make room, or set TMPDIR"))
}
