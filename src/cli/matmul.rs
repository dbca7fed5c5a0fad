//! `flextrain matmul`: one product, as a chip would take it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flextrain::internal::support::error::usage;
use flextrain::internal::support::{files, note};
use flextrain::internal::tensor_files::npy;
use flextrain::{Mantissas, Matrix, Multiplier};

use super::flags::{self, Machine, Numerics, Summing};

const EXAMPLES: &str = "\
Both arrays are cast to the format along K. A flex operand takes its scale from its own maximum.
Arrays of integers are mantissas. They are not scaled, and the result is the accumulator's own integers, as int64.
A is the product's `input` and B its `weight`, for settings such as products.weight.format.

Examples:
  flextrain matmul A.npy B.npy --out C.npy --format mxfp4
  flextrain matmul A.npy B.npy --out C.npy --format float8_e4m3fn --accumulator h100/128
  flextrain matmul A.npy B.npy --out D.npy --format float16 --accumulator v100 --add C.npy
  flextrain matmul A.npy B.npy --out C.npy --format flex16+5 --accumulator int32";

const MIXED: &str =
    "some arrays hold integers, which are taken as mantissas, and some floats; save all as one kind";

fn format_help(flag: clap::Arg) -> clap::Arg {
    flag.help("The format of both operands; `flextrain formats` lists them [default: float32]")
}

fn scaling_help(flag: clap::Arg) -> clap::Arg {
    flag.help("current-max scales a small float by its own maximum too [default: current-max for flex, none for floats]")
}

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("format", format_help), mut_arg("scaling", scaling_help))]
pub struct Args {
    /// An array of M × K
    #[arg(value_name = "A.npy")]
    left: PathBuf,

    /// An array of K × N
    #[arg(value_name = "B.npy")]
    right: PathBuf,

    /// Where to write the result, an array of M × N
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

/// A matrix as its file holds it.
enum Given {
    Floats(Matrix),
    Integers([usize; 2], Vec<i64>),
}

fn matrix_shape(name: &str, shape: &[usize]) -> Result<[usize; 2]> {
    let &[rows @ (1..), columns @ (1..)] = shape else {
        return Err(usage(format!(
            "{name} has the shape {shape:?}; save a matrix with at least one row and one column, such as \
                 x.reshape(1, -1)"
        )));
    };
    Ok([rows, columns])
}

impl Given {
    fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
        let unusable = || format!("cannot use {name}");
        if let Some(npy::Array { shape, values }) =
            npy::parse_integers(&name, &bytes).with_context(unusable)?
        {
            let values: Result<_, _> = values.into_iter().map(i64::try_from).collect();
            let values = values.map_err(|_| usage(format!("{name} holds a number beyond int64")))?;
            return Ok(Self::Integers(matrix_shape(&name, &shape)?, values));
        }
        if let Some(npy::Array { shape, values }) =
            npy::parse_float32(&name, &bytes).with_context(unusable)?
        {
            let [rows, columns] = matrix_shape(&name, &shape)?;
            return Ok(Self::Floats(Matrix::new(rows, columns, values)?));
        }
        let npy::Array { shape, values: wide } = npy::parse(&name, &bytes).with_context(unusable)?;
        let [rows, columns] = matrix_shape(&name, &shape)?;
        let values = Vec::from_iter(wide.iter().map(|&value| value as f32));
        if values.iter().zip(&wide).any(|(&narrow, &wide)| f64::from(narrow) != wide && !wide.is_nan()) {
            note(format_args!("note: {name} is not float32, so its values are rounded to that first"));
        }
        Ok(Self::Floats(Matrix::new(rows, columns, values)?))
    }

    fn shape(&self) -> [usize; 2] {
        match self {
            Self::Floats(matrix) => matrix.shape(),
            Self::Integers(shape, _) => *shape,
        }
    }

    fn mantissas(&self) -> Result<Mantissas<'_>> {
        let Self::Integers(shape, values) = self else { return Err(usage(MIXED)) };
        Ok(Mantissas { shape: *shape, values })
    }

    fn floats(self) -> Result<Matrix> {
        let Self::Floats(matrix) = self else { return Err(usage(MIXED)) };
        Ok(matrix)
    }
}

/// Refuses a matrix to `--add` that has not the product's shape.
fn read_start(path: &Path, [rows, columns]: [usize; 2]) -> Result<Given> {
    let start = Given::read(path)?;
    let [own_rows, own_columns] = start.shape();
    ensure!(
        start.shape() == [rows, columns],
        usage(format!(
            "{} is {own_rows} × {own_columns}, but the product is {rows} × {columns}",
            path.display()
        ))
    );
    Ok(start)
}

pub fn run(args: Args) -> Result<()> {
    let settings = flags::settings(&[&args.numerics, &args.summing, &args.machine])?.into();
    files::check_replaceable(&args.out, npy::is_ours)?;
    let left = Given::read(&args.left)?;
    let right = Given::read(&args.right)?;
    let [rows, left_terms] = left.shape();
    let [right_terms, columns] = right.shape();
    ensure!(
        left_terms == right_terms,
        usage(format!(
            "{} is {rows} × {left_terms} and {} is {right_terms} × {columns}: the first needs a column for each row of \
             the second",
            args.left.display(),
            args.right.display()
        ))
    );
    let start = args.add.as_deref().map(|path| read_start(path, [rows, columns])).transpose()?;
    let (bytes, integer_sums) = if let Given::Integers(..) = left {
        let start = start.as_ref().map(Given::mantissas).transpose()?;
        let (values, sums) = Multiplier::for_mantissas(settings)?.multiply_mantissas(
            left.mantissas()?,
            right.mantissas()?,
            start,
        )?;
        (npy::encode(&[rows, columns], &values), Some(sums))
    } else {
        let start = start.map(Given::floats).transpose()?;
        let product = Multiplier::new(settings)?.multiply(left.floats()?, right.floats()?, start)?;
        (npy::encode(&[rows, columns], product.matrix.values()), product.integer_sums)
    };
    if let Some(sums) = integer_sums {
        note(format_args!(
            "{} of {} integer sums overflowed; they needed up to {} bits, or {} if they may wrap",
            sums.overflows, sums.sums, sums.running_bits, sums.final_bits
        ));
    }
    files::replace(&args.out, bytes)
}
