//! Counters, and their Prometheus text form. No label holds anything that a user wrote.

use std::{
    fmt::{Display, Write},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

/// A number that only rises.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Adds `n`, and returns the new count.
    pub fn add(&self, n: usize) -> u64 {
        self.0.fetch_add(n as u64, Relaxed) + n as u64
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A page of metrics, each named `ringsum_` and then its own name. One that ends in `_total` is a
/// counter, and any other a gauge.
#[derive(Default)]
pub struct Exposition(pub String);

impl Exposition {
    /// The page's media type.
    pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

    /// Adds a metric with one value.
    pub fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.head(name, help);
        let _ = writeln!(self.0, "ringsum_{name} {value}");
    }

    /// Adds a metric with a value for each text of its label.
    pub fn labelled(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'static str, impl Display)>,
    ) {
        self.head(name, help);
        for (text, value) in values {
            let _ = writeln!(self.0, "ringsum_{name}{{{label}=\"{text}\"}} {value}");
        }
    }

    fn head(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP ringsum_{name} {help}\n# TYPE ringsum_{name} {kind}");
    }
}
