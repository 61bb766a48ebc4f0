//! A round's status in words.

use std::collections::BTreeMap;
use std::io::{self, Write};

use ringsum_aggregator::Phase;

use crate::operator::{RoundStatus, TrusteeStatus};

/// The most absent clients that are named, unless all are asked for.
const NAMED: usize = 20;

/// How many clients the phase waits for.
pub fn expected(status: &RoundStatus) -> usize {
    if is_open(status) { status.seats as usize } else { status.active }
}

/// Whether clients may still come.
fn is_open(status: &RoundStatus) -> bool {
    status.phase == Phase::Join || status.phase == Phase::Upload && !status.trustees.is_empty()
}

pub fn time_left(status: &RoundStatus) -> String {
    status.seconds_left.map_or(String::new(), |seconds| format!(", {seconds:.0} s left"))
}

/// The metrics, to six digits, if there are any.
pub fn metrics(means: &BTreeMap<String, f64>) -> Option<String> {
    let shown = |(name, mean): (&String, &f64)| {
        format!("{name} {}", format!("{mean:.5e}").parse().unwrap_or(*mean))
    };
    let all: Vec<String> = means.iter().map(shown).collect();
    (!all.is_empty()).then(|| all.join(", "))
}

/// With `saved`, the error bound is that of a file.
pub fn describe(
    status: &RoundStatus,
    everyone: bool,
    saved: bool,
    out: &mut impl Write,
) -> io::Result<()> {
    let RoundStatus { round, phase, answered, lost, seats, .. } = status;
    write!(out, "round {round}: {phase}")?;
    match (phase, &status.abort) {
        (_, Some(reason)) => writeln!(out, ": {reason}")?,
        (Phase::Done, _) => {
            let result = if status.sum { "sum" } else { "mean" };
            write!(out, ", the {result} of {} updates from {seats} seats", status.roster.len())?;
            match status.error_bound {
                _ if status.deleted => writeln!(out, ", since deleted")?,
                Some(bound) if saved => writeln!(out, ", with an error bound of {bound:.1e}")?,
                Some(bound) => writeln!(
                    out,
                    ", with an error bound of {bound:.1e} before the rounding to its types"
                )?,
                None => writeln!(out)?,
            }
        }
        _ => {
            let (expected, left) = (expected(status), time_left(status));
            writeln!(out, ", {answered} of {expected} answered, {lost} lost{left}")?;
        }
    }
    if let (Some(epsilon), Some(delta), Some(noise)) =
        (status.epsilon, status.delta, status.noise_deviation)
    {
        writeln!(
            out,
            "  ε = {epsilon:.3} at δ = {delta:e} for this round, with noise of σ = {noise:.2e} on the mean"
        )?;
    }
    if let Some(metrics) = metrics(&status.metrics) {
        writeln!(out, "  {metrics}")?;
    }
    if status.colluders > 0 && status.trustees.is_empty() && (everyone || !phase.is_over()) {
        let colluders = status.colluders;
        writeln!(
            out,
            "  it takes {colluders} clients, colluding with the server, to read an update"
        )?;
    }
    for (number, trustee) in (1..).zip(&status.trustees) {
        let TrusteeStatus { state, unchecked, refused, .. } = trustee;
        let address = trustee.address.as_deref().unwrap_or("no known address");
        let reach = if trustee.error.is_some() { ", out of reach" } else { "" };
        write!(out, "  trustee {number} at {address}: {state}{reach}; ")?;
        writeln!(out, "{unchecked} tickets to check, {refused} refused")?;
    }
    let listed = || status.clients.iter().filter(|client| everyone || client.lost.is_some());
    let width = listed().map(|client| client.name.chars().count()).max().unwrap_or(0);
    for client in listed() {
        write!(out, "  {:width$}  ", client.name)?;
        match &client.lost {
            Some(why) if client.on_roster => {
                writeln!(
                    out,
                    "lost in {}, after its upload: {why}; its update counts",
                    client.phase
                )?;
            }
            Some(why) => writeln!(out, "lost in {}: {why}", client.phase)?,
            None if phase.is_over() => writeln!(out, "{phase}")?,
            None if client.answered => writeln!(out, "{phase}: answered")?,
            None => writeln!(out, "{phase}: awaited")?,
        }
    }
    if !status.absent.is_empty() && (everyone || !is_open(status)) {
        let named = if everyone { status.absent.len() } else { status.absent.len().min(NAMED) };
        write!(out, "  absent: {}", status.absent[..named].join(", "))?;
        match status.absent.len() - named {
            0 => writeln!(out)?,
            more => writeln!(out, " and {more} more, which --clients lists")?,
        }
    }
    Ok(())
}
