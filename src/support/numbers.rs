//! Numbers as people and spreadsheets write them. Result CSVs and `quantize` both read theirs here.

use std::cell::Cell;
use std::fmt::Display;
use std::str::FromStr;

use anyhow::{Result, anyhow, ensure};

/// Reads the numbers of one file, which must all have the same decimal mark.
#[derive(Default)]
pub struct NumberReader {
    /// The decimal mark met so far. With both in one file, one of them groups thousands.
    decimal_mark: Cell<Option<char>>,
}

/// Whether `cell` could be a number whose thousands are set off by `mark`, as in "1,234" or "1.234.567,5".
pub fn looks_grouped(cell: &str, mark: char) -> bool {
    // Most cells have no mark with three digits after it, and a million of them must not wait for the rest.
    let is_group = |bytes: &[u8]| !bytes[0].is_ascii_digit() && bytes[1..].iter().all(u8::is_ascii_digit);
    if !cell.as_bytes().windows(4).any(is_group) || !cell.contains(mark) {
        return false;
    }
    let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = cell.trim_start_matches(['-', '−', '+']);
    let decimal_point = |c: char| matches!(c, '.' | ',') && c != mark;
    let (whole, fraction) = unsigned.split_once(decimal_point).unwrap_or((unsigned, ""));
    let Some((head, tail)) = whole.split_once(mark) else { return false };
    let is_head = (1..=3).contains(&head.len()) && !head.starts_with('0') && is_digits(head);
    is_head && tail.split(mark).all(|group| group.len() == 3 && is_digits(group)) && is_digits(fraction)
}

/// The value of a number with either decimal mark, either minus sign, and perhaps a percent sign.
///
/// The digits are rounded once, straight to `T`.
pub fn value<T: FromStr>(cell: &str) -> Option<T> {
    cell.parse().ok().or_else(|| {
        let plain = cell.replace(',', ".").replace('−', "-");
        match plain.strip_suffix('%') {
            Some(percent) => format!("{}e-2", percent.trim_end()).parse().ok(),
            None => plain.parse().ok(),
        }
    })
}

impl NumberReader {
    /// The number in `cell`, which an error calls `subject`.
    ///
    /// `comma_delimited` says that commas also separate cells. A spreadsheet that writes those uses a decimal
    /// point as a rule, so its "1,234" is doubtful.
    pub fn read<T: FromStr>(&self, subject: impl Display, cell: &str, comma_delimited: bool) -> Result<T> {
        ensure!(
            !(comma_delimited && looks_grouped(cell, ',')),
            "{subject} is `{cell}`, where `,` could mark decimals or thousands; write a plain number"
        );
        let number = value(cell).ok_or_else(|| {
            anyhow!("{subject} is `{cell}`, which is not a number; write a plain number, such as 1234.5")
        })?;
        if let Some(mark) = cell.chars().find(|c| matches!(c, '.' | ',')) {
            ensure!(
                self.decimal_mark.replace(Some(mark)).is_none_or(|earlier| earlier == mark),
                "{subject} is `{cell}`, but earlier numbers have another decimal mark; \
                 save the file with one mark and no thousands separators"
            );
        }
        Ok(number)
    }

    /// Whether a number with a decimal comma has been read.
    pub fn has_decimal_comma(&self) -> bool {
        self.decimal_mark.get() == Some(',')
    }
}
