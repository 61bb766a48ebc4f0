//! A round's clauses, gathered.

use std::collections::BTreeMap;
use std::ops::Range;

use ringsum_client::Clause;
use serde_json::Value;

/// Settings for the trainers.
pub type TrainerConfig = BTreeMap<String, Value>;

/// What a setting's text stands for: JSON if it is that, and otherwise itself.
pub fn setting(text: &str) -> Value {
    // A whole number too long for 64 bits would lose digits.
    let is_long =
        |x: &Value| x.is_number() && !(x.is_i64() || x.is_u64() || text.contains(['.', 'e', 'E']));
    serde_json::from_str(text).ok().filter(|value| !is_long(value)).unwrap_or_else(|| text.into())
}

/// A number that is summed after the tensors' values.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Extra<T> {
    Metric(String),
    /// How many values of this tensor were clipped.
    Clipped(T),
}

/// What a round adds to wire version 1, not yet checked against its layout.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Clauses {
    pub(super) deltas: bool,
    pub(super) noise: bool,
    pub(super) settings: BTreeMap<String, String>,
    pub(super) clips: Vec<(Range<usize>, f64)>,
    /// Each with the values that hold its digits.
    pub(super) extras: Vec<(Extra<Range<usize>>, Range<usize>)>,
}

impl Clauses {
    /// Takes a clause, or returns false for one that hosts do not know.
    pub fn add(&mut self, clause: Clause<'_>) -> bool {
        match clause {
            Clause::Deltas => self.deltas = true,
            Clause::Noise => self.noise = true,
            Clause::Setting { key, value } => {
                self.settings.insert(key.into(), value.into());
            }
            Clause::Clip { values, clip } => self.clips.push((values, clip)),
            Clause::Metric { name, digits } => {
                self.extras.push((Extra::Metric(name.into()), digits))
            }
            Clause::ClipCount { values, digits } => {
                self.extras.push((Extra::Clipped(values), digits))
            }
            _ => return false,
        }
        true
    }

    /// Adds a setting, in the text that [`setting`] reads as `value`.
    pub fn set(&mut self, key: &str, value: &Value) {
        let plain = value.as_str().filter(|text| setting(text) == *value);
        self.settings.insert(key.into(), plain.map_or_else(|| value.to_string(), Into::into));
    }

    /// The clauses, in the order in which they travel; but not noise, which a round gets from its plan.
    pub fn iter(&self) -> impl Iterator<Item = Clause<'_>> {
        let settings = self.settings.iter().map(|(key, value)| Clause::Setting { key, value });
        let clips = self.clips.iter().cloned().map(|(values, clip)| Clause::Clip { values, clip });
        let extras = self.extras.iter().map(|(extra, digits)| match extra {
            Extra::Metric(name) => Clause::Metric { name, digits: digits.clone() },
            Extra::Clipped(values) => {
                Clause::ClipCount { values: values.clone(), digits: digits.clone() }
            }
        });
        self.deltas.then_some(Clause::Deltas).into_iter().chain(settings).chain(clips).chain(extras)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_setting_is_json_or_else_text_and_travels_unchanged() {
        for (text, value) in [
            ("0.1", json!(0.1)),
            ("3", json!(3)),
            ("true", json!(true)),
            ("[1,2]", json!([1, 2])),
            ("adam", json!("adam")),
            ("007", json!("007")),
            ("\"1.10\"", json!("1.10")),
            ("", json!("")),
            ("123456789012345678901234567890", json!("123456789012345678901234567890")),
        ] {
            assert_eq!(setting(text), value);
            let mut clauses = Clauses::default();
            clauses.set("key", &value);
            assert!(clauses.iter().eq([Clause::Setting { key: "key", value: text }]), "{text}");
        }
    }
}
