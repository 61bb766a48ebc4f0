//! A true round in which the fuzzer edits one device's frames. Random bytes alone would never get past
//! the announcement; edits to true frames reach the parser of every document.

pub mod trustees;

use ringsum_aggregator::{Finish, Phase, Plan, Policy, Scheme, Standing};
use ringsum_client::workspace_words;
use ringsum_tests::{Fleet, Turn, options};

/// The side whose parsers get the edited frames.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    /// Replies are edited.
    Client,
    /// Requests are edited.
    Aggregator,
}

/// A small fleet in the mode that the bits of `mode` choose.
pub fn fleet(mode: u8) -> Fleet {
    let bit = |index: u8| mode >> index & 1 == 1;
    let options = options(4, 40, |o| {
        o.policy = if bit(0) { Policy::Strict } else { Policy::Resilient };
        o.finish = if bit(1) { Finish::Key } else { Finish::Share };
        o.scheme = bit(2).then_some(Scheme::Ckks);
        (o.bits, o.hidden_output) = (Some(12), bit(3));
    });
    let mut fleet = Fleet::with(1, &options, |spec| {
        if bit(2) && bit(5) {
            spec.plan = Plan::compressed(&options, Some(0.01), &[]).expect("a plan");
        }
        spec.output_client = bit(3).then_some(bit(4).into());
        spec.model = vec![1; if bit(3) { 0 } else { 9 }];
        spec.standing = if bit(0) && bit(5) { Standing::Found } else { Standing::No };
    });
    fleet.silent_from[3] = Some(if bit(6) { Phase::Upload } else { Phase::Finish });
    for device in &mut fleet.devices {
        (device.audited, device.workspace, device.frame) = (false, workspace_words(1024, 1), 256);
        device.update_mut().delay = bit(7).into();
    }
    fleet
}

/// Applies the edits that are due at the front of `script`: four bytes each, of which the first counts
/// down the frames to leave alone.
pub fn edit(frame: &mut Vec<u8>, script: &mut Vec<[u8; 4]>) {
    while let Some([0, how, at, byte]) = script.last().copied() {
        script.pop();
        let at = usize::from(at);
        match (how % 4, frame.get_mut(at)) {
            (0, _) => frame.resize(at, byte),
            (1, Some(old)) => *old ^= byte,
            (_, Some(old)) => *old = byte,
            (_, None) => frame.push(byte),
        }
    }
    if let Some([wait, ..]) = script.last_mut() {
        *wait = (*wait - 1) % 64;
    }
}

/// The mode and the edits in a fuzzer's input.
pub fn script(input: &[u8]) -> (u8, Vec<[u8; 4]>) {
    let (mode, edits) = input.split_first().unwrap_or((&0, &[]));
    (*mode, edits.as_chunks().0.iter().rev().copied().collect())
}

/// Runs a round to its end. Any outcome will do, but a panic.
pub fn run(side: Side, input: &[u8]) {
    let (mode, mut script) = script(input);
    let mut fleet = fleet(mode);
    for _ in 0..12 {
        let (phase, mut reply) = (fleet.server.round.phase(), None::<Vec<u8>>);
        for _ in 0..40 {
            let Turn::Send(mut request) = fleet.devices[0].step(reply.take().as_deref()) else {
                continue;
            };
            if side == Side::Aggregator {
                edit(&mut request, &mut script);
            }
            reply = fleet.server.handle(0, &request).ok();
            if let Some(reply) = reply.as_mut().filter(|_| side == Side::Client) {
                edit(reply, &mut script);
            }
        }
        if phase.is_over() {
            return;
        }
        (1..4).for_each(|index| fleet.act(index, phase));
        if fleet.server.round.phase() == phase {
            fleet.server.move_on();
        }
    }
}
