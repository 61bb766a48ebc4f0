//! What separates a table's cells, told from its first rows.

use crate::files::problem::{Problem, quote, refuse};

/// The delimiter that a line such as `sep=;` declares, as spreadsheets read it.
pub(super) fn declared(sample: &str) -> Option<u8> {
    let first = sample.lines().next()?.trim_matches('"').to_ascii_lowercase();
    match first.strip_prefix("sep=")?.as_bytes() {
        &[delimiter @ (b',' | b';' | b'\t' | b'|' | b' ')] => Some(delimiter),
        _ => None,
    }
}

/// The delimiter of the table that begins with `sample`. A space stands for any run of blanks.
pub(super) fn detect(sample: &str) -> Result<u8, Problem> {
    // What is quoted says nothing about delimiters: it becomes a plain number, or a plain word.
    let unquoted: String = sample
        .split('"')
        .enumerate()
        .map(|(part, text)| match part % 2 {
            0 => text,
            _ if is_numeric(text) => "0.0",
            _ => "x",
        })
        .collect();
    let lines: Vec<(usize, &str)> = (1..)
        .zip(unquoted.lines().map(str::trim))
        .filter(|(_, line)| line.contains(char::is_alphanumeric))
        .collect();
    // Titles and headers may hold any punctuation, so only rows of numbers count, if any exist.
    let first = lines.iter().position(|(_, line)| is_numeric(line));
    let rows = || lines.iter().filter(|(_, line)| first.is_none() || is_numeric(line));
    let any = |test: fn(&str) -> bool| rows().any(|(_, line)| test(line));

    // Where every row has a label, which may hold blanks, the numbers show where it ends.
    if let (None, [.., (_, above), (_, last)]) = (first, &lines[..]) {
        let ends_label = |&&mark: &&u8| {
            let rest = last.split_once(mark as char).map(|(_, rest)| rest);
            // A comma may be a decimal mark, unless the header has one too.
            let is_header =
                |line: &str| line.contains(',') && !line.rsplit(',').next().is_some_and(is_numeric);
            rest.is_some_and(is_numeric)
                && (mark != b','
                    || lines.iter().any(|(_, line)| line.starts_with(',') || is_header(line)))
                && above.contains(mark as char)
        };
        if let Some(&mark) = b";\t|,".iter().find(ends_label) {
            return Ok(mark);
        }
    }
    if any(|row| row.contains(';')) {
        return Ok(b';');
    }
    if any(|row| row.contains('|')) {
        return Ok(b'|');
    }
    let comma_beside_blank =
        any(|row| row.split_whitespace().any(|word| word.ends_with(',') || word == ","));
    if !comma_beside_blank && any(|row| row.contains('\t')) {
        return Ok(b'\t');
    }
    if !comma_beside_blank && any(|row| row.contains(' ')) {
        return Ok(b' ');
    }
    let above = first.and_then(|first| first.checked_sub(1)).map(|above| lines[above].1);
    let Some(&(line, row)) = rows().find(|(_, row)| row.contains(',')) else {
        // One column, unless the header shows that the others are empty.
        let shown = b"\t;".iter().find(|&&mark| above.is_some_and(|a| a.contains(mark as char)));
        return Ok(shown.copied().unwrap_or(b','));
    };

    // `1,5` on every line is two columns, or one with decimal commas.
    if any(|row| !could_be_one_number(row)) || above.is_some_and(|header| header.contains(',')) {
        return Ok(b',');
    }
    if above.is_some_and(|header| !header.contains(' ')) || any(must_be_one_number) {
        return Ok(b';');
    }
    refuse!(
        "line {line}: {} could be read two ways, as one number or as two; add a header that \
         names each column, or a first line `sep=,` for two columns or `sep=;` for one",
        quote(row)
    )
}

/// Whether a line has digits, and no letter but an exponent's.
fn is_numeric(line: &str) -> bool {
    line.contains(|c: char| c.is_ascii_digit())
        && !line.contains(|c: char| c == '#' || (c.is_alphabetic() && c != 'e' && c != 'E'))
}

fn could_be_one_number(row: &str) -> bool {
    let Some((whole, fraction)) = row.split_once(',') else { return !row.contains('.') };
    // `,0` is the header that pandas writes above a series.
    row != ",0"
        && whole
            .trim_start_matches(['-', '+', '\u{2212}'])
            .bytes()
            .all(|byte| byte.is_ascii_digit())
        && fraction.starts_with(|c: char| c.is_ascii_digit())
        && !fraction.contains(['.', ','])
}

/// Nobody writes the whole numbers `-0` or `05`.
fn must_be_one_number(row: &str) -> bool {
    row.split_once(',').is_some_and(|(whole, fraction)| whole == "-0" || has_leading_zero(fraction))
}

/// Whether `cell` begins as `05` does.
pub(super) fn has_leading_zero(cell: &str) -> bool {
    matches!(cell.as_bytes(), [b'0', b'0'..=b'9', ..])
}
