//! What can be wrong with a file, in words that are safe to print.

use std::io;
use std::path::Path;

/// What is wrong with a file's contents: the place, the cause and the way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Problem(pub String);

impl Problem {
    /// Adds the name of the file.
    pub fn in_file(self, file: impl AsRef<Path>) -> FileError {
        let name = file.as_ref().to_string_lossy();
        let file = if name.contains(char::is_control) { format!("{name:?}") } else { name.into() };
        FileError { file, problem: self }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self(match error.kind() {
            io::ErrorKind::UnexpectedEof => format!("it ends too early; {CUT}"),
            io::ErrorKind::NotFound => "there is no such file; check the path".into(),
            io::ErrorKind::OutOfMemory => format!("there is not enough memory for it; {MAKE_ROOM}"),
            _ => printable(error),
        })
    }
}

/// A [`Problem`] with a named file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}: {problem}")]
pub struct FileError {
    file: String,
    problem: Problem,
}

pub(super) const CUT: &str = "the file was cut short, so copy or save it again";
const MAKE_ROOM: &str = "free some, or split the model over several rounds";

/// Returns a formatted [`Problem`].
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::files::Problem(format!($($message)*))) };
}
pub(crate) use refuse;

/// Text from a file as a message shows it: quoted, escaped and short.
pub(crate) fn quote(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Another library's message, which may repeat text from a file, with control characters escaped.
pub(crate) fn printable(message: impl ToString) -> String {
    let mut shown = String::new();
    for c in message.to_string().chars() {
        if c.is_control() { shown.extend(c.escape_debug()) } else { shown.push(c) }
    }
    shown
}

/// Room for values. Memory that is short is an error here, where `vec!` would end the process.
pub fn zeroed(bytes: usize) -> Result<Vec<u8>, Problem> {
    bytemuck::try_zeroed_vec(bytes).map_err(|()| {
        Problem(format!("there is not enough memory for its {bytes} bytes of values; {MAKE_ROOM}"))
    })
}
