//! The one place that reads a result CSV: as training wrote it, or as a spreadsheet saved it again.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use csv::{ReaderBuilder, StringRecord};

use crate::format::current_name;
use crate::support::numbers::{NumberReader, looks_grouped};
use crate::support::text;

/// How far down the header may be, below titles and blank rows.
const HEADER_SEARCH_LINES: usize = 20;

pub const ROLES: [&str; 7] = ["activation", "delta", "weight", "gradient", "state", "norm", "operand"];

struct Layout {
    columns: Vec<String>,
    delimiter: u8,
    numbers: NumberReader,
}

/// One row, with cells found by their column's name. A missing column reads as empty cells.
pub struct Row<'a> {
    layout: &'a Layout,
    record: &'a StringRecord,
}

impl Row<'_> {
    pub fn text(&self, column: &str) -> &str {
        let index = self.layout.columns.iter().position(|name| name == column);
        index.and_then(|index| self.record.get(index)).unwrap_or("").trim()
    }

    /// The row's role. An unknown one is refused, since its site would drop out of every overview.
    pub fn role(&self) -> Result<&'static str> {
        let cell = self.text("role");
        let role = ROLES.into_iter().find(|role| role.eq_ignore_ascii_case(cell));
        role.with_context(|| format!("role is `{cell}`; write one of {}", ROLES.join(", ")))
    }

    /// The row's format, by its present name.
    pub fn format(&self) -> String {
        current_name(self.text("format"))
    }

    /// The cell's number, or `None` if it is empty.
    pub fn number(&self, column: &str) -> Result<Option<f64>> {
        let cell = self.text(column);
        if cell.is_empty() {
            return Ok(None);
        }
        self.layout.numbers.read(column, cell, self.layout.delimiter == b',').map(Some)
    }

    /// The cell's whole number, or `None` if it is empty.
    pub fn whole(&self, column: &str) -> Result<Option<f64>> {
        let cell = self.text(column);
        let grouped = looks_grouped(cell, '.') || looks_grouped(cell, ',');
        ensure!(!grouped, "{column} is `{cell}`; write a whole number with no thousands separator");
        let number = self.number(column)?;
        ensure!(number.is_none_or(|n| n.fract() == 0.0), "{column} is `{cell}`; write a whole number");
        Ok(number)
    }

    /// The whole number of a cell that may not be empty.
    pub fn count(&self, column: &str) -> Result<f64> {
        self.whole(column)?.with_context(|| format!("{column} is empty; fill it in or delete the row"))
    }

    /// The cell's fraction, from 0 to 1.
    pub fn share(&self, column: &str) -> Result<Option<f64>> {
        let share = self.number(column)?;
        let wrong = share.is_some_and(|share| share.is_finite() && !(0.0..=1.0).contains(&share));
        ensure!(!wrong, "{column} is `{}`; write a fraction from 0 to 1, or add a % sign", self.text(column));
        Ok(share)
    }
}

/// Finds the first line that names every column in `needed`, and the delimiter with which it does.
fn find_header(text: &str, needed: &[&str]) -> Option<(usize, Layout)> {
    for (number, line) in text.lines().enumerate().take(HEADER_SEARCH_LINES) {
        for delimiter in *b",;\t|" {
            let tidy =
                |name: &str| name.trim().trim_matches('"').trim().to_lowercase().replace([' ', '-'], "_");
            let columns: Vec<_> = line.split(char::from(delimiter)).map(tidy).collect();
            if needed.iter().all(|name| columns.iter().any(|column| column == name)) {
                return Some((number, Layout { columns, delimiter, numbers: NumberReader::default() }));
            }
        }
    }
    None
}

fn parse(text: &str, needed: &[&str], closed: bool, mut visit: impl FnMut(&Row) -> Result<()>) -> Result<()> {
    // In a file still being written, even a last line with all its cells may stop inside a number.
    let text = if closed { text } else { &text[..text.rfind('\n').map_or(0, |end| end + 1)] };
    if text.trim().is_empty() {
        return Ok(());
    }
    let (above, layout) = find_header(text, needed).with_context(|| {
        format!("no header names the columns {}; restore the header and those columns", needed.join(", "))
    })?;
    let named =
        |columns: &[String]| columns.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
    let width = named(&layout.columns);
    for (index, name) in layout.columns.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        ensure!(!layout.columns[..index].contains(name), "two columns are named `{name}`; rename one");
    }
    let rows = text.splitn(above + 2, '\n').nth(above + 1).unwrap_or("");
    let mut reader = ReaderBuilder::new()
        .delimiter(layout.delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(rows.as_bytes());
    let mut record = StringRecord::new();
    while reader.read_record(&mut record)? {
        let blank = |cell: &str| cell.trim().is_empty();
        if record.iter().all(blank) {
            continue;
        }
        let outcome = if record.len() < width || !record.iter().skip(width).all(blank) {
            Err(anyhow!("it has {} cells and the header has {width}; fix or delete the row", record.len()))
        } else {
            visit(&Row { layout: &layout, record: &record })
        };
        outcome.with_context(|| format!("line {}", reader_line(rows, &record) + above + 1))?;
    }
    Ok(())
}

/// A record's line. The csv crate's own count starts at the blank lines before the record.
fn reader_line(rows: &str, record: &StringRecord) -> usize {
    let Some(position) = record.position() else { return 0 };
    let rest = rows.as_bytes().iter().skip(position.byte() as usize);
    position.line() as usize + rest.take_while(|&&byte| byte == b'\n').count()
}

/// Calls `visit` for each row of a file. One that does not exist has no rows.
/// `closed` says that the file's writer ended in good order.
pub fn read(path: &Path, needed: &[&str], closed: bool, visit: impl FnMut(&Row) -> Result<()>) -> Result<()> {
    if !path.exists() {
        return Ok(());
    }
    parse(&text::read(path)?, needed, closed, visit)
        .with_context(|| format!("cannot read {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn losses(text: &str, closed: bool) -> Result<Vec<(f64, Option<f64>)>> {
        let mut rows = Vec::new();
        parse(text, &["step", "loss"], closed, |row| {
            rows.push((row.count("step")?, row.number("loss")?));
            Ok(())
        })?;
        Ok(rows)
    }

    #[test]
    fn spreadsheet_forms_give_the_same_numbers() {
        for text in [
            "step,loss\n1,2.125\n2,\n",
            "step,loss\n1,2.125\n2,",
            "sep=;\nstep;loss\n1;2,125\n;\n\n2;\n",
            "My run\n\n\"Step\"\t Loss \t\n1\t2.125E+00\t\n2\t\t\n",
            "loss,note,step\n212.5%,\"a, b\",1\n,,2.0\n",
        ] {
            assert_eq!(losses(text, true).unwrap(), [(1.0, Some(2.125)), (2.0, None)], "{text:?}");
        }
    }

    #[test]
    fn a_live_file_loses_only_its_unfinished_line() {
        assert_eq!(losses("step,loss\n1,2.5\n2,1", false).unwrap(), [(1.0, Some(2.5))]);
        assert_eq!(losses("step,lo", false).unwrap(), []);
    }

    #[test]
    fn doubtful_cells_are_refused_with_their_line() {
        for (text, cause) in [
            ("step,loss\n1,\"1,234\"\n", "line 2: loss is `1,234`"),
            ("step;loss\n1;0,5\n\n2;1.234\n", "line 4: loss is `1.234`"),
            ("step;loss\n1.000;0,5\n", "thousands"),
            ("step,loss\n1,0,5\n", "3 cells"),
            ("step,loss\n1\n", "1 cells"),
            ("step,loss\n1,#VALUE!\n", "plain number"),
            ("1,2.5\n", "no header"),
        ] {
            let message = format!("{:#}", losses(text, true).unwrap_err());
            assert!(message.contains(cause), "{text:?} gave {message}");
        }
    }
}
