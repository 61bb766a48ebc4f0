//! The host crates' errors as Python's exceptions, with their messages unchanged.

use std::fmt::Display;

use pyo3::exceptions::{PyConnectionError, PyLookupError, PyOSError, PyRuntimeError, PyValueError};
use pyo3::{PyErr, create_exception};
use ringsum_operator::{Error, RemoteError};
use ringsum_server::AccessError;

create_exception!(ringsum, RoundError, PyRuntimeError, "A round has no result.");

/// The caller's arguments are at fault.
pub fn invalid(cause: impl Display) -> PyErr {
    PyValueError::new_err(format!("{cause:#}"))
}

/// A round has no result.
pub fn no_result(cause: impl Display) -> PyErr {
    RoundError::new_err(format!("{cause:#}"))
}

pub fn of_server(error: Error) -> PyErr {
    match error {
        Error::Invalid(why) | Error::TooLarge(why) => invalid(why),
        Error::NotFound(why) => PyLookupError::new_err(why),
        Error::Conflict(why) => PyRuntimeError::new_err(why),
        stored => PyOSError::new_err(stored.to_string()),
    }
}

pub fn of_remote(error: RemoteError) -> PyErr {
    match error {
        RemoteError::Refused(why) => invalid(why),
        other => PyConnectionError::new_err(other.to_string()),
    }
}

pub fn of_access(error: AccessError) -> PyErr {
    match error {
        AccessError::Local(error) => of_server(error),
        AccessError::Remote(error) => of_remote(error),
        AccessError::InDoubt(_) => PyConnectionError::new_err(error.to_string()),
    }
}

/// Sorts an error by its causes, or else leaves it to `otherwise`.
pub fn of_any(error: anyhow::Error, otherwise: fn(String) -> PyErr) -> PyErr {
    let message = format!("{error:#}");
    for cause in error.chain() {
        if let Some(cause) = cause.downcast_ref::<std::io::Error>() {
            return std::io::Error::new(cause.kind(), message).into();
        } else if matches!(cause.downcast_ref(), Some(ringsum_host_client::Error::Server { .. }))
            || matches!(cause.downcast_ref(), Some(RemoteError::Unreachable { .. }))
        {
            return PyConnectionError::new_err(message);
        }
    }
    otherwise(message)
}
