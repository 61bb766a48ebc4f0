//! Clauses, a trustee's state and a trustee round's journal, edited under right checksums.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringsum_fuzz::trustees::formats(input));
