//! `flextrain formats`: number formats with their range and precision.

use std::fmt::Write;

use anyhow::Result;

use super::print;
use crate::format::{Format, NAMED, power_of_two};

const FAMILIES: &str = "
Also: flexN+M for N from 4 to 24 and M from 1 to 7, and IEEE-style eXmY for X from 2 to 8 and Y from 1 to 23.
Precision counts significant bits without the sign. A flex tensor has them all only in its largest
values, and spans one such window of its range at a time. `--saturate` stops floats at their largest value.
";

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flextrain formats\n  flextrain formats flex12+4 e6m9")]
pub struct Args {
    /// The formats to show [default: those with names, and some others]
    formats: Vec<Format>,
}

pub fn run(Args { mut formats }: Args) -> Result<()> {
    let footer = if formats.is_empty() { FAMILIES } else { "" };
    if formats.is_empty() {
        formats.extend(NAMED.iter().map(|named| named.2).chain([
            Format::flex(8, 5),
            Format::flex(24, 5),
            Format::ieee(6, 9),
        ]));
    }
    let mut table = format!(
        "{:<15}{:>5}{:>11}{:>12}{:>12}  overflow   other names\n",
        "format", "bits", "precision", "smallest", "largest"
    );
    for format in formats {
        let grid = format.grid();
        let (bits, precision) = format.bits_and_precision();
        let shifts = format.shifts().filter(|_| format.is_flex()).unwrap_or(0..=0);
        let smallest = grid.spacing(0.0) * power_of_two(*shifts.start());
        let largest = grid.highest * power_of_two(*shifts.end());
        let overflow =
            grid.overflow.map_or("saturates", |beyond| if beyond.is_nan() { "NaN" } else { "infinity" });
        let aliases =
            NAMED.iter().find(|named| named.2 == format).map_or(String::new(), |named| named.1.join(", "));
        let largest = if largest < 1e6 { (largest as f32).to_string() } else { format!("{largest:.3e}") };
        let line = format!(
            "{:<15}{bits:>5}{precision:>11}{smallest:>12.3e}{largest:>12}  {overflow:<11}{aliases}",
            format.to_string()
        );
        writeln!(table, "{}", line.trim_end())?;
    }
    print(table + footer)
}
