//! How a message names an option.
//!
//! Errors and warnings cross the HTTP API as text that names flags, as in `--max-weight`. So that is
//! their one form in the host crates: [`with_flags`] brings the stable libraries' messages into it, and
//! [`with_keywords`] takes any message from it to Python.

use std::fmt::Display;

use clap::ValueEnum;
use ringsum_aggregator::OptionName;

use crate::{
    options::{Finish, Policy, Preset, Scheme, SendAs},
    request::StandingRole,
};

/// A message of the aggregator library's, with flags for the options that it names.
pub fn with_flags(message: &impl Display) -> String {
    OptionName::respell(message, |option| match option {
        OptionName::Noise => "--dp-noise".to_owned(),
        other => format!("--{}", other.name().replace('_', "-")),
    })
}

/// A message with Python's keywords for its flags: `--max-weight 5` becomes `max_weight=5`.
///
/// What stands in double quotes is the user's own text, and what stands in backticks is a command or
/// a keyword already. Both stay as they are.
pub fn with_keywords(message: &str) -> String {
    let mut text = String::with_capacity(message.len());
    let mut rest = message;
    while let Some(next) = rest.chars().next() {
        let begins_word = text.is_empty() || text.ends_with([' ', '(', '\n']);
        if begins_word && let Some((keyword, after)) = keyword(rest) {
            text += &format!("`{keyword}`");
            rest = after;
        } else {
            let (kept, after) = rest.split_at(quoted_len(rest).unwrap_or(next.len_utf8()));
            text += kept;
            rest = after;
        }
    }
    text
}

/// The length of the quotation that `text` begins with, if it begins with a whole one.
fn quoted_len(text: &str) -> Option<usize> {
    let mut chars = text.char_indices();
    let (_, quote) = chars.next().filter(|(_, first)| matches!(first, '"' | '`'))?;
    while let Some((at, next)) = chars.next() {
        if next == quote {
            return Some(at + 1);
        } else if next == '\\' {
            chars.next();
        }
    }
    None
}

/// If `text` begins with a flag: its keyword, with any value that follows, and the text after that.
fn keyword(text: &str) -> Option<(String, &str)> {
    let text = text.strip_prefix("--")?;
    let end = text.find(|c: char| !c.is_ascii_lowercase() && c != '-').unwrap_or(text.len());
    let (flag, rest) = text.split_at(end);
    if !flag.starts_with(char::is_alphabetic) {
        return None;
    }
    let keyword = flag.replace('-', "_");
    Some(match rest.strip_prefix(' ').and_then(|rest| value(flag, rest)) {
        Some((value, rest)) => (format!("{keyword}={value}"), rest),
        None => (keyword, rest),
    })
}

/// If `text` begins with a value of this flag: the value in Python, and the text after it.
fn value<'a>(flag: &str, text: &'a str) -> Option<(String, &'a str)> {
    if flag == "clip" {
        if let Some(rest) = text.strip_prefix("NAME=X") {
            return Some(("{NAME: X}".into(), rest));
        }
        if let Some(quoted) = text.strip_prefix('\'') {
            let (pair, rest) = quoted.split_once('\'')?;
            let (tensors, clip) = pair.rsplit_once('=')?;
            return Some((format!("{{{tensors:?}: {clip}}}"), rest));
        }
    }
    let word = text.split_whitespace().next()?.trim_end_matches([',', ';', ':', '.', ')']);
    let rest = text.strip_prefix(word)?;
    let is_choice = match flag {
        "policy" => Policy::from_str(word, false).is_ok(),
        "finish" => Finish::from_str(word, false).is_ok(),
        "scheme" => Scheme::from_str(word, false).is_ok(),
        "preset" => Preset::from_str(word, false).is_ok(),
        "send-as" => SendAs::from_str(word, false).is_ok(),
        "standing" => StandingRole::from_str(word, false).is_ok(),
        _ => false,
    };
    if is_choice {
        Some((format!("{word:?}"), rest))
    } else {
        word.parse::<f64>().is_ok().then(|| (word.to_owned(), rest))
    }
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

    #[test]
    fn flags_become_keywords_with_their_values() {
        for (flags, keywords) in [
            ("give --max-weight, or --max-weight 1.", "give `max_weight`, or `max_weight=1`."),
            ("--trustees needs --policy trustee", "`trustees` needs `policy=\"trustee\"`"),
            ("--policy has (--error 1e-4)", "`policy` has (`error=1e-4`)"),
            ("as in --clip 'bn.*=50', or --bits", "as in `clip={\"bn.*\": 50}`, or `bits`"),
            ("a * in --clip NAME=X matches", "a * in `clip={NAME: X}` matches"),
            ("é: 5\" --sum", "é: 5\" `sum`"),
        ] {
            assert_eq!(with_keywords(flags), keywords);
            assert_eq!(with_keywords(keywords), keywords);
        }
    }

    #[test]
    fn users_text_and_commands_stay() {
        for text in [
            r#"the tensor "a \" --sum" is NaN"#,
            "raise `serve --max-values`",
            "run--two/m.npz -- or --- or --",
            "",
        ] {
            assert_eq!(with_keywords(text), text);
        }
    }
}
