//! Checks that a setting lies in its range. Each error names the setting.

use std::fmt::Display;

use anyhow::{Result, ensure};

/// No run comes near this, and the product of two such counts can still be told from an overflow.
const MAX_COUNT: u64 = 1_000_000_000_000;

pub fn within<T: PartialOrd + Display>(key: &str, value: T, low: T, high: T) -> Result<()> {
    ensure!(low <= value && value <= high, "`{key}` is {value}, but must be from {low} to {high}");
    Ok(())
}

/// A number of steps, images or the like, which is at least 1 if it is given.
pub fn count(key: &str, value: impl Into<Option<u64>>) -> Result<()> {
    value.into().map_or(Ok(()), |value| within(key, value, 1, MAX_COUNT))
}

pub fn positive(key: &str, value: f64) -> Result<()> {
    ensure!(
        value > 0.0 && value <= f32::MAX.into(),
        "`{key}` is {value}, but must be a finite number above 0"
    );
    Ok(())
}

pub fn not_negative(key: &str, value: f64) -> Result<()> {
    ensure!(
        value >= 0.0 && value <= f32::MAX.into(),
        "`{key}` is {value}, but must be a finite number, 0 or more"
    );
    Ok(())
}
