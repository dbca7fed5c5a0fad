//! Formats that are a table of values, such as NF4.

use std::sync::{Mutex, OnceLock, PoisonError};

use super::grid::Grid;
use super::levels::{Kind, Levels};

/// A table lives as long as the process, so that a format can be copied freely.
#[derive(Debug)]
pub struct Table {
    pub name: &'static str,
    /// By their codes.
    pub values: &'static [f32],
    levels: OnceLock<Levels>,
}

/// QLoRA's quantiles of the normal distribution (Dettmers et al., 2023).
#[allow(clippy::excessive_precision, reason = "these are the digits that are usually quoted")]
pub static NF4: Table = Table::new(
    "nf4",
    &[
        -1.0,
        -0.6961928009986877,
        -0.5250730514526367,
        -0.39491748809814453,
        -0.28444138169288635,
        -0.18477343022823334,
        -0.09105003625154495,
        0.0,
        0.07958029955625534,
        0.16093020141124725,
        0.24611230194568634,
        0.33791524171829224,
        0.44070982933044434,
        0.5626170039176941,
        0.7229568362236023,
        1.0,
    ],
);

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Table {
    const fn new(name: &'static str, values: &'static [f32]) -> Self {
        Self { name, values, levels: OnceLock::new() }
    }

    /// The one table with this name and these values, of which at least two must differ.
    pub(super) fn interned(name: &'static str, values: Vec<f32>) -> &'static Self {
        static TABLES: Mutex<Vec<&'static Table>> = Mutex::new(Vec::new());
        let mut tables = TABLES.lock().unwrap_or_else(PoisonError::into_inner);
        let is_same = |table: &&Self| {
            table.name == name
                && table.values.iter().map(|x| x.to_bits()).eq(values.iter().map(|x| x.to_bits()))
        };
        let known = tables.iter().copied().find(is_same);
        known.unwrap_or_else(|| *tables.push_mut(Box::leak(Box::new(Self::new(name, values.leak())))))
    }

    pub fn grid(&'static self) -> Grid {
        let levels = self.levels.get_or_init(|| {
            // Adding zero makes the two zeros one.
            let mut values = Vec::from_iter(self.values.iter().map(|value| value + 0.0));
            values.sort_by(f32::total_cmp);
            values.dedup();
            Levels::new(values, Kind::Table)
        });
        let [lowest, highest] = [0, levels.values.len() - 1].map(|end| f64::from(levels.values[end]));
        Grid { levels: Some(levels), ..Grid::integers(lowest.min(0.0), highest.max(0.0)) }
    }

    pub fn bits(&self) -> u8 {
        self.values.len().next_power_of_two().ilog2() as u8
    }
}
