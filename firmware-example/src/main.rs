//! A device that learns to read handwritten digits with its fleet, and shows its own to nobody.
//!
//! It connects, fetches the round's model, trains it on the samples in its flash, takes part in the
//! private average, and sleeps until the aggregator wants it again.
#![no_std]
#![no_main]

use defmt::{expect, unwrap};
use ringsum_board::{self as board, Board, Flash};
use ringsum_client::credential::Credential;
use ringsum_client::driver::{self, Driver, Event};
use ringsum_client::tensors::{Metric, Tensor, Tensors};
use ringsum_client::{Client, Settings, workspace_words};
use ringsum_digits::{ACCURACY, Learner, Weights};
use ringsum_firmware::{App, report, samples};

#[cortex_m_rt::entry]
fn main() -> ! {
    // `entry` hands each of these over as a `&'static mut`.
    static mut WORKSPACE: [u32; workspace_words(board::MAX_DEGREE, board::MAX_LIMBS)] = [0; _];
    static mut BUFFER: [u8; driver::buffer_len(board::FRAME)] = [0; _];
    static mut WEIGHTS: Weights = Weights::ZERO;
    static mut COPY: [u8; board::MODEL_COPY] = [0; _];
    static mut METRICS: [Metric; 1] = [Metric::new(ACCURACY)];

    let Board { serial, delay, mut led, flash, entropy, .. } = Board::take();
    let credential = Credential::parse(&board::credential()[..Credential::LEN]);
    let credential = expect!(credential, "provision a credential");
    let mut driver = Driver::new(serial, delay, entropy, credential, BUFFER);
    let mut tensors = [WEIGHTS.tensor()];
    let mut client = start(flash, WORKSPACE, &mut tensors, COPY, METRICS);

    // Each pass is short, so this is the place to feed a watchdog.
    loop {
        match driver.advance(&mut client) {
            Ok(Event::Sleep { ms }) => driver.sleep(ms),
            news => report(news, client.app(), &mut led),
        }
    }
}

/// Resumes whatever round the flash holds. Were this inlined, the copies made in building the client
/// would stay in `main`'s frame for good.
#[inline(never)]
fn start<'a>(
    flash: Flash,
    workspace: &'a mut [u32],
    tensors: &'a mut [Tensor<'a>],
    copy: &'a mut [u8],
    metrics: &'a mut [Metric],
) -> Client<Flash, &'a mut [u32], App<'a>> {
    let app = Tensors::new(tensors, Learner::new(samples())).with_copy(copy).with_metrics(metrics);
    unwrap!(Client::new(flash, workspace, app, Settings::default()))
}
