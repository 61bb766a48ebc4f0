//! Warnings that arise on this side of the border.

use pyo3::prelude::*;

/// Issues a `RingsumWarning` from the line that called the package.
pub fn warn(py: Python<'_>, message: &str) -> PyResult<()> {
    py.import("ringsum._reports")?.call_method1("warn", ([message],))?;
    Ok(())
}
