//! Telling from a file's first bytes whether it is text, and in which encoding.

/// Text has far fewer control bytes than one in this many. Random bytes have one in ten.
const BYTES_PER_CONTROL: usize = 20;

const UNPACK: &str = "unpack it, and give the text";
const EXPORT: &str = "save its text as a plain UTF-8 file";

/// The first bytes of the files that are most often mistaken for a text, what they are, and the mend.
const NOT_TEXT: [(&[u8], &str, &str); 9] = [
    (b"\x1f\x8b", "compressed with gzip", UNPACK),
    (b"\xfd7zXZ", "compressed with xz", UNPACK),
    (b"BZh91AY", "compressed with bzip2", UNPACK),
    (b"\x28\xb5\x2f\xfd", "compressed with Zstandard", UNPACK),
    (b"PK\x03\x04", "a zip archive or an office document", "unpack it, or save it as plain text"),
    (b"\xd0\xcf\x11\xe0", "an office document", EXPORT),
    (b"%PDF-", "a PDF", EXPORT),
    (b"PAR1\x15", "a Parquet table", EXPORT),
    (b"version https://git-lfs", "only a Git LFS pointer", "run `git lfs pull`"),
];

#[derive(Clone, Copy)]
pub enum Encoding {
    Utf8,
    /// With the function that reads a unit in the file's byte order.
    Utf16(fn([u8; 2]) -> u16),
    Utf32,
}

/// What a file is instead of text, and the mend.
#[derive(Debug, thiserror::Error)]
#[error("it is {what}, not text; {mend}")]
pub struct NotText {
    what: &'static str,
    mend: &'static str,
}

impl Encoding {
    /// Text in an old code page counts as UTF-8 here, so that decoding names the place where it is not.
    pub fn of(start: &[u8]) -> Result<Self, NotText> {
        if let Some(&(_, what, mend)) = NOT_TEXT.iter().find(|(magic, ..)| start.starts_with(magic)) {
            return Err(NotText { what, mend });
        }
        match start {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Ok(Self::Utf32),
            [0xff, 0xfe, ..] => return Ok(Self::Utf16(u16::from_le_bytes)),
            [0xfe, 0xff, ..] => return Ok(Self::Utf16(u16::from_be_bytes)),
            _ => {}
        }
        let controls = start.iter().filter(|&&byte| is_control(byte.into())).count();
        let has_few_controls = controls * BYTES_PER_CONTROL <= start.len();
        // The start may end in the middle of a character.
        let is_utf8 = str::from_utf8(start).err().is_none_or(|error| error.error_len().is_none());
        if is_utf8 && has_few_controls {
            return Ok(Self::Utf8);
        }
        let byte_orders: [fn([u8; 2]) -> u16; 2] = [u16::from_le_bytes, u16::from_be_bytes];
        if let Some(unit) = byte_orders.into_iter().find(|&unit| reads_as_utf16(start, unit)) {
            return Ok(Self::Utf16(unit));
        }
        if has_few_controls && !start.contains(&0) {
            return Ok(Self::Utf8);
        }
        Err(NotText { what: "a binary file", mend: "give a plain text file in UTF-8 or UTF-16" })
    }
}

/// Whether this is a control character that texts do not use. They use blanks, and logs use escapes.
fn is_control(unit: u16) -> bool {
    const ESCAPE: u16 = 0x1b;
    unit < 0x20 && !(0x09..=0x0d).contains(&unit) && unit != ESCAPE
}

/// Whether `start` is UTF-16 with no byte-order mark. Only the right order shows blanks, or mostly ASCII.
fn reads_as_utf16(start: &[u8], unit: fn([u8; 2]) -> u16) -> bool {
    let units: Vec<u16> = start.as_chunks().0.iter().copied().map(unit).collect();
    let has_blank = units.iter().any(|&unit| b" \r\n".map(u16::from).contains(&unit));
    let is_mostly_ascii = units.iter().filter(|&&unit| unit < 0x80).count() * 2 > units.len();
    // The last unit may be the first half of a pair.
    let faults = char::decode_utf16(units.iter().copied()).filter(Result::is_err).count();
    (has_blank || is_mostly_ascii) && faults <= 1 && !units.iter().any(|&unit| is_control(unit))
}
