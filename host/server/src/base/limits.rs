//! What the server refuses to go beyond. These are the options of `ringsum serve`.

use std::{collections::BTreeMap, time::Duration};

use clap::{Args, Command, FromArgMatches, builder::RangedU64ValueParser as Ranged};
use serde::{Deserialize, Deserializer, de::Error as _};
use serde_json::Value;

/// The server's limits. Each default is on its option.
#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Limits", about = None, long_about = None)]
pub struct Limits {
    /// Clients connected at once; more take turns
    #[arg(long, value_name = "N", default_value_t = 16_384)]
    #[arg(value_parser = Ranged::<usize>::new().range(2..=1_000_000))]
    pub max_connections: usize,

    /// The largest frame that a client is asked for; one that sends more is disconnected
    #[arg(long, value_name = "BYTES", default_value_t = 65_519)]
    #[arg(value_parser = Ranged::<usize>::new().range(256..=65_519))]
    pub max_frame: usize,

    /// Values in an update
    #[arg(long, value_name = "N", default_value_t = ringsum_tensors::files::MAX_VALUES)]
    pub max_values: usize,

    /// The model that a round hands out
    #[arg(long, value_name = "BYTES", default_value = "1GiB", value_parser = parse_bytes)]
    pub max_model_bytes: u64,

    /// The disk space that one round reserves
    #[arg(long, value_name = "BYTES", default_value = "64GiB", value_parser = parse_bytes)]
    pub max_staged_bytes: u64,

    /// With --http, answers and uploads under way at once
    #[arg(long, value_name = "N", default_value_t = 4096)]
    #[arg(value_parser = Ranged::<usize>::new().range(1..=1_000_000))]
    pub max_exchanges: usize,

    /// With --http, new messages a second, from all senders together
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    #[arg(value_parser = Ranged::<u32>::new().range(1..))]
    pub max_message_rate: u32,

    /// With --http, the disk space for uploads that are not whole yet, and the longest post
    #[arg(long, value_name = "BYTES", default_value = "16GiB", value_parser = parse_bytes)]
    pub max_spooled_bytes: u64,

    /// Rounds whose status and result are kept; older ones are deleted
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = Ranged::<u64>::new().range(2..))]
    pub keep_rounds: u64,

    /// How long a client may stall in its handshake or within a message
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_seconds)]
    pub timeout: Duration,

    /// How long a client may stay connected without a word
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = parse_seconds)]
    pub idle_timeout: Duration,

    /// The longest that a device is told to sleep while it waits for a round
    #[arg(long, value_name = "SECONDS", default_value = "900", value_parser = parse_sleep)]
    pub sleep: Duration,
}

/// An object of options, with `_` for `-`. Each is checked as on the command line.
impl<'de> Deserialize<'de> for Limits {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let option = |(name, value): (String, Value)| {
            let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            format!("--{}={text}", name.replace('_', "-"))
        };
        let options = BTreeMap::deserialize(deserializer)?.into_iter().map(option);
        let command = Self::augment_args(Command::new("serve").no_binary_name(true));
        let parsed = command.try_get_matches_from(options).and_then(|m| Self::from_arg_matches(&m));
        parsed.map_err(|error| {
            let text = error.to_string();
            D::Error::custom(text.lines().next().unwrap_or_default().trim_start_matches("error: "))
        })
    }
}

impl Default for Limits {
    fn default() -> Self {
        let none_given = Self::augment_args(Command::new("serve")).get_matches_from(["serve"]);
        Self::from_arg_matches(&none_given).expect("every limit has a default")
    }
}

fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    let units = [("KiB", 10), ("MiB", 20), ("GiB", 30), ("TiB", 40), ("", 0)];
    let parse = |(unit, shift): (&str, u32)| {
        text.strip_suffix(unit)?.trim_end().parse::<u64>().ok()?.checked_mul(1 << shift)
    };
    units
        .into_iter()
        .find_map(parse)
        .ok_or("give a whole number, alone or with KiB, MiB, GiB or TiB")
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.001..=1e7) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give seconds from 0.001 to 10000000"),
    }
}

fn parse_sleep(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.0..=604_800.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("give seconds from 0 to 604800, which is a week"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_units_and_never_wrap() {
        assert_eq!(["17", "3KiB", "2 MiB"].map(parse_bytes), [Ok(17), Ok(3072), Ok(2 << 20)]);
        assert!(
            ["", "GiB", "-1", "1.5GiB", "1GB", "99999999TiB"]
                .iter()
                .all(|s| parse_bytes(s).is_err())
        );
        assert!(["0", "-1", "NaN", "inf"].iter().all(|s| parse_seconds(s).is_err()));
        assert_eq!(Limits::default().max_staged_bytes, 64 << 30);
    }

    #[test]
    fn an_object_of_limits_is_held_to_the_same_ranges() {
        let parse = |json| serde_json::from_str::<Limits>(json).map_err(|error| error.to_string());
        let limits = parse(r#"{"max_model_bytes": "2KiB", "timeout": 0.5}"#).unwrap();
        assert_eq!((limits.max_model_bytes, limits.timeout.as_millis()), (2048, 500));
        assert_eq!(limits.keep_rounds, Limits::default().keep_rounds);
        assert!(parse(r#"{"max_frame": 5}"#).unwrap_err().contains("--max-frame"));
        assert!(parse(r#"{"max_frames": 500}"#).unwrap_err().contains("--max-frames"));
    }
}
