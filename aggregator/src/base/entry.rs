//! What stands around the fields of a stored entry, in a round's journal and in a trustee's.
//!
//! ```text
//! entry | version | index | kind | fields … | check |
//!            1        4       1                 8
//! ```

use ringsum_client::internals::keys::{hash, truncate};
use ringsum_client::internals::wire::{Malformed, Reader};

/// An entry that has been checked.
pub(crate) struct Entry<'a> {
    pub version: u8,
    pub kind: u8,
    pub fields: Reader<'a>,
}

/// An entry whose kind is the first byte of `fields`. They may be secret, so it makes no other copy.
pub(crate) fn seal(version: u8, index: u32, fields: &[&[u8]]) -> Vec<u8> {
    let fields_len: usize = fields.iter().map(|field| field.len()).sum();
    let mut entry = Vec::with_capacity(1 + 4 + fields_len + 8);
    entry.push(version);
    entry.extend(index.to_le_bytes());
    for field in fields {
        entry.extend_from_slice(field);
    }
    let check = truncate::<8>(&hash("journal", &[&entry]));
    entry.extend(check);
    entry
}

/// Checks an entry, its place, and that its version is at most `newest`.
pub(crate) fn open(newest: u8, index: u32, entry: &[u8]) -> Result<Entry<'_>, Malformed> {
    let (body, check) = entry.split_last_chunk::<8>().ok_or(Malformed::Truncated)?;
    if *check != truncate(&hash("journal", &[body])) {
        return Err(Malformed::Field);
    }
    let mut r = Reader(body);
    let version = r.u8()?;
    let found_at = r.u32()?;
    if !(1..=newest).contains(&version) {
        return Err(Malformed::Version(version));
    }
    if found_at != index {
        return Err(Malformed::Field);
    }
    Ok(Entry { version, kind: r.u8()?, fields: r })
}
