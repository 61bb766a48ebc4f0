//! What a client asks of a round, the same in `ringsum client`, Python and Flower.

use ringsum_client::Settings;
use serde::Deserialize;

use super::error::{Name, OptionError};

/// A client declines a round that promises less than this.
#[derive(Clone, Debug, Default, clap::Args, Deserialize)]
#[command(next_help_heading = "What a round must promise", about = None, long_about = None)]
#[serde(default, deny_unknown_fields)]
pub struct Floors {
    /// The fewest updates that ours may be summed with, itself included [default: 3]
    #[arg(long, value_name = "N")]
    pub min_roster: Option<u32>,

    /// The fewest neighbours that must stay to the end of the round [default: 2]
    #[arg(long, value_name = "N")]
    pub min_neighbours: Option<u16>,

    /// Join only rounds that stay private if this fraction of their clients colludes with the server
    #[arg(long, value_name = "FRACTION", default_value_t = 0.0)]
    pub min_corrupt: f64,

    /// Join only rounds with --policy strict
    #[arg(long)]
    pub strict_only: bool,

    /// Join only rounds with an output client, whose result the server does not see
    #[arg(long)]
    pub hidden_only: bool,

    /// Clamp a weight or an integer that is beyond the round's limit, in place of declining. To
    /// decline shows the server that the limit was passed, and a few rounds with other limits show
    /// it the number itself. Trustee rounds always clamp
    #[arg(long)]
    pub clamp: bool,
}

impl Floors {
    /// `settings`, with these floors.
    pub fn apply(&self, mut settings: Settings) -> Result<Settings, OptionError> {
        if !(0.0..=1.0).contains(&self.min_corrupt) {
            return Err(Name::MinCorrupt.must_be("a fraction from 0 to 1", self.min_corrupt));
        }
        // Up to whole thousandths, so that it is never less than was asked, but not for the last bit
        // of a decimal.
        settings.min_corrupt = (self.min_corrupt * 1000.0 - 1e-9).ceil() as u16;
        settings.min_roster = self.min_roster.unwrap_or(settings.min_roster);
        settings.min_neighbours = self.min_neighbours.unwrap_or(settings.min_neighbours);
        settings.strict_only = self.strict_only;
        settings.hidden_only = self.hidden_only;
        settings.clamp = self.clamp;
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_corrupt_fraction_runs_from_0_to_1_and_is_rounded_up() {
        let thousandths = |min_corrupt| {
            let floors = Floors { min_corrupt, ..Floors::default() };
            floors.apply(Settings::default()).map(|settings| settings.min_corrupt)
        };
        for whole in 0..=1000 {
            assert_eq!(thousandths(f64::from(whole) / 1000.0), Ok(whole));
        }
        assert_eq!(thousandths(0.1001), Ok(101));
        for fraction in [-0.1, 1.001, f64::NAN] {
            assert_eq!(thousandths(fraction).unwrap_err().option, Name::MinCorrupt);
        }
    }
}
