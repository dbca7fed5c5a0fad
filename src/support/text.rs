//! Text files as people save them: in the encoding that a byte-order mark names or else in UTF-8, with any line ending.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// The most text that is held as one string: the per-step log of the longest run many times over.
const MAX_BYTES: u64 = 1 << 30;
/// How much is decoded at a time.
pub const PIECE_BYTES: usize = 1 << 16;
const REMEDY: &str = "save it as plain text in UTF-8";

/// The text of a file, as [`decode`] gives it.
pub fn read(path: &Path) -> Result<String> {
    let attempt = || -> Result<String> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "it is a folder, not a file");
        check_size(metadata.len())?;
        collect(file)
    };
    attempt().with_context(|| format!("cannot read {}", path.display()))
}

/// The whole text, as [`stream`] gives it.
pub fn decode(bytes: &[u8]) -> Result<String> {
    collect(bytes)
}

fn collect(file: impl Read) -> Result<String> {
    let mut text = String::new();
    stream(file, |piece| {
        text += piece;
        check_size(text.len() as u64)
    })?;
    Ok(text)
}

/// Refuses more text than may be held as one string.
pub fn check_size(bytes: u64) -> Result<()> {
    ensure!(bytes <= MAX_BYTES, "it is larger than the limit of {} MiB for text", MAX_BYTES >> 20);
    Ok(())
}

/// Hands a text to `visit` in pieces, with no byte-order mark and with `\n` alone at the end of each line.
///
/// The file is read once, so it may be a pipe. Whatever is not valid text is refused with its line.
pub fn stream(file: impl Read, mut visit: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let mut file = BufReader::new(file);
    // The decoder leaves UTF-8 as it is, but it turns a fault in UTF-16 into the replacement character.
    let is_utf16 = matches!(file.fill_buf()?, [0xfe | 0xff, ..]);
    let is_fault = |character| character == '\0' || is_utf16 && character == char::REPLACEMENT_CHARACTER;
    let decoder = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file);
    let mut decoder = BufReader::new(decoder);
    let mut bytes = Vec::new();
    let mut line = 1;
    loop {
        let is_last = decoder.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut bytes)? < PIECE_BYTES;
        let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let valid = &valid[..valid.find(is_fault).unwrap_or(valid.len())];
        // The next piece may complete a character, which has four bytes at most, or a line ending.
        let may_go_on = !is_last && bytes.len() - valid.len() < 4;
        let used = if may_go_on { valid.strip_suffix('\r').unwrap_or(valid) } else { valid };
        let piece = used.replace("\r\n", "\n").replace('\r', "\n");
        line += piece.matches('\n').count();
        if let Some(&byte) = bytes.get(valid.len()).filter(|_| !may_go_on) {
            ensure!(
                byte != 0,
                "line {line} holds a zero byte, as binary files and UTF-32 do, and UTF-16 with no byte-order mark; {REMEDY}"
            );
            ensure!(
                !is_utf16,
                "line {line} is not valid UTF-16, or holds U+FFFD, which marks a lost character; {REMEDY}"
            );
            bail!("line {line} is not UTF-8 (byte 0x{byte:02x}); {REMEDY}");
        }
        visit(&piece)?;
        if is_last {
            return Ok(());
        }
        bytes.drain(..used.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In UTF-8 with and without a byte-order mark, and in UTF-16 of both byte orders.
    fn encodings(text: &str) -> [Vec<u8>; 4] {
        let marked = format!("\u{feff}{text}");
        let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
        [text.into(), marked.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text_wherever_a_piece_ends() {
        for padding in (PIECE_BYTES - 8..=PIECE_BYTES).chain([0]) {
            let clean = format!("{}🎭\n\nΓ é\n", "a".repeat(padding));
            for ending in ["\n", "\r\n", "\r"] {
                let saved = encodings(&clean.replace('\n', ending));
                assert!(saved.iter().all(|bytes| decode(bytes).unwrap() == clean));
            }
        }
        assert!(encodings("").iter().all(|bytes| decode(bytes).unwrap().is_empty()));
        assert_eq!(decode("\u{fffd}".as_bytes()).unwrap(), "\u{fffd}");
    }

    #[test]
    fn what_is_not_text_is_refused_with_its_line() {
        let late = [&b"\n".repeat(PIECE_BYTES - 1)[..], b"\xe9 and more"].concat();
        let cases: [(&[u8], &str); 8] = [
            (b"a\r\nb\rcaf\xe9\r\n", "line 3 is not UTF-8 (byte 0xe9)"),
            (b"\xef\xbb\xbfa\ncut \xe4\xb8", "line 2 is not UTF-8"),
            (&late, "line 65536 is not UTF-8"),
            (b"\xff\xfea\0\n\0b", "line 2 is not valid UTF-16"),
            (b"\xff\xfea\0\0\xdcb\0", "line 1 is not valid UTF-16"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
            (b"a\0b\0", "UTF-16 with no byte-order mark"),
            (b"some text\nand a \0", "line 2 holds a zero byte"),
        ];
        for (bytes, cause) in cases {
            let message = decode(bytes).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
