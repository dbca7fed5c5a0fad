//! How many of a run's writes, and of its integer sums, overflowed in training.

use anyhow::Result;

use super::run::Run;
use super::sheet::{self, Row};

#[derive(Clone, Copy, Default)]
pub struct Overflows {
    pub count: f64,
    pub out_of: f64,
}

impl Overflows {
    fn in_row(row: &Row, column: &str) -> Result<Self> {
        Ok(Self { count: row.whole("overflows")?.unwrap_or(0.0), out_of: row.count(column)? })
    }

    /// The sum of `parts`, unless there are none.
    pub fn total(parts: impl IntoIterator<Item = Self>) -> Option<Self> {
        parts.into_iter().reduce(|a, b| Self { count: a.count + b.count, out_of: a.out_of + b.out_of })
    }

    /// In the sums of accumulators.csv.
    pub fn of_sums(run: &Run) -> Result<Option<Self>> {
        let mut parts = Vec::new();
        run.rows("accumulators.csv", &["sums", "overflows"], |row| {
            parts.push(Self::in_row(row, "sums")?);
            Ok(())
        })?;
        Ok(Self::total(parts))
    }

    /// In all of a run's writes, by the summary of its sweep. That was made before tensors.csv was thinned.
    pub(super) fn summarized(run: &Run) -> Option<Self> {
        let folder = run.folder.canonicalize().ok()?;
        let name = folder.file_name()?.to_str()?;
        let mut found = None;
        let visit = |row: &Row| {
            if row.text("run") == name && row.count("step")? == run.last_step() {
                found = Some(Self::in_row(row, "writes")?);
            }
            Ok(())
        };
        let columns = ["run", "step", "writes", "overflows"];
        sheet::read(&folder.with_file_name("summary.csv"), &columns, true, visit).ok()?;
        found
    }
}
