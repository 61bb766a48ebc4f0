//! A relayed round in which the fuzzer edits one client's parcels, in both directions.
#![no_main]

use ringsum_aggregator::{Options, Plan, Spec};
use ringsum_client::{Announcement, Application, Client, MemoryFlash, Settings, workspace_words};
use ringsum_relay::{Playback, Relay};

struct Ones;

impl Application for Ones {
    fn accept(&mut self, _: &Announcement) -> bool {
        true
    }

    fn values(&self, _: usize, out: &mut [i32]) {
        out.fill(1);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // An edit names one of client 0's parcels, counted from 1, and a byte to change or cut off.
    let (edits, mut count): (&[[u8; 4]], u8) = (input.as_chunks().0, 0);
    let mut options = Options::new(4, 40);
    options.bits = Some(12);
    let plan = Plan::new(&options);
    let mut relay = Relay::open(Spec::new(1, plan.unwrap(), [0; 32]), (0..4).collect()).unwrap();
    let mut clients = [(); 4].map(|()| {
        let workspace = vec![0; workspace_words(1024, 1)];
        Client::new(MemoryFlash::new(2), workspace, Ones, Settings::default()).unwrap()
    });
    while !relay.round().phase().is_over() {
        for id in relay.pending() {
            let mut edit = |mut parcel: Vec<u8>| {
                count += u8::from(id == 0);
                for [_, low, high, byte] in edits.iter().filter(|e| id == 0 && e[0] % 12 == count) {
                    match parcel.get_mut(usize::from(u16::from_le_bytes([*low, high % 4]))) {
                        Some(old) if *high < 128 => *old ^= byte,
                        _ => parcel.truncate(parcel.len().saturating_sub((*low).into())),
                    }
                }
                parcel
            };
            let Ok(mut playback) = Playback::new(edit(relay.parcel(id).unwrap())) else { continue };
            let _played = playback.play(&mut clients[id as usize]);
            let _taken = relay.take(id, &edit(playback.finish().parcel));
        }
        relay.advance(1).unwrap();
    }
});
