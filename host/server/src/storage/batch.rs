//! Journal entries that were committed together, as one row: each after its length.

pub fn pack(entries: &[Vec<u8>]) -> Vec<u8> {
    let mut row = Vec::with_capacity(entries.iter().map(|entry| 4 + entry.len()).sum());
    for entry in entries {
        row.extend((entry.len() as u32).to_le_bytes());
        row.extend(entry);
    }
    row
}

pub fn unpack(mut row: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut entries = Vec::new();
    while !row.is_empty() {
        let (len, rest) = row.split_first_chunk()?;
        let (entry, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        entries.push(entry.to_vec());
        row = rest;
    }
    Some(entries)
}
