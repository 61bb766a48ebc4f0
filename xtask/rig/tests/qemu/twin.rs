//! Given the same seeds and the same replies, a host sends the very bytes that the device sent.

use std::collections::VecDeque;
use std::convert::Infallible;

use anyhow::Result;
use rig::device::Exchange;
use rig::pattern::{Pattern, Predictable};
use rig::probing::Bench;
use ringsum::options::Preset::{Paper1, Paper2, Paper3, Paper4};
use ringsum::options::RoundOptions;
use ringsum_aggregator::Phase;
use ringsum_client::driver::{Driver, Event, HOLD_MS, buffer_len};
use ringsum_client::{Client, MemoryFlash, Outcome, Settings};

/// A port that expects the transcript's requests, and gives its answers.
struct Replay {
    transcript: std::vec::IntoIter<Exchange>,
    answer: VecDeque<u8>,
}

impl embedded_io::ErrorType for Replay {
    type Error = Infallible;
}

impl embedded_io::Write for Replay {
    fn write(&mut self, request: &[u8]) -> Result<usize, Infallible> {
        let (expected, answer) = self.transcript.next().expect("the host sent more");
        assert_eq!(request, expected, "the host sent other bytes");
        self.answer = answer.into();
        Ok(request.len())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

impl embedded_io::ReadReady for Replay {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        Ok(!self.answer.is_empty())
    }
}

impl embedded_io::Read for Replay {
    fn read(&mut self, out: &mut [u8]) -> Result<usize, Infallible> {
        Ok(std::io::Read::read(&mut self.answer, out).unwrap())
    }
}

struct NoDelay;

impl embedded_hal::delay::DelayNs for NoDelay {
    fn delay_ns(&mut self, _: u32) {}
}

#[test]
fn device_and_host_send_the_same_bytes_under_all_four_presets() -> Result<()> {
    const CLIENTS: usize = 5;
    let bench = Bench::start(CLIENTS as u8)?;
    // Under CKKS each client leaves noise of at most 21 in a sum.
    let noise = 21 * CLIENTS as i128;
    // Each update reaches into a second block.
    let rounds =
        [(Paper1, 2100, 0), (Paper2, 2100, noise), (Paper3, 4100, 0), (Paper4, 4100, noise)];
    for (preset, values, noise) in rounds {
        let options = RoundOptions { preset: Some(preset), ..RoundOptions::default() };
        let probed = bench.round(Bench::request(CLIENTS, values, options)?, Some(Phase::Upload))?;
        assert!(probed.error <= noise, "{preset:?} is off by {}", probed.error);
    }

    let mut settings = Settings::default();
    settings.hold_ms = HOLD_MS;
    let workspace = ringsum::client::workspace();
    let mut twin = Client::new(MemoryFlash::new(2), workspace, Pattern::new(0), settings)?;
    let port = Replay { transcript: bench.device.transcript().into_iter(), answer: [].into() };
    let (credential, mut buffer) = (bench.members[0].credential()?, [0; buffer_len(1024)]);
    let mut driver = Driver::new(port, NoDelay, Predictable::default(), credential, &mut buffer);
    for round in 1..=4 {
        let mut event = Event::Busy;
        while matches!(event, Event::Busy | Event::Sleep { .. }) {
            event = driver.advance(&mut twin)?;
        }
        assert_eq!(event, Event::Done { round, outcome: Outcome::Delivered });
    }
    Ok(())
}
