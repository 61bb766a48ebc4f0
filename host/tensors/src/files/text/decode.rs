//! From a text file's bytes to UTF-8 with `\n` after every line.

use std::io::{self, BufRead, BufReader, Read, Seek};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::files::problem::{Problem, refuse};

/// How much of a file's start is looked at to tell its form.
pub(super) const SAMPLE: u64 = 1 << 20;

/// The file's encoding, and whether that is a guess at a legacy code page.
pub(super) fn encoding(
    file: &mut (impl Read + Seek),
) -> Result<(&'static Encoding, bool), Problem> {
    let mut sample = Vec::new();
    file.rewind()?;
    file.take(SAMPLE).read_to_end(&mut sample)?;
    if sample.starts_with(&[0xff, 0xfe, 0, 0]) || sample.starts_with(&[0, 0, 0xfe, 0xff]) {
        refuse!("it is UTF-32 text; save it as UTF-8");
    }
    if let Some((encoding, _)) = Encoding::for_bom(&sample) {
        return Ok((encoding, false));
    }
    // In UTF-16, every digit has a zero byte on the same side.
    let zeros = |side| sample.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (0, 0) => {}
        (even, odd) if odd > sample.len() / 4 && even < odd / 8 + 1 => {
            return Ok((UTF_16LE, false));
        }
        (even, odd) if even > sample.len() / 4 && odd < even / 8 + 1 => {
            return Ok((UTF_16BE, false));
        }
        _ => refuse!("it is neither text nor a .npy, .npz or .safetensors file; save it as one"),
    }
    // The sample may end within a character.
    let whole = (sample.len() as u64) < SAMPLE;
    if str::from_utf8(&sample).err().is_none_or(|error| error.error_len().is_none() && !whole) {
        return Ok((UTF_8, false));
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, whole);
    Ok((detector.guess(None, Utf8Detection::Deny), true))
}

/// The text from the file's start.
pub(super) fn lines<'a>(
    file: &'a mut (impl Read + Seek),
    encoding: &'static Encoding,
) -> io::Result<impl Read + 'a> {
    file.rewind()?;
    let text = DecodeReaderBytesBuilder::new().encoding(Some(encoding)).strip_bom(true).build(file);
    Ok(Newlines { text: BufReader::new(text.chain(&b"\n"[..])), after_return: false })
}

/// Turns CR and CRLF into LF, so that lines are counted as an editor counts them.
struct Newlines<R> {
    text: R,
    after_return: bool,
}

impl<R: BufRead> Read for Newlines<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let text = self.text.fill_buf()?;
            let taken = text.len().min(out.len());
            let mut written = 0;
            for &byte in &text[..taken] {
                if !(self.after_return && byte == b'\n') {
                    out[written] = if byte == b'\r' { b'\n' } else { byte };
                    written += 1;
                }
                self.after_return = byte == b'\r';
            }
            self.text.consume(taken);
            if written > 0 || taken == 0 {
                return Ok(written);
            }
        }
    }
}
