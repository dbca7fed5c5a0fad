//! Tables and paragraphs that fit a terminal of 100 columns.

use std::ops::Range;

const COLUMNS: usize = 100;
const GAP: usize = 2;
/// In a table that is too wide, a longer name stands on a line of its own.
const LONGEST_NAME: usize = 36;

fn width(text: &str) -> usize {
    text.chars().count()
}

/// A name must not be able to send escape codes to the terminal.
fn line(text: &str) -> String {
    format!("{}\n", text.replace(char::is_control, " ").trim_end())
}

/// `text`, broken at spaces.
pub fn paragraph(text: &str) -> String {
    let mut lines = Vec::<String>::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(last) if width(last) + 1 + width(word) <= COLUMNS => *last = format!("{last} {word}"),
            _ => lines.push(word.to_owned()),
        }
    }
    lines.iter().map(|text| line(text)).collect()
}

/// Runs of the columns after the first, each of which fits beside the first. A difference stays beside its result.
fn blocks(header: &[String], widths: &[usize]) -> Vec<Range<usize>> {
    let mut blocks = Vec::<Range<usize>>::new();
    let mut column = 1;
    for together in header[1..].chunk_by(|_, next| next.starts_with("vs ")) {
        let end = column + together.len();
        let fits = |start: usize| widths[0] + widths[start..end].iter().sum::<usize>() <= COLUMNS + GAP;
        match blocks.last_mut() {
            Some(block) if fits(block.start) => block.end = end,
            _ => blocks.push(column..end),
        }
        column = end;
    }
    blocks
}

/// What a diagnosis or a search ends with.
pub fn findings(heading: &str, sentences: &[String], table: &str) -> String {
    let text: String = sentences.iter().map(|sentence| paragraph(sentence)).collect();
    format!("{}\n{text}\n{table}", paragraph(heading))
}

/// Aligned columns, the first of which names the rows. A table that is too wide goes on below, with the names again.
pub fn table(header: &[String], rows: &[Vec<String>]) -> String {
    let all_rows = || std::iter::once(header).chain(rows.iter().map(Vec::as_slice));
    let column_width = |column: usize| all_rows().map(|row| width(&row[column]) + GAP).max().unwrap_or(0);
    let mut widths = Vec::from_iter((0..header.len()).map(column_width));
    if blocks(header, &widths).len() > 1 {
        widths[0] = widths[0].min(LONGEST_NAME + GAP);
    }
    let padded =
        |text: &str, column: usize| text.to_owned() + &" ".repeat(widths[column].saturating_sub(width(text)));
    let block_text = |block: Range<usize>| {
        let row_text = |row: &[String]| {
            let cells: String = block.clone().map(|column| padded(&row[column], column)).collect();
            match width(&row[0]) + GAP <= widths[0] {
                true => line(&(padded(&row[0], 0) + &cells)),
                false => paragraph(&row[0]) + &line(&(padded("", 0) + &cells)),
            }
        };
        all_rows().map(row_text).collect::<String>()
    };
    Vec::from_iter(blocks(header, &widths).into_iter().map(block_text)).join("\n")
}

#[test]
fn a_wide_table_fits_and_loses_no_cell() {
    let row = |name: &str| {
        Vec::from_iter(
            [name.to_owned()].into_iter().chain((1..9).map(|column| format!("{name:.4}{column:0>12}"))),
        )
    };
    let rows = [row("short"), row(&"long name, ".repeat(12))];
    let text = table(&row("header"), &rows);
    assert!(text.lines().all(|line| width(line) <= COLUMNS), "{text}");
    assert!(rows.iter().flat_map(|row| &row[1..]).all(|cell| text.contains(cell)), "{text}");
}
