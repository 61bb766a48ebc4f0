//! The options that messages speak of, for a front end to name in its own way.

use std::fmt::Display;

/// An option of a round that the message of an error can name.
///
/// A message gives its [name](Self::name) in backticks, as in "`bits` must be from 2 to 96". A front end
/// with other names for them puts those in:
///
/// ```
/// use ringsum_aggregator::OptionName;
///
/// let flag = |option: OptionName| format!("--{}", option.name().replace('_', "-"));
/// assert_eq!(OptionName::respell(&"raise `min_roster`", flag), "raise --min-roster");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OptionName {
    /// [`Options::bits`](crate::Options::bits).
    Bits,
    /// [`Options::clip`](crate::Options::clip).
    Clip,
    /// The bound given to [`Plan::for_error`](crate::Plan::for_error).
    Error,
    /// [`Options::finish`](crate::Options::finish).
    Finish,
    /// [`Options::max_weight`](crate::Options::max_weight).
    MaxWeight,
    /// [`Options::min_roster`](crate::Options::min_roster).
    MinRoster,
    /// [`Options::noise`](crate::Options::noise).
    Noise,
    /// [`Options::policy`](crate::Options::policy).
    Policy,
    /// [`Options::preset`](crate::Options::preset).
    Preset,
    /// [`Options::scheme`](crate::Options::scheme).
    Scheme,
}

impl OptionName {
    const ALL: [Self; 10] = {
        use OptionName::*;
        [Bits, Clip, Error, Finish, MaxWeight, MinRoster, Noise, Policy, Preset, Scheme]
    };

    /// Its name in this crate.
    pub fn name(self) -> &'static str {
        match self {
            Self::Bits => "bits",
            Self::Clip => "clip",
            Self::Error => "error",
            Self::Finish => "finish",
            Self::MaxWeight => "max_weight",
            Self::MinRoster => "min_roster",
            Self::Noise => "noise",
            Self::Policy => "policy",
            Self::Preset => "preset",
            Self::Scheme => "scheme",
        }
    }

    /// A message of this crate's, with what `spell` gives in place of each option that it names.
    pub fn respell(message: &impl Display, spell: impl Fn(Self) -> String) -> String {
        let mut text = message.to_string();
        for option in Self::ALL {
            let quoted = format!("`{}`", option.name());
            if text.contains(&quoted) {
                text = text.replace(&quoted, &spell(option));
            }
        }
        text
    }
}
