//! Text files as people save them: with a byte-order mark, in UTF-16, with any line ending.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

/// Room for the per-step log of the longest run many times over.
const MAX_BYTES: usize = 1 << 30;

/// The text of a file, as [`decode`] gives it.
pub fn read(path: &Path) -> Result<String> {
    let attempt = || -> Result<String> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "it is a folder, not a file");
        check_size(metadata.len())?;
        // A pipe has no length, so the read is bounded too.
        let mut bytes = Vec::new();
        file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        decode(&bytes)
    };
    attempt().with_context(|| format!("cannot read {}", path.display()))
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n` alone.
pub fn decode(bytes: &[u8]) -> Result<String> {
    check_size(bytes.len() as u64)?;
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32 text; save it as UTF-8"),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a workbook, a document or a zip archive, not text; save it as plain text or CSV")
        }
        [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ if mostly_zero(bytes, 1) => utf16(bytes, u16::from_le_bytes)?,
        _ if mostly_zero(bytes, 0) => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    if let Some(at) = text.find('\0') {
        bail!("line {} holds a zero byte, so this is not a text file", last_line(&text[..at]));
    }
    Ok(unix_lines(text.trim_start_matches('\u{feff}')))
}

fn check_size(bytes: u64) -> Result<()> {
    ensure!(bytes <= MAX_BYTES as u64, "it is larger than the limit of {} MiB for text", MAX_BYTES >> 20);
    Ok(())
}

/// Whether most bytes at even (0) or odd (1) places are zero, as in UTF-16 of a Latin script.
fn mostly_zero(bytes: &[u8], parity: usize) -> bool {
    let start = &bytes[..bytes.len().min(1024)];
    start.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count() * 4 > start.len()
}

fn utf8(bytes: &[u8]) -> Result<String> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let at = error.valid_up_to();
        let line = last_line(&String::from_utf8_lossy(&bytes[..at]));
        anyhow!("line {line} is not UTF-8 (byte 0x{:02x}); save the file as UTF-8 text", bytes[at])
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for letter in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match letter {
            Ok(letter) => text.push(letter),
            Err(_) => bail!("line {} is not valid UTF-16; save the file as UTF-8 text", last_line(&text)),
        }
    }
    ensure!(rest.is_empty(), "its UTF-16 text is cut off in line {}", last_line(&text));
    Ok(text)
}

fn unix_lines(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The number of the line in which `text` ends.
fn last_line(text: &str) -> usize {
    unix_lines(text).matches('\n').count() + 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        for ending in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let saved = format!("{mark}name = \"Γ é\"{ending}seed = 1{ending}");
                let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.as_bytes(), &little, &big] {
                    assert_eq!(decode(bytes).unwrap(), "name = \"Γ é\"\nseed = 1\n");
                }
            }
        }
        assert_eq!(decode(b"").unwrap(), "");
    }

    #[test]
    fn what_is_not_text_is_refused_with_its_cause() {
        let cases: [(&[u8], &str); 5] = [
            (b"a\r\nb\r\ncaf\xe9\r\n", "line 3 is not UTF-8"),
            (b"\xff\xfea\0\n\0b", "cut off in line 2"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
            (b"PK\x03\x04rest", "workbook"),
            (b"some text\nand a \0", "line 2 holds a zero byte"),
        ];
        for (bytes, cause) in cases {
            let message = decode(bytes).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
