//! All that a client parses from the aggregator.
#![no_main]

use ringsum_client::Announcement;
use ringsum_client::internals::clause::Entry;
use ringsum_client::internals::wire::{Reader, Reply};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _parsed = (Reply::parse(input), Announcement::parse(input));
    // An edited clause fails its digest before it is parsed, so clauses get the input itself.
    if let Ok(entry @ Entry::Compression(_)) = Entry::parse(&mut Reader(input), u32::MAX) {
        assert!(input.starts_with(entry.emit(&mut [0; _]).expect("it fits")));
    }
    ringsum_fuzz::run(ringsum_fuzz::Side::Client, input);
});
