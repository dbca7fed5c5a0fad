//! Streaming a text's characters into memory as a clean file would hold them.

use std::io::Read;

use anyhow::{Result, bail, ensure};
use indicatif::HumanBytes;

use super::encoding::Encoding;
use super::packed::PackedSequence;
use crate::support::interrupt;
use crate::support::machine::{MemoryLimit, memory_limits};

/// How much is read at a time. The first chunk decides the encoding.
pub const CHUNK_BYTES: usize = 1 << 16;
/// The share of the memory limit that a text may fill. A model needs the rest.
const MEMORY_SHARE: f64 = 0.8;
const BYTE_ORDER_MARK: char = '\u{feff}';
const SAVE_AS_UTF8: &str = "save the file as UTF-8, for example with `iconv -f ENCODING -t UTF-8`";

/// Joins files into one sequence of characters, with no byte-order marks and with `\n` at the end of each line.
pub struct TextReader<'a> {
    pub characters: PackedSequence,
    pub memory_limit: MemoryLimit,
    /// The sorted characters that the text may hold, if it may not hold all.
    allowed: Option<&'a [char]>,
    /// The line and column of the next character in the current file, both from 1.
    line: usize,
    column: usize,
    follows_return: bool,
}

impl<'a> TextReader<'a> {
    pub fn new(allowed: Option<&'a [char]>) -> Self {
        Self {
            characters: PackedSequence::for_characters(),
            memory_limit: memory_limits().swap_remove(0),
            allowed,
            line: 1,
            column: 1,
            follows_return: false,
        }
    }

    /// Appends a file, which is read once and so may be a pipe. After a `NotText` error nothing has been appended.
    pub fn append(&mut self, mut file: impl Read) -> Result<()> {
        self.line = 1;
        self.column = 1;
        self.follows_return = false;
        let mut read_chunk = |bytes: &mut Vec<u8>| file.by_ref().take(CHUNK_BYTES as u64).read_to_end(bytes);
        let mut pending = Vec::new();
        read_chunk(&mut pending)?;
        let encoding = Encoding::of(&pending)?;
        loop {
            let used = match encoding {
                Encoding::Utf8 => self.append_utf8(&pending)?,
                Encoding::Utf16(unit) => self.append_utf16(&pending, unit)?,
                Encoding::Utf32 => bail!("it is UTF-32 text; {SAVE_AS_UTF8}"),
            };
            pending.drain(..used);
            self.check_memory()?;
            interrupt::check()?;
            if read_chunk(&mut pending)? == 0 {
                break;
            }
        }
        ensure!(
            pending.is_empty(),
            "it ends in the middle of a character at {}, so it is cut off or in another encoding; {SAVE_AS_UTF8}",
            self.place()
        );
        Ok(())
    }

    /// Returns how many bytes were used. The rest are the start of a character.
    fn append_utf8(&mut self, bytes: &[u8]) -> Result<usize> {
        let fault = str::from_utf8(bytes).err();
        let used = fault.map_or(bytes.len(), |fault| fault.valid_up_to());
        str::from_utf8(&bytes[..used])?.chars().try_for_each(|character| self.push(character))?;
        if fault.is_some_and(|fault| fault.error_len().is_some()) {
            bail!("{} is not UTF-8 (byte 0x{:02x}); {SAVE_AS_UTF8}", self.place(), bytes[used]);
        }
        Ok(used)
    }

    /// Returns how many bytes were used. The rest are the start of a character.
    fn append_utf16(&mut self, bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<usize> {
        const HIGH_SURROGATES: std::ops::Range<u16> = 0xd800..0xdc00;
        let pairs = match bytes.as_chunks().0 {
            [whole @ .., last] if HIGH_SURROGATES.contains(&unit(*last)) => whole,
            whole => whole,
        };
        for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
            let Ok(character) = character else {
                bail!("{} is not valid UTF-16; {SAVE_AS_UTF8}", self.place())
            };
            self.push(character)?;
        }
        Ok(size_of_val(pairs))
    }

    #[inline]
    fn push(&mut self, saved: char) -> Result<()> {
        let follows_return = std::mem::replace(&mut self.follows_return, saved == '\r');
        let character = match saved {
            '\n' if follows_return => return Ok(()),
            // Files that were joined by `cat` have their marks at the starts of lines.
            BYTE_ORDER_MARK if self.column == 1 => return Ok(()),
            '\r' => '\n',
            other => other,
        };
        if self.characters.push(character.into()) {
            self.check_new(character)?;
        }
        self.column += 1;
        if character == '\n' {
            self.line += 1;
            self.column = 1;
        }
        Ok(())
    }

    #[cold]
    fn check_new(&self, character: char) -> Result<()> {
        ensure!(character != '\0', "{} holds a zero byte, which no text does; remove it", self.place());
        match self.allowed {
            Some(allowed) if allowed.binary_search(&character).is_err() => bail!(
                "{} holds {character:?} (U+{:04X}), which is not among the {} characters of the model's vocabulary; \
                 remove or replace it, or train a new model on this text",
                self.place(),
                u32::from(character),
                allowed.len()
            ),
            _ => Ok(()),
        }
    }

    fn check_memory(&self) -> Result<()> {
        let MemoryLimit { bytes, source, .. } = self.memory_limit;
        ensure!(
            self.characters.bytes() as f64 <= MEMORY_SHARE * bytes as f64,
            "the text does not fit in the {} of memory that {source} allows; give a part of it",
            HumanBytes(bytes)
        );
        Ok(())
    }

    fn place(&self) -> String {
        format!("line {}, column {}", self.line, self.column)
    }
}
