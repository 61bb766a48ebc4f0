//! Any bytes as a device's TCP stream, as the layout that it scans, and as a trustee's journal file.
#![no_main]
#![allow(
    dead_code,
    unexpected_cfgs,
    reason = "these private modules are taken out of their crates"
)]

extern crate self as ringsum_service;

#[path = "../../host/service/src/disk.rs"]
mod disk;
#[path = "../../host/trustee/src/journal.rs"]
mod journal;
#[path = "../../client-core/src/transport/stream.rs"]
mod stream;
#[path = "../../client-core/src/tensors/wire_type.rs"]
mod wire_type;

use wire_type::{Scanner, WireType};

/// However the stream is cut into reads, the answer is what its length says, or there is an error.
fn answer(bytes: &[u8], most: usize) {
    let (mut stream, mut buffer, mut rest) = (stream::Stream::default(), [0; 64], bytes);
    stream.sent();
    let found = loop {
        let room = stream.room(&mut buffer);
        let read = rest.split_off(..most.min(room.len()).min(rest.len())).unwrap();
        room[..read.len()].copy_from_slice(read);
        match stream.received(Ok(read.len()), &buffer) {
            Ok(None) => {}
            ended => break ended.ok().flatten(),
        }
    };
    let sent = bytes.split_first_chunk().and_then(|(len, rest)| {
        rest.get(..u16::from_be_bytes(*len).into()).filter(|answer| answer.len() <= 62)
    });
    assert_eq!(found.map(|answer| &buffer[answer]), sent);
}

/// Whatever came before a tensor, its type is found.
fn layout(bytes: &[u8], value: u64) {
    let mut scanner = Scanner::default();
    let tensor = br#""},{"name":"w","dtype":"bf16""#;
    let types: Vec<_> = bytes.iter().chain(tensor).filter_map(|&byte| scanner.feed(byte)).collect();
    assert!(types.last() == Some(&WireType::Bf16));
    types.iter().for_each(|found| _ = found.read(value));
}

/// Under a right head, the entries are parts of the file up to its end.
fn journal(end: u8, body: &[u8]) {
    let mut head = [&b"RSTJ\x01\0\0\0"[..], &[end], &[0; 23]].concat();
    head.extend(crc32fast::hash(&head).to_le_bytes());
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, [&head, body].concat()).unwrap();
    let contents = journal::Contents::read(file.path());
    assert_eq!(contents.is_ok(), (36..=36 + body.len()).contains(&end.into()));
    let read: usize = contents.iter().flat_map(|c| c.entries()).map(<[u8]>::len).sum();
    assert!(read <= usize::from(end).saturating_sub(36));
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[mode, number], bytes)) = input.split_first_chunk() else { return };
    match mode % 3 {
        0 => answer(bytes, usize::from(number) + 1),
        1 => layout(bytes, u64::from_le_bytes([number; 8])),
        _ => journal(number, bytes),
    }
});
