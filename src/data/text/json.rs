//! The `text` field of each record in JSON Lines, or in a JSON list.

use anyhow::{Context, Result, anyhow};
use serde_json::Value;

use crate::data::store::some_of;
use crate::support::text;

type Visit<'a> = &'a mut dyn FnMut(&str) -> Result<()>;

/// Whether a text begins with an object, or with a list of them.
pub fn starts_like_json(start: &str) -> bool {
    let start = String::from_iter(start.chars().filter(|character| !character.is_whitespace()).take(3));
    start.starts_with("{\"") || start.starts_with("[{\"")
}

/// Parses JSON that comes in pieces: an object on each line, or one list of objects.
#[derive(Default)]
pub struct JsonRecords {
    /// What has not been parsed yet.
    pending: String,
    lines: usize,
}

impl JsonRecords {
    pub fn push(&mut self, piece: &str, visit: Visit) -> Result<()> {
        for part in piece.split_inclusive('\n') {
            self.pending += part;
            text::check_size(self.pending.len() as u64)
                .context("write it with one short record to a line")?;
            if part.ends_with('\n') && !self.is_list() {
                self.parse_line(visit)?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self, visit: Visit) -> Result<()> {
        if !self.is_list() {
            return self.parse_line(visit);
        }
        let list: Vec<Value> = serde_json::from_str(&self.pending).context("it is not valid JSON")?;
        (1..).zip(list).try_for_each(|(row, record)| {
            visit_object(&record, visit).with_context(|| format!("record {row}"))
        })
    }

    fn is_list(&self) -> bool {
        self.pending.trim_start().starts_with('[')
    }

    fn parse_line(&mut self, visit: Visit) -> Result<()> {
        self.lines += 1;
        let line = self.pending.trim_start_matches('\u{feff}').trim_end();
        if !line.is_empty() {
            let record = serde_json::from_str(line).map_err(|error| {
                let column = error.column();
                let advice =
                    "JSON Lines has one whole object to a line, with no NaN and no half of a surrogate pair";
                anyhow!("line {} is cut off or not JSON at column {column}; {advice}", self.lines)
            })?;
            visit_object(&record, visit).with_context(|| format!("the JSON in line {}", self.lines))?;
        }
        self.pending.clear();
        Ok(())
    }
}

fn visit_object(record: &Value, visit: Visit) -> Result<()> {
    let fields = record.as_object().context("it is not an object with a `text` field")?;
    let text = fields.get("text").with_context(|| {
        format!(
            "it has no `text` among its fields ({}); give that name to the field with the text",
            some_of(fields.keys())
        )
    })?;
    visit(text.as_str().context("its `text` is not a string; fix or drop the record")?)
}
