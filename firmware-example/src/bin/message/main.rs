//! The same device by message. It seals its upload into flash, so it may lose power before it sends it.
//! Its serial line stands in for a radio, and `ringsum bridge` for the phone at the other end.
#![no_std]
#![no_main]

mod outbox;
mod phone;

use defmt::{expect, info, warn};
use ringsum_board::{self as board, Board, Flash};
use ringsum_client::message::{self, Event, Messenger, Wants};
use ringsum_client::rand_core::Rng;
use ringsum_client::tensors::{Metric, Tensor, Tensors};
use ringsum_client::trustee::{Client, Credential, workspace_words};
use ringsum_client::{Settings, driver, link};
use ringsum_digits::{ACCURACY, Learner, Weights};
use ringsum_firmware::{App, report, samples};

use outbox::Outbox;
use phone::Phone;

/// The pause after a failure. A radio would lengthen it each time.
const RETRY_MS: u32 = 2000;

type Device<'a> = Messenger<'a, &'a mut [u32], App<'a>>;

#[cortex_m_rt::entry]
fn main() -> ! {
    // `entry` hands each of these over as a `&'static mut`.
    static mut WORKSPACE: [u32; workspace_words(board::MAX_DEGREE, board::MAX_LIMBS)] = [0; _];
    static mut BUFFER: [u8; message::buffer_len(board::FRAME)] = [0; _];
    static mut WEIGHTS: Weights = Weights::ZERO;
    static mut COPY: [u8; board::MODEL_COPY] = [0; _];
    static mut METRICS: [Metric; 1] = [Metric::new(ACCURACY)];
    static mut LINE: phone::Buffers = phone::Buffers::EMPTY;

    let Board { serial, delay, mut led, flash, mut entropy, .. } = Board::take();
    let mut phone = Phone::new(serial, delay, LINE);
    let mut outbox = Outbox::new(flash);
    let mut tensors = [WEIGHTS.tensor()];
    let mut device = start(WORKSPACE, BUFFER, &mut tensors, COPY, METRICS);
    if let Some(upload) = outbox.stored() {
        info!("found the upload of round {} in flash", upload.round);
        device.await_receipt(upload.round);
    }

    loop {
        let mut carried = Ok(());
        match device.advance(&mut entropy) {
            Ok(Event::Upload { offset, bytes }) => outbox.write(offset, bytes),
            Ok(Event::Sealed { round }) => {
                match outbox.commit(round) {
                    Some(upload) => info!("sealed {} bytes for round {}", upload.len, round),
                    None => warn!("cannot store the upload of round {}", round),
                }
                // The secrets are wiped here. A device may now switch off until it has a link.
                device.await_receipt(round);
            }
            Ok(Event::Request(request)) => {
                carried = post(&mut phone, entropy.next_u32(), &mut outbox, request);
            }
            Ok(Event::Read) => match phone.read(|answer| device.feed(answer)) {
                Ok(0) => carried = Err(link::Error::NoAggregator),
                read => carried = read.map(drop),
            },
            Ok(Event::Uploaded { round }) => {
                outbox.clear();
                report(Ok(driver::Event::Uploaded { round }), device.app(), &mut led);
            }
            Ok(Event::Done { round, outcome }) => {
                outbox.clear();
                report(Ok(driver::Event::Done { round, outcome }), device.app(), &mut led);
            }
            Ok(Event::Sleep { ms }) => phone.sleep(ms),
            Ok(_) => {}
            Err(error) => {
                warn!("{}; trying again", error);
                phone.sleep(RETRY_MS);
            }
        }
        if let Err(error) = carried {
            warn!("{}; trying again", error);
            device.restart();
            phone.sleep(RETRY_MS);
        }
    }
}

/// Begins an exchange: the stored upload, if there is a sound one, and then the request.
#[inline(never)]
fn post(
    phone: &mut Phone,
    session: u32,
    outbox: &mut Outbox<Flash>,
    request: &[u8],
) -> Result<(), link::Error> {
    phone.call(session);
    if let Some(upload) = outbox.stored() {
        outbox.send(upload, |piece| phone.write(piece))?;
    }
    phone.write(request)
}

// Were this inlined, the copies made on the way would stay in `main`'s frame for good.
#[inline(never)]
fn start<'a>(
    workspace: &'a mut [u32],
    buffer: &'a mut [u8],
    tensors: &'a mut [Tensor<'a>],
    copy: &'a mut [u8],
    metrics: &'a mut [Metric],
) -> Device<'a> {
    let credential = Credential::parse(&board::credential()[..Credential::LEN]);
    let credential = expect!(credential, "provision a credential");
    let app = Tensors::new(tensors, Learner::new(samples())).with_copy(copy).with_metrics(metrics);
    let client = Client::new(credential, workspace, app, Settings::default());
    Messenger::new(client, Wants::default(), buffer)
}
