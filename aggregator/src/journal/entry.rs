//! What stands around the fields of a stored entry, in a round's journal and in a trustee's.
//!
//! ```text
//! entry | version | index | kind | fields … | check |
//!            1        4       1                 8
//! ```

use ringsum_client::internals::keys::{hash, truncate};
use ringsum_client::internals::wire::{Malformed, Reader};

/// An entry whose kind is the first byte of `fields`. They may be secret, so it makes no other copy.
pub(crate) fn seal(version: u8, index: u32, fields: &[&[u8]]) -> Vec<u8> {
    let mut entry = [&[&[version][..], &index.to_le_bytes()], fields, &[&[0; 8]]].concat().concat();
    let body = entry.len() - 8;
    let check = truncate::<8>(&hash("journal", &[&entry[..body]]));
    entry[body..].copy_from_slice(&check);
    entry
}

/// Checks an entry and its place, and returns its version, kind and fields.
pub(crate) fn open(
    newest: u8,
    index: u32,
    entry: &[u8],
) -> Result<(u8, u8, Reader<'_>), Malformed> {
    let (body, check) = entry.split_last_chunk::<8>().ok_or(Malformed::Truncated)?;
    let mut r = Reader(body);
    if *check != truncate(&hash("journal", &[body])) {
        return Err(Malformed::Field);
    }
    match (r.u8()?, r.u32()?) {
        (version, _) if !(1..=newest).contains(&version) => Err(Malformed::Version(version)),
        (version, at) if at == index => Ok((version, r.u8()?, r)),
        _ => Err(Malformed::Field),
    }
}
