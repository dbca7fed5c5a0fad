//! One product's files. Each holds its matrices one after another, row by row, with one number to a line.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result, anyhow, ensure};
use rayon::prelude::*;
use serde_json::{Value, json};

use super::exact::ExactAdder;
use crate::engine::candle::Candle;
use crate::engine::{Blocks, Contraction, Engine, HostMatMul, Line, MatMul, Operand};
use crate::format::{Accumulator, AnyFormat, BlockFormat, Format, Rounding};
use crate::support::error::usage;
use crate::train::dump::{Description, DumpFile, ProductRecord, Reference};

/// A file of more numbers is more than a simulator would load.
const MOST_NUMBERS: usize = 1 << 26;

/// Texts by their files' names.
pub type Files = BTreeMap<String, String>;

pub struct Source<'a> {
    pub dump: &'a DumpFile,
    pub descriptions: BTreeMap<String, Description>,
}

/// An entry's codes, in the engines' layout.
struct Coded {
    entry: String,
    named_format: AnyFormat,
    /// Of its codes.
    format: Format,
    shift: i32,
    codes: Vec<f32>,
    /// Each code's scale, and the part of those that they share.
    blocks: Option<(BlockFormat, Vec<f32>, Option<f32>)>,
}

impl Source<'_> {
    fn read(&self, Reference { entry, shape, is_filter }: &Reference) -> Result<Coded> {
        let describe =
            |entry: &str| self.descriptions.get(entry).with_context(|| format!("it lacks {entry}"));
        let whole = describe(entry)?;
        let named_format: AnyFormat = whole.format.parse().map_err(|cause: String| anyhow!(cause))?;
        let of_codes = whole.codes.as_ref().unwrap_or(entry);
        let format = named_format.code_format();
        let blocks = named_format.block().zip(whole.scales.as_ref()).map(|(block, scales)| {
            self.dump
                .codes(scales, Format::FLOAT32, *shape, *is_filter)
                .map(|scales| (block, scales, whole.tensor_scale))
        });
        Ok(Coded {
            entry: entry.clone(),
            named_format,
            format,
            shift: describe(of_codes)?.shift,
            codes: self.dump.codes(of_codes, format, *shape, *is_filter)?,
            blocks: blocks.transpose()?,
        })
    }
}

impl Coded {
    /// With its codes in place of values.
    fn operand(&self, shape: [usize; 4]) -> Result<Operand> {
        ensure!(
            self.codes.iter().all(|code| code.is_finite()),
            usage(format!("{} is not finite, so it has no exact sums", self.entry))
        );
        let upload = |values: &[f32]| (&Candle as &dyn Engine).upload_values(values.to_vec(), shape);
        let values = upload(&self.codes)?;
        let blocks = self.blocks.as_ref().map(|(format, scales, _)| {
            upload(scales).map(|scales| Blocks { format: *format, elements: values.clone(), scales })
        });
        Ok(Operand { blocks: blocks.transpose()?, values })
    }

    /// log2 of what its codes' step is worth.
    fn unit(&self) -> i32 {
        self.shift + libm::ilogb(self.format.step())
    }
}

fn hex(patterns: impl Iterator<Item = u32>, bits: u8) -> String {
    patterns.fold(String::new(), |mut text, pattern| {
        let _ = writeln!(text, "{pattern:0width$x}", width = usize::from(bits).div_ceil(4));
        text
    })
}

/// Writes the files of one product, and gathers what is said of them.
struct Writer<'a> {
    title: &'a str,
    files: &'a mut Files,
    description: Value,
    /// For Verilog.
    parameters: Vec<(String, i64)>,
}

impl Writer<'_> {
    fn file(&mut self, part: &str, text: String, shape: &[usize], bits: u32) {
        let name = format!("{}.{part}.hex", self.title);
        self.description[part] = json!({ "file": name, "shape": shape, "bits": bits });
        self.parameters.push((format!("{part}_bits"), bits.into()));
        self.files.insert(name, text);
    }

    fn shift(&mut self, part: &str, shift: i32) {
        self.description[part]["shift"] = shift.into();
        self.parameters.push((format!("{part}_shift"), shift.into()));
    }

    /// `codes` are some of those of `tensor`.
    fn codes(&mut self, part: &str, tensor: &Coded, codes: impl Iterator<Item = f32>, shape: &[usize]) {
        let bits = tensor.format.bits_and_precision().0;
        self.file(part, hex(codes.map(|code| tensor.format.encode(code.into())), bits), shape, bits.into());
        self.shift(part, tensor.shift);
        self.description[part]["format"] = tensor.named_format.to_string().into();
        self.description[part]["entry"] = tensor.entry.clone().into();
    }

    fn scales(&mut self, part: &str, tensor: &Coded, scales: impl Iterator<Item = f64>, shape: &[usize]) {
        let Some(&(format, _, tensor_scale)) = tensor.blocks.as_ref() else { return };
        let pattern = |scale: f64| format.scale_pattern(scale as f32, tensor_scale.unwrap_or(1.0));
        self.file(
            part,
            hex(scales.map(|scale| pattern(scale).0), pattern(1.0).1),
            shape,
            pattern(1.0).1.into(),
        );
        self.description[part]["format"] = format.scale.to_string().into();
        self.description[part]["tensor_scale"] = json!(tensor_scale);
    }

    fn finish(mut self) -> Value {
        // Verilog needs each name, whether or not the product has that file.
        for part in ["a_scale", "b_scale", "bias", "add", "activated", "out"]
            .into_iter()
            .filter(|part| self.description.get(part).is_none())
        {
            self.parameters.push((format!("{part}_bits"), 0));
        }
        let line = |(name, value): &(String, i64)| {
            format!("localparam integer {} = {value};\n", name.to_uppercase())
        };
        self.files.insert(format!("{}.vh", self.title), self.parameters.iter().map(line).collect());
        self.description
    }
}

/// What the columns of each matrix hold, as rows.
fn transposed<T: Copy>(columns: &[Line], width: usize, part: fn(&Line) -> &[T]) -> impl Iterator<Item = T> {
    columns.chunks(width).flat_map(move |matrix| {
        (0..part(&matrix[0]).len())
            .flat_map(move |place| matrix.iter().map(move |column| part(column)[place]))
    })
}

/// The steps from the sums to the stored codes, in words.
fn steps_after(record: &ProductRecord) -> Vec<String> {
    let steps = [
        (record.factor != 1.0).then(|| format!("multiply by {}", record.factor)),
        record.bias.as_ref().map(|_| "add the vector in bias".into()),
        record.add.as_ref().map(|_| "add the tensor in add".into()),
        record
            .derivative
            .as_ref()
            .map(|(activation, _)| format!("multiply by the derivative of {activation} at activated")),
        record.activation.as_ref().map(|activation| format!("apply {activation}")),
    ];
    steps.into_iter().flatten().collect()
}

/// Adds the product's `files`, and returns its part of the index.
pub fn vectors(
    source: &Source,
    record: &ProductRecord,
    most_rows: Option<usize>,
    files: &mut Files,
) -> Result<Value> {
    let contraction = &Contraction::of(record.factors)?;
    let [(_, left), (_, right)] = &record.operands;
    let (a, b) = (source.read(left)?, source.read(right)?);
    let chunk = record.accumulator.parse::<Accumulator>().map_err(|cause| anyhow!(cause))?.chunk;
    let operands = [&a.operand(left.shape)?, &b.operand(right.shape)?];
    let matmul = HostMatMul::new(MatMul {
        contraction,
        operands,
        accumulator: Accumulator { chunk, ..Accumulator::FLOAT32 },
        start: None,
    })?;
    let (matrices, terms, columns, chunks) =
        (contraction.batches, contraction.terms(), contraction.columns, matmul.chunks.len());
    let rows = most_rows.map_or(contraction.rows, |most| most.min(contraction.rows));
    let fitting_rows = MOST_NUMBERS / (matrices * terms.max(columns * chunks));
    ensure!(
        rows <= fitting_rows.max(1),
        usage(format!(
            "its {rows} rows make a file of over {MOST_NUMBERS} numbers; give --rows {} or fewer",
            fitting_rows.max(1)
        ))
    );

    let places = Vec::from_iter((0..matrices).flat_map(|matrix| (0..rows).map(move |row| (matrix, row))));
    let row_lines: Vec<Line> = places.par_iter().map(|&(matrix, row)| matmul.row(matrix, row)).collect();
    let column_lines = matmul.columns();
    let chunk_terms = Vec::from_iter(matmul.chunks.iter().map(|terms| terms.len()));
    let adder = ExactAdder::new([a.format, b.format], chunk_terms.iter().copied().max().unwrap_or(1));
    let sums_of = |(&(matrix, row), line): (&(usize, usize), &Line)| {
        let mut text = String::new();
        for (column, other) in column_lines[matrix * columns..][..columns].iter().enumerate() {
            for terms in matmul
                .chunks
                .iter()
                .map(|terms| if contraction.is_masked(row, column) { 0..0 } else { terms.clone() })
            {
                text += &(adder.sum(&line.codes[terms.clone()], &other.codes[terms]) + "\n");
            }
        }
        text
    };

    let sizes =
        [("matrices", matrices), ("rows", rows), ("terms", terms), ("columns", columns), ("chunks", chunks)];
    let mut description = Value::from_iter(sizes);
    description["all_rows"] = contraction.rows.into();
    description["accumulator"] = record.accumulator.clone().into();
    description["then"] = steps_after(record).into();
    let parameters = sizes.map(|(name, size)| (name.to_owned(), size as i64)).into();
    let mut writer = Writer { title: &record.title, files, description, parameters };
    let shape = |sizes: &[usize]| {
        Vec::from_iter(Some(matrices).filter(|&count| count > 1).into_iter().chain(sizes.iter().copied()))
    };
    writer.codes(
        "a",
        &a,
        row_lines.iter().flat_map(|line| line.codes.iter().copied()),
        &shape(&[rows, terms]),
    );
    writer.codes("b", &b, transposed(&column_lines, columns, |line| &line.codes), &shape(&[terms, columns]));
    writer.scales(
        "a_scale",
        &a,
        row_lines.iter().flat_map(|line| line.scales.iter().copied()),
        &shape(&[rows, chunks]),
    );
    writer.scales(
        "b_scale",
        &b,
        transposed(&column_lines, columns, |line| &line.scales),
        &shape(&[chunks, columns]),
    );
    for (part, (kind, _)) in ["a", "b"].into_iter().zip(&record.operands) {
        writer.description[part]["operand"] = kind.name().into();
    }
    writer.file("chunk", hex(chunk_terms.iter().map(|&terms| terms as u32), 32), &[chunks], 32);
    let sum_sizes = [rows, columns, chunks];
    let sum_shape = shape(&sum_sizes[..2 + usize::from(chunks > 1)]);
    writer.file("sum", places.par_iter().zip(&row_lines).map(sums_of).collect(), &sum_shape, adder.bits);
    writer.shift("sum", a.unit() + b.unit());

    if let Some(bias) = &record.bias {
        let bias = source.read(bias)?;
        writer.codes("bias", &bias, bias.codes.iter().copied(), &shape(&[columns]));
    }
    let activated = record.derivative.as_ref().map(|(_, output)| output);
    for (part, reference) in
        [("add", record.add.as_ref()), ("activated", activated), ("out", record.result.as_ref())]
    {
        let Some(tensor) = reference.map(|reference| source.read(reference)).transpose()? else { continue };
        let row_of = |&(matrix, row): &(usize, usize)| {
            &tensor.codes[contraction.position(matrix, row, 0)..][..columns]
        };
        writer.codes(part, &tensor, places.iter().flat_map(row_of).copied(), &shape(&[rows, columns]));
    }
    let is_only_rounded = steps_after(record).is_empty() && record.rounding == Rounding::Nearest;
    writer.parameters.push(("out_is_nearest".into(), (record.result.is_some() && is_only_rounded).into()));
    if record.result.is_some() {
        writer.description["out"]["rounding"] = json!(record.rounding);
        writer.description["out"]["noise_key"] = format!("{:016x}", record.noise_key).into();
    }
    Ok(writer.finish())
}
