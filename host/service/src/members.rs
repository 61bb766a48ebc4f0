//! Clients' names, public keys as words, and the file that lists both.
//!
//! A list has a name and a key on each line. Blank lines and what follows `#` are ignored.

use std::{collections::HashMap, fmt, fs::File, io::Read, path::Path};

use ringsum_client::internals::keys::is_low_order;

const LONGEST_NAME: usize = 64;
/// Room for four million of the longest lines.
const LARGEST_FILE: u64 = 512 << 20;

/// One line of a list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The client's name.
    pub name: String,
    /// The public key of its credential.
    pub key: [u8; 32],
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name, hex::encode(self.key))
    }
}

/// Accepts only names that are harmless as a file name, in a URL and in a log.
pub fn check_name(name: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_alphanumeric() || "._-".contains(c);
    if name.len() <= LONGEST_NAME
        && name.starts_with(char::is_alphanumeric)
        && name.chars().all(allowed)
    {
        return Ok(());
    }
    let shown: String = name.chars().take(LONGEST_NAME).collect();
    Err(format!(
        "{shown:?} cannot name a client: use a letter or a digit, then letters, digits, '.', '_' \
         or '-', up to {LONGEST_NAME} bytes"
    ))
}

/// Refuses a key with which anyone could pass for its holder.
pub fn check_key(key: &[u8; 32]) -> Result<(), &'static str> {
    if is_low_order(key) {
        Err("the key is of low order, so it has no secret behind it")
    } else {
        Ok(())
    }
}

/// Reads a public key from its 64 hexadecimal digits.
pub fn parse_key(word: &str) -> Result<[u8; 32], &'static str> {
    let mut key = [0; 32];
    hex::decode_to_slice(word.trim(), &mut key).map_err(|_| "a key is 64 hexadecimal digits")?;
    check_key(&key).map(|()| key)
}

/// Reads a list. A line that is there twice counts once.
pub fn read(path: &Path) -> Result<Vec<Entry>, String> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    match read.map_err(|e| format!("cannot read {path:?}: {e}"))? as u64 {
        ..=LARGEST_FILE => parse(&bytes).map_err(|problem| format!("{path:?}: {problem}")),
        _ => Err(format!("{path:?} is past the limit of {} MiB", LARGEST_FILE >> 20)),
    }
}

/// Parses a list, in UTF-8, or in UTF-16 as PowerShell writes it.
pub fn parse(bytes: &[u8]) -> Result<Vec<Entry>, String> {
    let wide = |unit: fn([u8; 2]) -> u16| {
        let (units, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => wide(u16::from_le_bytes).map(Into::into),
        [0xfe, 0xff, ..] => wide(u16::from_be_bytes).map(Into::into),
        _ => str::from_utf8(bytes).ok().map(std::borrow::Cow::from),
    };
    let text = text.ok_or("it is not text in UTF-8; `ringsum provision` writes such a list")?;

    let mut entries = Vec::new();
    // The first line that has each name, and each key.
    let mut names = HashMap::new();
    let mut keys = HashMap::new();
    let lines = text.lines().flat_map(|line| line.split('\r'));
    for (number, line) in (1_usize..).zip(lines) {
        // Lists that were joined can have a byte order mark on any line.
        let line = line.trim_start_matches('\u{feff}').split('#').next().unwrap_or_default();
        let problem = |what: &str| format!("line {number}: {what}");
        let mut words = line.split_whitespace();
        let (name, key) = match (words.next(), words.next(), words.next()) {
            (None, ..) => continue,
            (Some(name), Some(key), None) => (name, parse_key(key).map_err(problem)?),
            _ => return Err(problem("give a name, a space and a key")),
        };
        check_name(name).map_err(|what| problem(&what))?;
        match (*names.entry(name).or_insert(number), *keys.entry(key).or_insert(number)) {
            (first, same) if first != same => {
                let (what, other) = if first < same { ("name", first) } else { ("key", same) };
                return Err(problem(&format!(
                    "line {other} has the same {what}, for another client"
                )));
            }
            (first, _) if first == number => entries.push(Entry { name: name.to_owned(), key }),
            _ => {}
        }
    }
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(name: &str, key: u8) -> Entry {
        Entry { name: name.to_owned(), key: [key; 32] }
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let entries = [entry("a", 0xab), entry("Zürich-7", 2)];
        let [a, b] = entries.each_ref().map(Entry::to_string);
        let clean = format!("{a}\n{b}\n");
        let wide = |unit: fn(u16) -> [u8; 2]| {
            format!("\u{feff}{a}\r\n{b}").encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        for saved in [
            clean.clone().into_bytes(),
            format!("\u{feff}{a}\r\n\r\n\u{feff}{b}").into(),
            format!("{a}\r{b}\r").into(),
            format!("# the fleet\n  {a} # spare\n{b}\t\n{a}\n").into(),
            clean.replace(' ', "\t").replace("ab", "AB").into(),
            wide(u16::to_le_bytes),
            wide(u16::to_be_bytes),
        ] {
            assert_eq!(parse(&saved).unwrap(), entries);
        }
        assert_eq!(parse(b"").unwrap(), []);
    }

    #[test]
    fn a_list_with_any_byte_changed_or_cut_is_refused_or_reads_back() {
        let list = format!("{}\r\n# é\n{}\n", entry("a", 1), entry("Zürich", 2)).into_bytes();
        for (at, byte) in
            (0..list.len()).flat_map(|at| b"\0\n\r #a7\xc3\xfe\xff".map(|byte| (at, byte)))
        {
            let changed = [&list[..at], &[byte], &list[at + 1..]].concat();
            for entries in [&changed[..], &changed[..=at]].map(parse).into_iter().flatten() {
                let again: String = entries.iter().map(|entry| format!("{entry}\n")).collect();
                assert_eq!(parse(again.as_bytes()).unwrap(), entries);
            }
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        let first = entry("a", 1);
        for (line, says) in [
            (entry("a", 2).to_string(), "line 1 has the same name"),
            (entry("b", 1).to_string(), "line 1 has the same key"),
            (entry("b", 0).to_string(), "low order"),
            (entry("../b", 2).to_string(), "cannot name a client"),
            (entry("b c", 2).to_string(), "a name, a space and a key"),
            (entry("b", 2).to_string()[..60].to_owned(), "64 hexadecimal digits"),
            ("b".to_owned(), "a name, a space and a key"),
        ] {
            let problem = parse(format!("{first}\n{line}\n").as_bytes()).unwrap_err();
            assert!(problem.starts_with("line 2: ") && problem.contains(says), "{problem}");
        }
        assert!([&b"a \xff"[..], b"\xff\xfea"].iter().all(|bytes| parse(bytes).is_err()));
    }
}
