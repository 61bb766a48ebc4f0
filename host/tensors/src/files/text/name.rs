//! A name in a table, which must stay text in a spreadsheet and on a terminal.

use super::number;

/// A spreadsheet takes a cell that begins with one of these for a formula.
const FORMULA: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// Whether a spreadsheet would take `name` for something other than text.
fn needs_apostrophe(name: &str) -> bool {
    name.trim_start_matches(' ').starts_with(FORMULA) || number::is_meant_as_number(name)
}

/// A name as it is written. Control characters become spaces, but for the line feeds and tabs that
/// a quoted cell may have.
pub(super) fn as_text(name: &str) -> String {
    let name = name.replace(|c: char| c.is_control() && !matches!(c, '\n' | '\t'), " ");
    if needs_apostrophe(&name) { format!("'{name}") } else { name }
}

/// A row's label as it is written. Whole numbers and dates need no mark.
pub(super) fn as_label(label: &str) -> String {
    let digits = label.strip_prefix('-').unwrap_or(label);
    let is_date = label.starts_with(|c: char| c.is_ascii_digit())
        && label.chars().all(|c| c.is_ascii_digit() || matches!(c, '-' | '/' | ':' | ' '));
    let plain = is_date || digits.bytes().all(|byte| byte.is_ascii_digit());
    if plain { label.into() } else { as_text(label) }
}

/// Undoes [`as_text`].
pub(super) fn from_text(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|name| needs_apostrophe(name)).unwrap_or(cell)
}
