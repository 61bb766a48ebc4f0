//! What the example's programs share: their samples, and what they say of a round.
#![no_std]

use defmt::{expect, info, warn};
use embedded_hal::digital::OutputPin;
use ringsum_board::{self as board, Led};
use ringsum_client::Outcome;
use ringsum_client::driver::{Error, Event};
use ringsum_client::tensors::Tensors;
use ringsum_digits::{Learner, Samples};

/// The application: the classifier's weights, and what trains them.
pub type App<'a> = Tensors<'a, Learner<'static>>;

/// The samples that the device was provisioned with.
pub fn samples() -> Samples<'static> {
    let samples = expect!(Samples::parse(board::samples()), "provision samples");
    info!("powered up with {} samples", samples.iter().len());
    samples
}

/// Logs what a driver had to tell. The LED is lit while the last news was good.
#[inline(never)]
pub fn report(news: Result<Event, Error>, app: &App, led: &mut Led) {
    let good = match (news, app.mean(), app.refusal()) {
        (Ok(Event::Uploaded { round }), ..) => {
            info!("uploaded in round {}", round);
            true
        }
        (Ok(Event::Done { round, outcome: Outcome::Delivered }), Some(mean), _) => {
            let (correct, total) = app.trainer().score(mean);
            info!("round {}: the fleet's model reads {} of my {}", round, correct, total);
            true
        }
        (Ok(Event::Done { round, outcome }), _, refusal) => {
            match refusal {
                Some(refusal) => warn!("round {}: {}, for {}", round, outcome, refusal),
                None => warn!("round {}: {}", round, outcome),
            }
            false
        }
        (Ok(_), ..) => return,
        (Err(error), ..) => {
            warn!("{}; trying again", error);
            false
        }
    };
    let Ok(()) = led.set_state(good.into());
}
