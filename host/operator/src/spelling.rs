//! The command's names for the options that the aggregator's messages speak of.

use std::fmt::Display;

use ringsum_aggregator::OptionName;

/// A message of the aggregator's, with the command's flag for each option that it names.
pub fn with_flags(message: &impl Display) -> String {
    OptionName::respell(message, |option| match option {
        OptionName::Noise => "--dp-noise".to_owned(),
        other => format!("--{}", other.name().replace('_', "-")),
    })
}

#[cfg(test)]
mod tests {
    use ringsum_aggregator::{Abort, PlanError, SpecError, trustee::Refusal};

    use super::*;

    #[test]
    fn the_library_names_no_flag_and_the_command_names_its_own() {
        let cases: [(&dyn Display, &str); 8] = [
            (
                &PlanError::ErrorTooSmall,
                "--error; raise it, lower --clip, or leave out any --preset",
            ),
            (&PlanError::PresetScheme, "leave out --scheme or --preset"),
            (&PlanError::PublicWeightsLeak, "--policy strict and --finish share"),
            (&PlanError::NoiseWithWeights, "leave out --max-weight"),
            (&PlanError::Bits(1), "--bits must be"),
            (&SpecError::TrusteeFloor(4), "use --min-roster 4"),
            (&Abort::StrictLoss, "--policy resilient can"),
            (&Abort::Trustee { trustee: 0, refusal: Refusal::NeedsNoise }, "with --dp-noise"),
        ];
        for (message, expected) in cases {
            assert!(!message.to_string().contains("--"), "{message}");
            assert!(with_flags(&message).contains(expected), "{message}");
        }
    }
}
