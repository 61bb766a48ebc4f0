//! Exchanges between a device's carrier and a bridge, with the fuzzer editing the packets both ways. Its
//! input also goes as it is to the parser.
#![no_main]

#[path = "../../host/mqtt/src/exchanges.rs"]
mod exchanges;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use exchanges::{Exchanges, Limits, Reaction};
use ringsum_client::message::REQUEST_LEN;
use ringsum_client::mqtt::packet::Packet;
use ringsum_client::mqtt::{Action, Carrier, MAX_PACKET, MIN_PACKET, Settings};
use ringsum_fuzz::{edit, script};

const LIMITS: Limits =
    Limits { exchanges: 3, message_bytes: 1500, memory_bytes: 4000, idle: Duration::from_secs(60) };

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(packet) = Packet::parse(input) {
        let mut again = [0; MAX_PACKET];
        let len = packet.emit(&mut again);
        assert_eq!(again[..len], *input);
    }

    let (mode, mut script) = script(input);
    let upload = vec![7; 100 * usize::from(mode >> 4)];
    let (mut settings, mut buffer) = (Settings::default(), [0; MIN_PACKET]);
    settings.window = mode & 15;
    let mut carrier = Carrier::new(&mut buffer, settings, 0);
    let (mut bridge, mut now) = (Exchanges::new(LIMITS, 0), Instant::now());
    let mut down = VecDeque::new();
    // How much of the upload is written, and `None` once the request is.
    let mut written = Some(0);
    for _ in 0..500 {
        match (carrier.poll(), written) {
            (Ok(Action::Publish(payload)), _) => {
                let mut payload = payload.to_vec();
                edit(&mut payload, &mut script);
                down.extend(match bridge.receive("device", &payload, now) {
                    Reaction::Publish(payloads) => payloads,
                    Reaction::Post(key, body) => bridge.posted(key, Ok(body), now),
                });
            }
            (Ok(Action::Receive { ms }), _) => match down.pop_front() {
                Some(mut payload) => {
                    edit(&mut payload, &mut script);
                    carrier.receive(&payload);
                }
                None => {
                    now += Duration::from_millis(ms.into());
                    bridge.expire(now);
                    carrier.time_out();
                }
            },
            (Ok(Action::Rewind), _) => written = Some(carrier.write(0, &upload)),
            (Ok(Action::Ready), Some(offset)) if offset < upload.len() => {
                written = Some(offset + carrier.write(offset, &upload[offset..]));
            }
            (Ok(Action::Ready), Some(_)) => {
                carrier.request(&[1; REQUEST_LEN]);
                written = None;
            }
            (Ok(Action::Ready), None) => match carrier.answer() {
                [] => written = Some(0),
                _ => carrier.consume(100),
            },
            (Err(_), _) => written = Some(0),
        }
        assert!(bridge.count() <= LIMITS.exchanges && bridge.bytes() <= LIMITS.memory_bytes);
    }
});
