//! Clients' names, public keys as words, and the file that lists both.
//!
//! A list has a name and a key on each line. Blank lines and what follows `#` are ignored, but for a
//! comment that begins `min-noise=Z`. That records the least noise multiplier that the credential pins,
//! in a place where earlier releases pass over it.

use std::{collections::HashMap, fmt, fs::File, io::Read, path::Path};

use ringsum_client::internals::keys::is_low_order;

const MIN_NOISE: &str = "min-noise=";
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
    /// The least noise multiplier that its credential pins, in thousandths. 0 if the list records none.
    pub min_noise: u32,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name, hex::encode(self.key))?;
        if self.min_noise > 0 {
            write!(f, " # {MIN_NOISE}{}", f64::from(self.min_noise) / 1000.0)?;
        }
        Ok(())
    }
}

/// What a trustee with a budget must say of this list, if a device on it has no least noise.
pub fn budget_warning(entries: &[Entry]) -> Option<String> {
    let mut unprotected = entries.iter().filter(|entry| entry.min_noise == 0);
    let first = &unprotected.next()?.name;
    Some(format!(
        "the budget does not protect {} of {} devices, {first} among them: the list records no least \
         noise for them. An aggregator that cheats can learn their data from rounds that it invents, \
         which no trustee sees. Provision them with --min-noise; if they have it already, end their \
         lines with `# {MIN_NOISE}Z`",
        1 + unprotected.count(),
        entries.len()
    ))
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
        let line = line.trim_start_matches('\u{feff}');
        let (line, comment) = line.split_once('#').unwrap_or((line, ""));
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
            (first, _) if first == number => {
                let min_noise = parse_min_noise(comment).unwrap_or(0);
                entries.push(Entry { name: name.to_owned(), key, min_noise });
            }
            _ => {}
        }
    }
    Ok(entries)
}

/// A comment is free text, so one that is not understood records nothing.
fn parse_min_noise(comment: &str) -> Option<u32> {
    let multiplier = comment.split_whitespace().next()?.strip_prefix(MIN_NOISE)?;
    match multiplier.parse::<f64>() {
        Ok(multiplier @ 0.001..=1e6) => Some((multiplier * 1000.0).round() as u32),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(name: &str, key: u8) -> Entry {
        Entry { name: name.to_owned(), key: [key; 32], min_noise: 0 }
    }

    #[test]
    fn the_least_noise_is_a_comment_that_reads_back() {
        let plain = entry("a", 1);
        for min_noise in [1, 1100, 2000, 123_457, 1_000_000_000] {
            let pinned = Entry { min_noise, ..plain.clone() };
            let line = pinned.to_string();
            assert_eq!(line.split_once(" #").unwrap().0, plain.to_string());
            assert_eq!(parse(line.as_bytes()).unwrap(), [pinned]);
        }
        for (comment, min_noise) in [
            ("#min-noise=2 since May", 2000),
            ("# no min-noise=2", 0),
            ("# min-noise=", 0),
            ("# min-noise=-1", 0),
            ("# min-noise=NaN", 0),
            ("# min-noise=1e99", 0),
        ] {
            let entries = parse(format!("{plain} {comment}").as_bytes()).unwrap();
            assert_eq!(entries[0].min_noise, min_noise, "{comment}");
        }
    }

    #[test]
    fn a_budget_warns_of_just_the_devices_without_a_least_noise() {
        let entries = [Entry { min_noise: 1, ..entry("a", 1) }, entry("b", 2), entry("c", 3)];
        assert!(budget_warning(&entries).unwrap().contains("2 of 3 devices, b among them"));
        assert_eq!(budget_warning(&entries[..1]), None);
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
