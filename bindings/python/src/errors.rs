//! The host crates' errors as Python's exceptions, with keywords for the flags that they name.

use std::fmt::Display;

use pyo3::exceptions::{
    PyConnectionError, PyLookupError, PyOSError, PyRuntimeError, PyTimeoutError, PyValueError,
};
use pyo3::{PyErr, create_exception, pyfunction};
use ringsum_operator::{Error, RemoteError, spelling};
use ringsum_server::AccessError;

create_exception!(ringsum, RoundError, PyRuntimeError, "A round has no result.");

/// A message of the host crates', as Python's users should read it.
#[pyfunction]
pub fn with_keywords(message: &str) -> String {
    spelling::with_keywords(message)
}

fn message(cause: impl Display) -> String {
    with_keywords(&format!("{cause:#}"))
}

/// The caller's arguments are at fault.
pub fn invalid(cause: impl Display) -> PyErr {
    PyValueError::new_err(message(cause))
}

/// A round has no result.
pub fn no_result(cause: impl Display) -> PyErr {
    RoundError::new_err(message(cause))
}

pub fn of_server(error: Error) -> PyErr {
    match error {
        Error::Invalid(why) | Error::TooLarge(why) => invalid(why),
        Error::NotFound(why) => PyLookupError::new_err(message(why)),
        Error::Conflict(why) => PyRuntimeError::new_err(message(why)),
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
    let message = message(&error);
    for cause in error.chain() {
        if let Some(cause) = cause.downcast_ref::<std::io::Error>() {
            return std::io::Error::new(cause.kind(), message).into();
        } else if matches!(cause.downcast_ref(), Some(ringsum_host_client::Error::Server { .. }))
            || matches!(cause.downcast_ref(), Some(RemoteError::Unreachable { .. }))
        {
            return PyConnectionError::new_err(message);
        }
        match cause.downcast_ref() {
            Some(ringsum_host_client::Error::NoRound { .. }) => {
                return PyTimeoutError::new_err(message);
            }
            Some(ringsum_host_client::Error::Unsaved(_)) => return PyOSError::new_err(message),
            _ => {}
        }
    }
    otherwise(message)
}
