//! One round of a client, over a transport that the caller supplies.

use embedded_storage::nor_flash::NorFlash;
use rand_core::CryptoRng;
use ringsum_client::{
    Announcement, Application, Client, Error, FlashRegion, Outcome, Settings, Shape, Step,
};

/// Four floats to contribute, which the fleet's mean then replaces.
struct Model {
    weights: [f32; 4],
    plaintext: [i32; 4],
}

impl Application for Model {
    fn accept(&mut self, round: &Announcement) -> bool {
        let shape = Shape { name: "", integer: false, dims: &[4] };
        *round.shapes() == Shape::digest([shape])
            && round.values() == 4
            && !round.encoding().is_wide()
    }

    fn prepare(&mut self, round: &Announcement) -> bool {
        let quantise = round.encoding().quantiser();
        self.plaintext = self.weights.map(|weight| quantise(weight.into()));
        true
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        out.copy_from_slice(&self.plaintext[start..][..out.len()]);
    }

    fn sums(&mut self, round: &Announcement, total_weight: u64, start: usize, sums: &[i128]) {
        let scale = round.encoding().step() / total_weight as f64;
        for (weight, &sum) in self.weights[start..].iter_mut().zip(sums) {
            *weight = (sum as f64 * scale) as f32;
        }
    }
}

/// Takes part in the round that is open, if one is. `exchange` carries a request to the aggregator,
/// and returns the length of its reply.
fn take_part(
    flash: FlashRegion<impl NorFlash>,
    rng: &mut impl CryptoRng,
    mut exchange: impl FnMut(&[u8], &mut [u8]) -> usize,
    mut sleep: impl FnMut() -> bool,
) -> Result<Option<Outcome>, Error> {
    let mut workspace = [0; ringsum_client::workspace_words(1024, 1)];
    let model = Model { weights: [0.5, -1.25, 3.0, 0.0], plaintext: [0; 4] };
    let mut client = Client::new(flash, &mut workspace, model, Settings::default())?;
    let (mut request, mut reply, mut replied) = ([0; 256], [0; 256], None);
    loop {
        replied = match client.step(replied.map(|len| &reply[..len]), &mut request, rng)? {
            Step::Send(len) => Some(exchange(&request[..len], &mut reply)),
            Step::Wait if sleep() => None,
            Step::Wait => return Ok(None),
            Step::Done { outcome, .. } => return Ok(Some(outcome)),
        };
    }
}

fn main() -> Result<(), Error> {
    // An aggregator with no round open answers every poll with these bytes.
    let idle = |_request: &[u8], reply: &mut [u8]| {
        reply[..10].copy_from_slice(&[1, 129, 0, 0, 0, 0, 0, 0, 0, 0]);
        10
    };
    // The client erases all the flash that it gets, so it gets only the chip's last three pages.
    let flash = FlashRegion::new(ringsum_client::MemoryFlash::new(64), 0x3d000..0x40000)?;
    assert_eq!(take_part(flash, &mut rand::rng(), idle, || false)?, None);
    Ok(())
}
