//! `flextrain formats`: number formats with their range and precision, accumulators and presets.

use std::path::Path;

use anyhow::{Result, ensure};
use flextrain::internal::config::{PRESETS, Settings, parse_assignment};
use flextrain::internal::format::{
    AnyFormat, BlockFormat, Format, NAMED, NAMED_BLOCKS, ScaleKind, power_of_two,
};
use flextrain::internal::support::error::usage;
use toml::Value;

use super::print;

const FAMILIES: &str = "
Also: flexN+M for N from 4 to 24 and M from 1 to 7, and ieee-eXmY for X from 2 to 8 and Y from 1 to 23.
That is eXmY for short, but for e4m3, e3m2, e2m3 and e2m1, which could also be OCP's formats.
Precision counts significant bits without the sign. A flex tensor has them all only in its largest
values, and spans one such window of its range at a time. `--saturate` stops floats at their largest value.

Your own: in a config, or with --set, give `formats.NAME.values`, a list of up to 256. For a float, give
`formats.NAME.exponent_bits` and `mantissa_bits`, with any `bias` and `special` (ieee, nan, none, fnuz or p3109).
";

const BLOCK_FAMILIES: &str = "
Also: NAME:SHAPE, such as nvfp4:16x16, and ELEMENT:SHAPE:SCALE, such as int8:64:e8m0. An element is intN, a
small float or a table, as in nf4:64:float32. A scale is e8m0, float32 or a small float, such as e4m3 or ue5m3.
intN alone has one scale for the tensor. Only a product's operands take these formats.

Accumulators: auto, a float, intK, intK-wrap, v100, a100, ada, h100, core:L:F:P. NAME/N sums in chunks of N terms.
";

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  flextrain formats\n  flextrain formats flex12+4 e6m9 mxfp4\n  flextrain formats my.toml mine:16:e4m3"
)]
pub struct Args {
    /// The formats to show, and any config or run that defines its own [default: those with names, and some others]
    formats: Vec<String>,

    /// A definition, such as formats.mine.values=-1,0,1; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<(String, Value)>,
}

fn format_line(format: Format) -> String {
    let grid = format.grid();
    let (bits, precision) = format.bits_and_precision();
    let shifts = format.shifts().filter(|_| format.is_flex()).unwrap_or(0..=0);
    let smallest = grid.smallest() * power_of_two(*shifts.start());
    let largest = grid.largest() * power_of_two(*shifts.end());
    let overflow =
        grid.overflow.map_or("saturates", |beyond| if beyond.is_nan() { "NaN" } else { "infinity" });
    let aliases =
        NAMED.iter().find(|named| named.2 == format).map_or(String::new(), |named| named.1.join(", "));
    let largest = if largest < 1e6 { (largest as f32).to_string() } else { format!("{largest:.3e}") };
    format!(
        "{:<17}{bits:>5}{precision:>11}{smallest:>12.3e}{largest:>12}  {overflow:<11}{aliases}",
        format.to_string()
    )
}

fn block_line(format: BlockFormat) -> String {
    let (element_bits, _) = format.element.code_format().0.bits_and_precision();
    let (_, scale_bits) = format.scale.encode(1.0);
    let bits = f64::from(element_bits) + f64::from(scale_bits) / (format.length * format.breadth) as f64;
    let shape = match format.scale {
        ScaleKind::Tensor => "tensor".to_owned(),
        _ => format!("{}x{}", format.breadth, format.length),
    };
    let aliases =
        NAMED_BLOCKS.iter().find(|named| named.2 == format).map_or(String::new(), |named| named.1.join(", "));
    format!(
        "{:<23} {bits:>5.2}  {:<16}{:>9}  {shape:<9}{:<9}{aliases}",
        format.to_string(),
        format.element.to_string(),
        format.element.grid().largest(),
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
        "{:<17}{:>5}{:>11}{:>12}{:>12}  overflow   other names",
        "format", "bits", "precision", "smallest", "largest"
    );
    table(header, formats.map(format_line).collect())
}

fn block_table(formats: impl Iterator<Item = BlockFormat>) -> Option<String> {
    let header = format!(
        "{:<23} {:>5}  {:<16}{:>9}  {:<9}{:<9}other names",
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

pub fn run(Args { formats: words, set }: Args) -> Result<()> {
    if words.is_empty() && set.is_empty() {
        return print(catalogue());
    }
    let is_file = |word: &&String| {
        word.parse::<AnyFormat>().is_err() && (Path::new(word).exists() || word.ends_with(".toml"))
    };
    let (files, names): (Vec<_>, Vec<_>) = words.iter().partition(is_file);
    let mut settings = Settings::default();
    for file in files {
        settings = settings.under(Settings::load(file)?);
    }
    set.into_iter().for_each(|(key, value)| settings.set(&key, value));
    let definitions = settings.definitions()?;
    let named = definitions
        .scope(|| names.iter().map(|name| name.parse().map_err(usage)).collect::<Result<Vec<_>>>())?;
    let formats =
        if named.is_empty() { definitions.0.into_iter().map(AnyFormat::Tensor).collect() } else { named };
    ensure!(
        !formats.is_empty(),
        usage("these settings define no format; add a table such as `[formats.mine]`")
    );
    let plain = formats.iter().filter(|format| format.block().is_none()).map(|format| format.stored());
    let tables = [format_table(plain), block_table(formats.iter().filter_map(|format| format.block()))];
    let values = formats.iter().filter_map(|format| match format.stored() {
        Format::Table(table) => Some(format!("{} by code: {:?}\n", table.name, table.values)),
        _ => None,
    });
    print(Vec::from_iter(tables.into_iter().flatten().chain(values)).join("\n"))
}
