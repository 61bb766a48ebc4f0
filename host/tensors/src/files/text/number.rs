//! One cell's number, however its decimals and thousands are marked.

/// What a cell says, taken alone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Number {
    /// There is one reading. It shows the file's decimal mark, or its thousands mark, if it has
    /// a point or a comma in that role.
    Sure { value: f64, decimal: Option<char>, thousands: Option<char> },
    /// As `1,234`: a fraction if `mark` is the decimal mark, else a whole number.
    Either { mark: char, fraction: f64, whole: f64 },
}

/// Marks that only ever separate thousands.
const GAPS: [char; 6] = [' ', '\u{a0}', '\u{2009}', '\u{202f}', '\'', '\u{2019}'];

/// Reads a trimmed cell. Words, `nan` and `inf` among them, are not numbers.
pub(super) fn parse(cell: &str) -> Option<Number> {
    let (sign, unsigned) = match cell.strip_prefix(['-', '\u{2212}']) {
        Some(rest) => (-1.0, rest),
        None => (1.0, cell.strip_prefix('+').unwrap_or(cell)),
    };
    if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '.' || c == ',') {
        return None;
    }
    let float = |text: &str| text.parse::<f64>().ok().map(|value| sign * value);

    // Nearly every cell is one that Rust reads as it stands.
    if let Some(value) = float(unsigned) {
        return Some(if unsigned.len() <= 7 && is_grouped(unsigned, '.') {
            Number::Either { mark: '.', fraction: value, whole: float(&unsigned.replace('.', ""))? }
        } else {
            Number::Sure { value, decimal: unsigned.contains('.').then_some('.'), thousands: None }
        });
    }
    if unsigned.len() <= 7 && is_grouped(unsigned, ',') {
        let (fraction, whole) = (unsigned.replace(',', "."), unsigned.replace(',', ""));
        return Some(Number::Either {
            mark: ',',
            fraction: float(&fraction)?,
            whole: float(&whole)?,
        });
    }

    // The last point or comma is the decimal mark, unless it is one of several.
    let (whole, decimal, rest) = match unsigned.rfind(['.', ',']) {
        Some(at) if !unsigned[..at].contains(&unsigned[at..=at]) => {
            (&unsigned[..at], unsigned[at..].chars().next(), &unsigned[at + 1..])
        }
        _ => (unsigned, None, ""),
    };
    let gap = whole.chars().find(|c| !c.is_ascii_digit());
    let thousands = gap.filter(|gap| matches!(gap, '.' | ','));
    if gap
        .is_some_and(|gap| !(thousands.is_some() || GAPS.contains(&gap)) || !is_grouped(whole, gap))
    {
        return None;
    }
    let digits: String = whole.chars().filter(char::is_ascii_digit).collect();
    let value = float(&format!("{digits}.{}", rest.replace('\u{2212}', "-")))?;
    Some(Number::Sure { value, decimal, thousands })
}

/// Whether `text` is digits with `mark` between their thousands.
fn is_grouped(text: &str, mark: char) -> bool {
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once(mark).is_some_and(|(first, rest)| {
        (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && digits(first)
            && rest.split(mark).all(|group| group.len() == 3 && digits(group))
    })
}

/// Whether a cell stands where a number should, be it a good one or not. Such a cell never names
/// a column, so a slip in the first row cannot turn that row into a header.
pub(super) fn is_meant_as_number(cell: &str) -> bool {
    const MISSING: [&str; 12] = [
        "nan", "inf", "infinity", "∞", "na", "n/a", "null", "none", "#n/a", "#div/0!", "#value!",
        "#num!",
    ];
    let unsigned = cell.trim_start_matches(['-', '+']);
    let fractional = unsigned.split_once(['.', ',']).is_some_and(|(whole, fraction)| {
        whole.bytes().all(|byte| byte.is_ascii_digit())
            && fraction.starts_with(|c: char| c.is_ascii_digit())
    });
    parse(cell).is_some()
        || MISSING.iter().any(|word| unsigned.eq_ignore_ascii_case(word))
        || (fractional && !cell.contains(['_', ' ']) && cell.matches('.').count() < 2)
        || (cell.contains(char::is_numeric)
            && !cell.contains(char::is_alphabetic)
            && !cell.starts_with('\''))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_with_one_reading() {
        for (cell, expected) in [
            ("0", 0.0),
            ("+1.5", 1.5),
            ("\u{2212}1,5", -1.5),
            (".5", 0.5),
            ("-,5", -0.5),
            ("5.", 5.0),
            ("1E+03", 1000.0),
            ("1,5e-3", 0.0015),
            ("0,123", 0.123),
            ("1234,567", 1234.567),
            ("1,234.5", 1234.5),
            ("1.234,5", 1234.5),
            ("1,234,567", 1_234_567.0),
            ("1\u{202f}234,567", 1234.567),
            ("1'234.5", 1234.5),
        ] {
            let read = parse(cell);
            assert!(
                matches!(read, Some(Number::Sure { value, .. }) if value == expected),
                "{cell}"
            );
        }
    }

    #[test]
    fn cells_with_two_readings() {
        let either = |mark| Some(Number::Either { mark, fraction: -1.234, whole: -1234.0 });
        assert_eq!(parse("-1,234"), either(','));
        assert_eq!(parse("-1.234"), either('.'));
    }

    #[test]
    fn cells_with_none() {
        for cell in [
            "", "-", ".", ",", "--1", "1.2.3", "12,34.5", "1 2", "1e", "0x10", "nan", "-inf", "5%",
            "1_000", "1,5,", "(1)", "1x234", "1.5 kg",
        ] {
            assert_eq!(parse(cell), None, "{cell}");
        }
    }
}
