//! The words of warnings about ranges: which tensor, and the option that mends it.

use crate::files::TensorInfo;
use crate::files::problem::printable;

/// The most tensors that get a warning of one kind each.
const SHOWN: usize = 4;

/// Keeps the first few warnings, and counts the rest as tensors that are `what`.
pub(super) fn first_few(mut warnings: Vec<String>, what: &str) -> Vec<String> {
    if warnings.len() > SHOWN + 1 {
        let more = warnings.drain(SHOWN..).count();
        warnings.push(format!("{more} more tensors {what}"));
    }
    warnings
}

/// How a warning about a tensor begins.
pub(super) fn about(info: &TensorInfo) -> String {
    if info.name.is_empty() { String::new() } else { format!("{info}: ") }
}

/// An option that gives a tensor a clip of its own, with room for values up to `peak` if that is
/// known.
pub(super) fn clip_for(info: &TensorInfo, peak: Option<f64>) -> String {
    let clip = peak.map_or("X".into(), |peak| number(roomy(peak)));
    match info.name.as_str() {
        "" => format!("--clip {clip}"),
        name => format!("--clip '{}={clip}'", printable(name).replace('\'', "*")),
    }
}

/// The way out of clipping.
pub(super) fn widen(info: &TensorInfo, peak: Option<f64>) -> String {
    match info.name.as_str() {
        "" => "a larger --clip keeps them".into(),
        _ => format!("a larger clip keeps them, as in {}", clip_for(info, peak)),
    }
}

/// The way out of too coarse a step.
pub(super) fn refine(info: &TensorInfo, peak: Option<f64>) -> String {
    format!("use a smaller clip, as in {}, or more --bits, or --error", clip_for(info, peak))
}

/// The power of ten that is 2 to 20 times `peak`.
fn roomy(peak: f64) -> f64 {
    let exponent = (2.0 * peak).log10().ceil().clamp(-100.0, 100.0);
    format!("1e{exponent}").parse().unwrap_or(peak)
}

/// A number in a few characters, whatever its size.
pub(super) fn number(x: f64) -> String {
    let rounded: f64 = format!("{x:.5e}").parse().unwrap_or(x);
    if (1e-3..1e7).contains(&rounded.abs()) || x == 0.0 {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}
