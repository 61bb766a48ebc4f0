//! What the writers of binary formats share.

use std::io::{self, Read, Write};

/// Copies `bytes` bytes, and fails if there are fewer.
pub(super) fn copy_exactly(
    from: &mut impl Read,
    bytes: usize,
    to: &mut impl Write,
) -> io::Result<()> {
    if io::copy(&mut from.take(bytes as u64), to)? < bytes as u64 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}
