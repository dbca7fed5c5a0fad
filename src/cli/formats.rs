//! `flextrain formats`: number formats with their range and precision, accumulators and presets.

use anyhow::Result;
use flextrain::internal::config::PRESETS;
use flextrain::internal::format::{AnyFormat, BlockFormat, Format, NAMED, NAMED_BLOCKS, power_of_two};

use super::print;

const FAMILIES: &str = "
Also: flexN+M for N from 4 to 24 and M from 1 to 7, and ieee-eXmY for X from 2 to 8 and Y from 1 to 23.
That is eXmY for short, but for e4m3, e3m2, e2m3 and e2m1, which could also be OCP's formats.
Precision counts significant bits without the sign. A flex tensor has them all only in its largest
values, and spans one such window of its range at a time. `--saturate` stops floats at their largest value.
";

const BLOCK_FAMILIES: &str = "
Also: NAME:SHAPE, such as nvfp4:16x16, and ELEMENT:SHAPE:SCALE, such as int8:64:e8m0. An element is intN or a
small float, and a scale is e8m0, float32 or e4m3. Only a product's operands take a block format.

Accumulators: auto, a float, intK, intK-wrap, v100, a100, ada, h100. NAME/N sums in chunks of N terms.
";

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flextrain formats\n  flextrain formats flex12+4 e6m9 mxfp4")]
pub struct Args {
    /// The formats to show [default: those with names, and some others]
    formats: Vec<AnyFormat>,
}

fn format_line(format: Format) -> String {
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
    format!(
        "{:<15}{bits:>5}{precision:>11}{smallest:>12.3e}{largest:>12}  {overflow:<11}{aliases}",
        format.to_string()
    )
}

fn block_line(format: BlockFormat) -> String {
    let (element_bits, _) = format.element.code_format().0.bits_and_precision();
    let (_, scale_bits) = format.scale.encode(1.0);
    let bits = f64::from(element_bits) + f64::from(scale_bits) / (format.length * format.breadth) as f64;
    let shape = format!("{}x{}", format.breadth, format.length);
    let aliases =
        NAMED_BLOCKS.iter().find(|named| named.2 == format).map_or(String::new(), |named| named.1.join(", "));
    format!(
        "{:<15}{bits:>5.2}  {:<15}{:>9}  {shape:<9}{:<9}{aliases}",
        format.to_string(),
        format.element.to_string(),
        format.element.grid().highest,
        format.scale.to_string()
    )
}

/// The header and the lines, or nothing if there are no lines.
fn table(header: String, lines: Vec<String>) -> Option<String> {
    let all_lines = || std::iter::once(&header).chain(&lines);
    (!lines.is_empty()).then(|| all_lines().map(|line| format!("{}\n", line.trim_end())).collect())
}

fn format_table(formats: impl Iterator<Item = Format>) -> Option<String> {
    let header = format!(
        "{:<15}{:>5}{:>11}{:>12}{:>12}  overflow   other names",
        "format", "bits", "precision", "smallest", "largest"
    );
    table(header, formats.map(format_line).collect())
}

fn block_table(formats: impl Iterator<Item = BlockFormat>) -> Option<String> {
    let header = format!(
        "{:<15}{:>5}  {:<15}{:>9}  {:<9}{:<9}other names",
        "block format", "bits", "element", "largest", "block", "scale"
    );
    table(header, formats.map(block_line).collect())
}

fn catalogue() -> String {
    let unnamed = [Format::flex(8, 5), Format::flex(24, 5), Format::ieee(6, 9)];
    let formats = format_table(NAMED.iter().map(|named| named.2).chain(unnamed)).unwrap_or_default();
    let blocks = block_table(NAMED_BLOCKS.iter().map(|named| named.2)).unwrap_or_default();
    let presets: String =
        PRESETS.iter().map(|preset| format!("{:<15}{}\n", preset.name, preset.summary())).collect();
    format!("{formats}{FAMILIES}\n{blocks}{BLOCK_FAMILIES}\npreset\n{presets}")
}

pub fn run(Args { formats }: Args) -> Result<()> {
    if formats.is_empty() {
        return print(catalogue());
    }
    let plain = formats.iter().filter(|format| format.block().is_none()).map(|format| format.stored());
    let tables = [format_table(plain), block_table(formats.iter().filter_map(|format| format.block()))];
    print(Vec::from_iter(tables.into_iter().flatten()).join("\n"))
}
