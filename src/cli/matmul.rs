//! `flextrain matmul`: one product, as a chip would take it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::flags::{self, Machine, Numerics, Summing};
use crate::config::{Config, Purpose, Settings};
use crate::engine::{Engine, QTensor};
use crate::nn::{Pass, matrix_product};
use crate::quant::{LayerKind, LogOptions, OperandKind, ProductKind, ProductRule, Quantizer, Scaling};
use crate::support::error::usage;
use crate::support::{files, memory, note};
use crate::tensor_files::npy;
use crate::train;

const EXAMPLES: &str = "\
Both arrays are cast to the format along K. A flex operand takes its scale from its own maximum.
A is the product's `input` and B its `weight`, for settings such as products.weight.format.

Examples:
  flextrain matmul A.npy B.npy --out C.npy --format mxfp4
  flextrain matmul A.npy B.npy --out C.npy --format float8_e4m3fn --accumulator h100/128
  flextrain matmul A.npy B.npy --out D.npy --format float16 --accumulator v100 --add C.npy
  flextrain matmul A.npy B.npy --out C.npy --format flex16+5 --accumulator int32";

/// What messages call the product.
const LAYER: &str = "matmul";

fn format_help(flag: clap::Arg) -> clap::Arg {
    flag.help("The format of both operands; `flextrain formats` lists them [default: float32]")
}

fn scaling_help(flag: clap::Arg) -> clap::Arg {
    flag.help("current-max scales a small float by its own maximum too [default: current-max for flex, none for floats]")
}

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("format", format_help), mut_arg("scaling", scaling_help))]
pub struct Args {
    /// A float32 array of M × K
    #[arg(value_name = "A.npy")]
    left: PathBuf,

    /// A float32 array of K × N
    #[arg(value_name = "B.npy")]
    right: PathBuf,

    /// Where to write the result, a float32 array of M × N
    #[arg(long, value_name = "FILE")]
    out: PathBuf,

    /// Start the sums from this array of M × N
    #[arg(long, value_name = "FILE")]
    add: Option<PathBuf>,

    #[command(flatten)]
    summing: Summing,
    #[command(flatten)]
    numerics: Numerics,
    #[command(flatten)]
    machine: Machine,
}

struct Matrix {
    rows: usize,
    columns: usize,
    values: Vec<f32>,
}

impl Matrix {
    fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
        let npy::Array { shape, values: wide } =
            npy::parse(&name, &bytes).with_context(|| format!("cannot use {name}"))?;
        let [rows @ (1..), columns @ (1..)] = shape[..] else {
            return Err(usage(format!(
                "{name} has the shape {shape:?}; save a matrix with at least one row and one column, such as \
                 x.reshape(1, -1)"
            )));
        };
        let values = Vec::from_iter(wide.iter().map(|&value| value as f32));
        if values.iter().zip(&wide).any(|(&narrow, &wide)| f64::from(narrow) != wide && !wide.is_nan()) {
            note(format_args!("note: {name} is not float32, so its values are rounded to that first"));
        }
        Ok(Self { rows, columns, values })
    }

    /// As a linear layer's input, with an image for each row.
    fn into_batch(self, engine: &dyn Engine) -> Result<QTensor> {
        engine.upload_values(self.values, [self.rows, 1, 1, self.columns])
    }

    /// As a linear layer's weights.
    fn into_filter(self, engine: &dyn Engine) -> Result<QTensor> {
        engine.upload_values(self.values, [1, 1, self.rows, self.columns])
    }
}

/// The settings of a float32 run whose operands are cast as the flags say.
fn configure(args: &Args) -> Result<Config> {
    let mut flags = flags::settings(&[&args.numerics, &args.summing, &args.machine])?;
    if let Some(format) = flags.remove("format") {
        ensure!(
            !flags.has("products.format"),
            usage("--format sets `products.format` here; give one of them")
        );
        flags.set("products.format", format);
    }
    let names_policy = flags.has("scaling") || flags.has("products.scaling");
    let mut settings = Settings::without_network();
    settings.set("format", "float32");
    let mut config = settings.under(flags).resolve_for(Purpose::Product { layer: LAYER })?;

    let plan = config.plan().plan_product(LAYER, LayerKind::Inner, ProductKind::Forward);
    let ProductRule { input, weight, .. } = &mut config.products;
    for (operand, rule) in [(OperandKind::Input, input), (OperandKind::Weight, weight)] {
        if !names_policy && plan.cast(operand).is_some_and(|choice| choice.format.is_flex()) {
            rule.get_or_insert_default().scaling.get_or_insert(Scaling::CurrentMax);
        }
    }
    Ok(config)
}

pub fn run(args: Args) -> Result<()> {
    let config = configure(&args)?;
    files::check_replaceable(&args.out, npy::is_ours)?;
    let left = Matrix::read(&args.left)?;
    let right = Matrix::read(&args.right)?;
    ensure!(
        left.columns == right.rows,
        usage(format!(
            "{} is {} × {} and {} is {} × {}: the first needs a column for each row of the second",
            args.left.display(),
            left.rows,
            left.columns,
            args.right.display(),
            right.rows,
            right.columns
        ))
    );
    let shape @ [rows, columns] = [left.rows, right.columns];
    // The result is held as numbers and as the file's bytes, and each operand once more when it is cast.
    let values = 2.0 * rows as f64 * columns as f64 + (left.values.len() + right.values.len()) as f64;
    if let Some(shortage) = memory::shortage(values * size_of::<f32>() as f64, config.threads_among(1)) {
        return Err(usage(format!(
            "a product of {rows} × {columns} needs {shortage}; give fewer rows at a time"
        )));
    }
    let start = args.add.as_deref().map(Matrix::read).transpose()?;
    if let Some((start, path)) = start.as_ref().zip(args.add.as_ref()) {
        ensure!(
            [start.rows, start.columns] == shape,
            usage(format!(
                "{} is {} × {}, but the product is {rows} × {columns}",
                path.display(),
                start.rows,
                start.columns
            ))
        );
    }

    let sites = crate::nn::Sites::from(Quantizer::new(config.plan(), config.seed, LogOptions::default()));
    let sums = train::on_threads(&config, || {
        let engine = train::engine(&config)?;
        let engine = &*engine;
        let start = start.map(|start| start.into_batch(engine)).transpose()?;
        let pass = Pass::new(engine, &sites);
        pass.read_values(&matrix_product(
            &pass,
            LAYER,
            &left.into_batch(engine)?,
            &right.into_filter(engine)?,
            start.as_ref(),
        )?)
    })?;
    for tally in sites.product_tallies().values().map(|tally| tally.statistics) {
        note(format_args!(
            "{} of {} integer sums overflowed; they needed up to {} bits, or {} if they may wrap",
            tally.overflows, tally.sums, tally.running_bits, tally.final_bits
        ));
    }
    files::replace(&args.out, npy::encode(&shape, &sums))
}
