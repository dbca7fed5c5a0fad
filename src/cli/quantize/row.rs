//! One write of `flextrain quantize`, as the cells of its row.

use anyhow::{Context, Result, ensure};

use crate::engine::{BlockCast, Op, QTensor, SummedAxis};
use crate::format::{BlockFormat, Format};
use crate::nn::Pass;
use crate::quant::{Choice, SiteName, StoreRequest};
use crate::support::error::usage;

/// The columns that flags add.
#[derive(Clone, Copy, clap::Args)]
pub struct Columns {
    /// Add the integer mantissas, and the shift: a value is its mantissa times 2^shift (flex formats only)
    #[arg(long)]
    mantissas: bool,

    /// Add each code's bit pattern in hexadecimal, and the shift or the patterns of the blocks' scales
    #[arg(long)]
    bits: bool,

    /// Add each block's scale, by which its elements are multiplied (block formats only)
    #[arg(long)]
    scales: bool,
}

impl Columns {
    pub fn check(self, choice: Choice, role: &str) -> Result<()> {
        let format = choice.named_format();
        let refusal = |flag: &str, kind: &str| {
            usage(format!("{flag} needs a {kind} format, and the role {role} is in {format}"))
        };
        ensure!(!self.mantissas || choice.format.is_flex(), refusal("--mantissas", "flex"));
        ensure!(!self.scales || choice.block.is_some(), refusal("--scales", "block"));
        Ok(())
    }

    /// The names of the cells after `step`.
    pub fn names(self, choice: Choice) -> Vec<&'static str> {
        let optional = match choice.block {
            None => vec![
                ("mantissas", self.mantissas),
                ("bits", self.bits),
                ("shift", self.mantissas || self.bits),
            ],
            Some(format) => vec![
                ("scales", self.scales),
                ("bits", self.bits),
                ("scale_bits", self.bits),
                ("tensor_scale", self.bits && format.has_tensor_scale()),
            ],
        };
        let asked_for = optional.into_iter().filter_map(|(name, is_asked_for)| is_asked_for.then_some(name));
        ["exponent", "gamma", "overflow", "values"].into_iter().chain(asked_for).collect()
    }
}

/// Exact as a double, and so as a float32 too.
fn exact(value: f64) -> String {
    if value == 0.0 || (1e-5..1e16).contains(&value.abs()) { value.to_string() } else { format!("{value:e}") }
}

fn hexadecimal((pattern, bits): (u32, u8)) -> String {
    format!("0x{pattern:0digits$x}", digits = usize::from(bits.div_ceil(4)))
}

fn list(words: impl Iterator<Item = String>) -> String {
    Vec::from_iter(words).join(" ")
}

/// The numbers, which are codes of `format` times `scale`.
fn number_list(numbers: &[f32], format: Format, scale: f64) -> String {
    // An integer has no negative zero.
    let zero = if format.is_flex() { 0.0 } else { -0.0 };
    list(numbers.iter().map(|&number| exact(f64::from(number) * scale + zero)))
}

fn pattern_list(codes: impl Iterator<Item = f64>, format: Format) -> String {
    list(codes.map(|code| hexadecimal((format.encode(code), format.bits_and_precision().0))))
}

/// Writes tensors to one site.
pub struct Writer<'a> {
    pub pass: Pass<'a>,
    pub name: SiteName<'a>,
    pub columns: Columns,
}

/// Every cell that a write can have, by its column's name.
type Cells = Vec<(&'static str, String)>;

impl Writer<'_> {
    /// The cells of one write after `step`.
    pub fn write(&self, values: Vec<f32>) -> Result<Vec<String>> {
        let site = self.pass.sites.site(self.name);
        let choice = site.with(|site| site.choice);
        let input = self.pass.engine.upload_values(values.clone(), [1, 1, values.len(), 1])?;
        let mut cells = match choice.block {
            Some(format) => self.cast(&input, format)?,
            None => self.store(&input, choice)?,
        };
        cells.push((
            "overflow",
            site.with(|site| std::mem::take(&mut site.state.tally)).overflows.to_string(),
        ));
        let cell =
            |name| cells.iter().find(|cell| cell.0 == name).map_or(String::new(), |cell| cell.1.clone());
        Ok(self.columns.names(choice).into_iter().map(cell).collect())
    }

    fn store(&self, input: &QTensor, choice: Choice) -> Result<Cells> {
        let stored = self.pass.store_op(self.name, Op::Copy(input))?;
        let QTensor { format, shift, .. } = stored;
        let read = self.pass.read(vec![(&stored).into()])?.remove(0).tensor()?;
        let codes = read.codes();
        Ok(vec![
            ("exponent", choice.policy.map_or(String::new(), |_| format.exponent(shift).to_string())),
            ("gamma", exact(read.max_mantissa())),
            ("values", number_list(&codes, format, stored.scale())),
            ("mantissas", number_list(&codes, format, 1.0)),
            ("bits", pattern_list(codes.iter().map(|&code| code.into()), format)),
            ("shift", shift.to_string()),
        ])
    }

    fn cast(&self, x: &QTensor, format: BlockFormat) -> Result<Cells> {
        let site = self.pass.sites.site(self.name);
        let request @ StoreRequest { rounding, noise_key, .. } = site.with(|site| site.next_request());
        let axis = SummedAxis::along_row([1, 1, x.len()], x.len());
        let mut output = self.pass.engine.run_exact(Op::Cast(BlockCast {
            x,
            axis,
            format,
            rounding,
            noise_key,
            keeps_blocks: true,
            whole_maximum: None,
        }))?;
        let report = self.pass.engine.read_one(output.take_measured()?)?.cast_report()?;
        let operand = output.operand(format)?;
        site.with(|site| site.record_cast(&request, &report))?;

        let scaler = format.scaler(|| report.largest_input);
        let largest =
            |block: &[f32]| block.iter().map(|value| value.abs()).max_by(f32::total_cmp).unwrap_or(0.0);
        let scales = Vec::from_iter(
            self.pass.read_values(x)?.chunks(format.length).map(|block| scaler.scale(largest(block))),
        );
        let (code_format, step) = format.element.code_format();
        let elements =
            self.pass.read_values(&operand.blocks.context("the cast kept no elements")?.elements)?;
        // A block's scale marks it as NaN. Its elements, which may have no such code, are written as zeros.
        let codes =
            elements.iter().map(|&element| if element.is_nan() { 0.0 } else { f64::from(element) / step });
        Ok(vec![
            ("gamma", exact(report.largest_element.into())),
            ("values", number_list(&self.pass.read_values(&operand.values)?, code_format, 1.0)),
            ("scales", list(scales.iter().map(|scale| exact(scale.scale.into())))),
            ("bits", pattern_list(codes, code_format)),
            ("scale_bits", list(scales.iter().map(|scale| hexadecimal(format.scale.encode(scale.code))))),
            ("tensor_scale", exact(scaler.tensor_scale().into())),
        ])
    }
}
