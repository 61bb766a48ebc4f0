//! The frames and messages of a trustee round, edited.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringsum_fuzz::trustees::round(input));
