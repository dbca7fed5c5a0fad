//! Lines of standard input, cut into numbers.
//!
//! A number is read as in a result CSV. No header shows the delimiter here, so each line must show it, or an
//! earlier line, or `--commas`.

use std::io::{self, BufRead, Read};

use anyhow::{Result, bail, ensure};
use flextrain::internal::support::numbers::{self, NumberReader, looks_grouped};
use flextrain::internal::support::text;

const MAX_LINE_BYTES: usize = 256 << 20;
/// Delimiters that are no part of any number. Beside one of them, a comma is a decimal mark.
const DELIMITERS: [char; 2] = [';', '|'];
/// The no-break, narrow no-break and thin spaces, which spreadsheets put between thousands.
const GROUP_SPACES: [char; 3] = ['\u{a0}', '\u{202f}', '\u{2009}'];

/// What a comma outside quotes does.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Commas {
    Separate,
    Decimal,
}

/// Standard input line by line, so that another program can wait for each answer.
pub fn lines() -> impl Iterator<Item = Result<String>> {
    let mut input = io::stdin().lock();
    let mut next_text = move || -> Result<Option<String>> {
        let is_utf16 = matches!(input.fill_buf()?, [0xfe | 0xff, ..]);
        let mut limited = input.by_ref().take(MAX_LINE_BYTES as u64 + 1);
        let mut bytes = Vec::new();
        // UTF-16, which PowerShell writes, is read whole: its lines do not end at a byte.
        let count = if is_utf16 {
            limited.read_to_end(&mut bytes)?
        } else {
            limited.read_until(b'\n', &mut bytes)?
        };
        ensure!(count <= MAX_LINE_BYTES, "it is longer than the limit of {} MiB", MAX_LINE_BYTES >> 20);
        (count > 0).then(|| text::decode(&bytes)).transpose()
    };
    std::iter::from_fn(move || next_text().transpose()).flat_map(|text| match text {
        Ok(text) => Vec::from_iter(text.lines().map(|line| Ok(line.to_owned()))),
        Err(error) => vec![Err(error)],
    })
}

/// Reads the lines of one input in turn.
#[derive(Default)]
pub struct LineReader {
    /// What the flag says, or a spreadsheet's `sep=` line.
    declared: Option<Commas>,
    /// Whether an earlier line, such as `1,2,3`, had commas that could only separate.
    has_seen_list: bool,
    numbers: NumberReader,
}

impl LineReader {
    pub fn new(declared: Option<Commas>) -> Self {
        Self { declared, ..Self::default() }
    }

    /// The values of a line. A blank line or a comment has none.
    pub fn read(&mut self, line: &str) -> Result<Vec<f32>> {
        // Plain numbers between spaces, as programs write them, leave nothing in doubt.
        if line.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-' | b'+' | b'e' | b' ')) {
            let read = |(word, place)| self.numbers.read(format_args!("value {place}"), word, false);
            return line.split_ascii_whitespace().zip(1..).map(read).collect();
        }
        // `numpy.savetxt` writes its header so. The space keeps a spreadsheet's `#DIV/0!` an error.
        if line.split_whitespace().next() == Some("#") {
            return Ok(Vec::new());
        }
        if let Some(delimiter) = line.trim().trim_matches('"').strip_prefix("sep=") {
            let commas = if delimiter == "," { Commas::Separate } else { Commas::Decimal };
            self.declared = self.declared.or(Some(commas));
            return Ok(Vec::new());
        }
        let comma_delimited = self.commas(line)? == Commas::Separate;
        let cells = split_outside_quotes(line, |c| DELIMITERS.contains(&c) || comma_delimited && c == ',');
        let is_table = cells.len() > 1 || line.trim().contains('\t');
        // A spreadsheet pads short rows with empty cells, but one between two numbers is a missing value.
        let first = cells.iter().position(|cell| !unquote(cell).is_empty()).unwrap_or(0);
        let end = cells.iter().rposition(|cell| !unquote(cell).is_empty()).map_or(0, |last| last + 1);
        let mut values = Vec::new();
        for cell in &cells[first..end] {
            ensure!(
                !unquote(cell).is_empty(),
                "value {} is empty; fill it in or remove it",
                values.len() + 1
            );
            for part in cell.split('\t') {
                for word in words(unquote(part), is_table)? {
                    let subject = format_args!("value {}", values.len() + 1);
                    let value = self.numbers.read(subject, word, comma_delimited)?;
                    values.push(value);
                }
            }
        }
        Ok(values)
    }

    /// What the commas of `line` do. It fails if they could as well stand inside numbers as between them.
    fn commas(&mut self, line: &str) -> Result<Commas> {
        if let Some(declared) = self.declared {
            return Ok(declared);
        }
        if line.contains(DELIMITERS) {
            return Ok(Commas::Decimal);
        }
        let unquoted = line.split('"').step_by(2).flat_map(str::split_whitespace);
        // A comma at the edge of a word, as in `1, 2`, can only separate.
        let joined: Vec<_> =
            unquoted.map(|word| word.trim_matches(',')).filter(|word| word.contains(',')).collect();
        let Some(example) = joined.first() else { return Ok(Commas::Separate) };
        if !joined.iter().all(|word| could_be_one_number(word)) {
            self.has_seen_list = true;
            return Ok(Commas::Separate);
        }
        match (self.has_seen_list, self.numbers.has_decimal_comma()) {
            (true, false) if joined.len() == 1 => Ok(Commas::Separate),
            (false, true) => Ok(Commas::Decimal),
            _ => bail!(
                "`{example}` could be one number or several, since a comma may also mark decimals or thousands; \
                 write decimal points with spaces between the numbers, or pass --commas separate or --commas decimal"
            ),
        }
    }
}

fn could_be_one_number(word: &str) -> bool {
    numbers::value::<f32>(word).is_some() || looks_grouped(word, ',') || looks_grouped(word, '.')
}

fn split_outside_quotes(line: &str, is_delimiter: impl Fn(char) -> bool) -> Vec<&str> {
    let mut is_quoted = false;
    let ends_cell = |c: char| {
        is_quoted ^= c == '"';
        !is_quoted && is_delimiter(c)
    };
    line.split(ends_cell).collect()
}

fn unquote(cell: &str) -> &str {
    cell.trim_matches(|c: char| c == '"' || c.is_whitespace())
}

/// The numbers in one cell. Spaces separate them, unless they could be setting off thousands.
fn words(cell: &str, is_table: bool) -> Result<Vec<&str>> {
    let doubt = |number: &str| {
        format!("`{number}` could be one number or several; write numbers with no thousands separator")
    };
    ensure!(!(is_table && looks_grouped(cell, ' ')), doubt(cell));
    if cell.ends_with('%') && numbers::value::<f32>(cell).is_some() {
        return Ok(vec![cell]);
    }
    for word in cell.split(' ').filter(|word| !word.is_ascii()) {
        ensure!(!GROUP_SPACES.iter().any(|&space| looks_grouped(word, space)), doubt(word));
    }
    Ok(cell.split_whitespace().map(unquote).filter(|word| !word.is_empty()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, declared: Option<Commas>) -> Result<Vec<f32>> {
        let mut reader = LineReader::new(declared);
        Ok(text.lines().map(|line| reader.read(line)).collect::<Result<Vec<_>>>()?.concat())
    }

    #[test]
    fn every_spelling_gives_the_same_values() {
        for text in [
            "0.25 -1.5 3 4",
            "0.25,-1.5,3,4,,",
            "0.25, -1.5, 3, 4",
            "0.25\t\t-1.5\t3\u{a0}4",
            "0.25;-1.5;3;4",
            "0,25; −1,5 ;3;4;;\n;;;",
            "25 %|-150%|3|4E+00",
            "\"0,25\",\"-1,5\",\"3\",4",
            "\"0.25 -1.5\" \"3\" \"4\"",
            "0.25,-1.5\n3,4",
            "# a, b; c\n#\n0.25 -1.5 3 4",
            "0,25;\n-1,5\n3\n4",
            "sep=;\n0,25\n-1,5\n3\n4",
        ] {
            assert_eq!(read(text, None).unwrap(), [0.25, -1.5, 3.0, 4.0], "{text:?}");
        }
        assert_eq!(read("1,2,3\n1 234\n-1,-2", None).unwrap(), [1.0, 2.0, 3.0, 1.0, 234.0, -1.0, -2.0]);
    }

    #[test]
    fn the_flag_settles_what_commas_do() {
        assert_eq!(read("0,25\t1,500", Some(Commas::Decimal)).unwrap(), [0.25, 1.5]);
        assert_eq!(read("0,25\t1,500", Some(Commas::Separate)).unwrap(), [0.0, 25.0, 1.0, 500.0]);
    }

    #[test]
    fn digits_are_rounded_once() {
        // This lies just above the tie between 1 and the next float32. Going through a double would give 1.
        assert_eq!(read("1,0000000596046447753906251;", None).unwrap(), [1.0f32.next_up()]);
    }

    #[test]
    fn what_has_two_readings_is_refused() {
        for (text, cause) in [
            ("0,25\t1,5", "`0,25` could be one number or several"),
            ("0,25 1,5", "--commas"),
            ("0,25, 1,5", "--commas"),
            ("3\n-1,5e-3", "`-1,5e-3`"),
            ("1,200.5", "--commas"),
            ("1,234,567 8", "--commas"),
            ("1.234,5", "--commas"),
            ("1,2,3\n0,25\t1,5", "--commas"),
            ("\"1,200.5\"", "decimals or thousands"),
            ("2,\"1,200\"", "value 2 is `1,200`"),
            ("1 234,5;2", "no thousands separator"),
            ("1 234.5\t2", "no thousands separator"),
            ("2 1\u{202f}234", "no thousands separator"),
            ("0,5;2\n1.234;3", "another decimal mark"),
            ("1.234,5;2", "not a number"),
            ("1;;3", "value 2 is empty"),
            ("#DIV/0! 1", "not a number"),
            ("1 two", "value 2 is `two`"),
        ] {
            let message = read(text, None).unwrap_err().to_string();
            assert!(message.contains(cause), "{text:?} gave {message}");
        }
    }
}
