//! Any bytes as a list of members. What is accepted must read back the same once it is written out.
#![no_main]

// The one file, since its crate would bring in a whole server's dependencies.
#[allow(dead_code)]
#[path = "../../host/service/src/members.rs"]
mod members;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // A key is too long to be guessed, so each `@` stands for most of one.
    let list = input.split(|&byte| byte == b'@').collect::<Vec<_>>().join(&[b'a'; 63][..]);
    if let Ok(entries) = members::parse(&list) {
        let again: String = entries.iter().map(|entry| format!("{entry}\n")).collect();
        assert_eq!(members::parse(again.as_bytes()), Ok(entries));
    }
});
