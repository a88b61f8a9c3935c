//! The one reader of text files, so that a file saved on Windows reads like any other.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::ConfigError;

const MAX_FILE: u64 = 16 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let wrong = |problem: String| ConfigError::new(path.display(), problem);
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| wrong(format!("cannot be read: {error}; check the path and its permissions")))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(wrong("is over 16 MiB; check that this is the file you mean".into()));
    }
    let text = decode(&bytes).map_err(wrong)?;
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => Err("is not UTF-8 or UTF-16 text; save it as UTF-8".into()),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        }),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| "is damaged UTF-16; save it as UTF-8".into())
}
