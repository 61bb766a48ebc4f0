//! What a round would cost a client's link, and the options that would make that less.

use ringsum_aggregator::internals::{Attached, Pace};
use ringsum_client::internals::clause::Entry;
use ringsum_tensors::{
    files::{Layout, TensorInfo},
    update::Description,
};
use serde::Serialize;

use crate::{
    error::Error,
    options::{Name, SendAs},
    planning::Planned,
    request::RoundRequest,
};

/// The frames in which round trips are counted, unless a round needs larger ones.
const FRAME: usize = 1024;
/// An option is suggested if it leaves at most this share of the bytes.
const WORTHWHILE: f64 = 0.9;

/// What `plan` reports beside the upload. It assumes that the round brings a model.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs, reason = "docs/commands.md explains each")]
pub struct Traffic {
    pub download_bytes: u64,
    pub result_bytes: u64,
    pub round_trips: RoundTrips,
    pub suggestions: Vec<String>,
}

/// How often a client waits for the server, on each kind of link.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct RoundTrips {
    /// Only trustee rounds run by message.
    pub message: Option<u64>,
    /// With windows.
    pub tcp: u64,
    /// One frame at a time, as on TCP too with a released peer.
    pub serial: u64,
}

impl RoundRequest {
    pub(crate) fn traffic(&self, planned: &Planned, tensors: &[TensorInfo]) -> Traffic {
        let plan = &planned.plan;
        let attached = attached(planned, tensors, self.options.send_as);
        let suggestions =
            [self.suggest_compress(planned, tensors), self.suggest_send_as(planned, tensors)];
        let with_handshake =
            |pace| 1 + plan.round_trips(attached, FRAME.max(plan.min_frame()), pace);
        Traffic {
            download_bytes: plan.download_bytes(attached),
            result_bytes: plan.result_bytes(),
            round_trips: RoundTrips {
                message: (plan.trustees() > 0).then_some(2),
                tcp: with_handshake(Pace::Document),
                serial: with_handshake(Pace::Frame),
            },
            suggestions: suggestions.into_iter().flatten().collect(),
        }
    }

    /// It keeps the error that was asked for, or else the bound of this plan. Noise has a default.
    fn suggest_compress(&self, planned: &Planned, tensors: &[TensorInfo]) -> Option<String> {
        let mut request = self.clone();
        let mut flags = Name::Compress.to_string();
        request.options.compress = true;
        if request.options.error.or(request.options.dp_noise).is_none() {
            // Rounded up to two digits, so that the suggestion can be typed.
            let error = format!("{:.1e}", planned.costs(1).error_bound * 1.05);
            request.options.error = error.parse().ok();
            flags += &format!(" {} {error}", Name::Error);
        }
        let compressed: Result<_, Error> = request.plan_alone(tensors);
        let saving = saving(planned.plan.upload_bytes(), compressed.ok()?.plan.upload_bytes())?;
        Some(format!("{flags} would make the upload {saving:.0}% smaller"))
    }

    fn suggest_send_as(&self, planned: &Planned, tensors: &[TensorInfo]) -> Option<String> {
        let bytes = |send_as| planned.plan.download_bytes(attached(planned, tensors, send_as));
        let saving = saving(bytes(self.options.send_as), bytes(Some(SendAs::F16)))?;
        let deltas = if self.options.deltas { String::new() } else { format!("{} ", Name::Deltas) };
        let flags = format!("{deltas}{} f16", Name::SendAs);
        (!self.options.sum).then(|| format!("{flags} would make the download {saving:.0}% smaller"))
    }
}

/// In percent, if it is worth a suggestion.
fn saving(before: u64, after: u64) -> Option<f64> {
    let left = after as f64 / before as f64;
    (left <= WORTHWHILE).then_some(100.0 * (1.0 - left))
}

fn attached(planned: &Planned, tensors: &[TensorInfo], send_as: Option<SendAs>) -> Attached {
    let clause_len = |clause| Entry::App(clause).emit(&mut [0; _]).map(<[u8]>::len);
    let width = |info: &TensorInfo| match send_as {
        Some(_) if info.dtype.is_float() => 2,
        _ => info.dtype.width() as u64,
    };
    // Tensors with more values than a file can hold have no layout, which beside them is nothing.
    let layout =
        Layout::new(tensors.into()).map(|layout| Description::new(layout).to_bytes().len());
    Attached {
        clauses: planned.clauses.iter().filter_map(clause_len).sum::<usize>() as u64,
        layout: layout.unwrap_or(0) as u64,
        model: tensors.iter().map(|info| info.values() as u64 * width(info)).sum(),
    }
}
