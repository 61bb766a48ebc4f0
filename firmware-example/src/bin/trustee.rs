//! The same device in a fleet with trustees. It needs no flash, and owes nothing once its upload is
//! acknowledged: a device on a battery would power down there. This one stays for the result.
#![no_std]
#![no_main]

use defmt::expect;
use ringsum_board::{self as board, Board};
use ringsum_client::driver::{self, Driver, Event, Identity};
use ringsum_client::tensors::{Metric, Tensor, Tensors};
use ringsum_client::trustee::{Client, Credential, workspace_words};
use ringsum_client::{Participant, Settings};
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

    let Board { serial, delay, mut led, entropy, .. } = Board::take();
    let mut driver = Driver::with_identity(serial, delay, entropy, identity(), BUFFER);
    let mut tensors = [WEIGHTS.tensor()];
    let mut client = start(WORKSPACE, &mut tensors, COPY, METRICS);

    loop {
        match driver.advance(&mut client) {
            Ok(Event::Sleep { ms }) => driver.sleep(ms),
            news => report(news, client.app(), &mut led),
        }
    }
}

fn credential() -> Credential {
    expect!(Credential::parse(&board::credential()[..Credential::LEN]), "provision a credential")
}

// Were these inlined, the copies made on the way would stay in `main`'s frame for good.

#[inline(never)]
fn identity() -> Identity {
    Identity::from(&credential())
}

#[inline(never)]
fn start<'a>(
    workspace: &'a mut [u32],
    tensors: &'a mut [Tensor<'a>],
    copy: &'a mut [u8],
    metrics: &'a mut [Metric],
) -> Client<&'a mut [u32], App<'a>> {
    let app = Tensors::new(tensors, Learner::new(samples())).with_copy(copy).with_metrics(metrics);
    Client::new(credential(), workspace, app, Settings::default())
}
