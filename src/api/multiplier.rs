//! One product, as a chip would take it.

use anyhow::ensure;

use super::settings::Settings;
use super::{Result, attempt};
use crate::config::{self, Config, Purpose};
use crate::engine::{Engine, QTensor};
use crate::nn::{Pass, Sites, matrix_product};
use crate::quant::{
    LayerKind, LogOptions, OperandKind, ProductKind, ProductRule, Quantizer, Scaling, SumStatistics,
};
use crate::support::error::usage;
use crate::support::memory;
use crate::train;

/// What messages call the product.
const LAYER: &str = "matmul";

/// Float32 values, row by row.
#[derive(Clone, Debug, PartialEq)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    values: Vec<f32>,
}

impl Matrix {
    /// Fails unless there are `rows` × `columns` values, and at least one.
    pub fn new(rows: usize, columns: usize, values: Vec<f32>) -> Result<Self> {
        attempt(|| {
            ensure!(rows > 0 && columns > 0, usage("a matrix needs at least one row and one column"));
            ensure!(
                rows.checked_mul(columns) == Some(values.len()),
                usage(format!("{} values do not make a matrix of {rows} × {columns}", values.len()))
            );
            Ok(Self { rows, columns, values })
        })
    }

    /// The numbers of its rows and of its columns.
    pub fn shape(&self) -> [usize; 2] {
        [self.rows, self.columns]
    }

    /// Its values, row by row.
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// As [`Self::values`], without a copy for a caller who keeps them.
    pub fn into_values(self) -> Vec<f32> {
        self.values
    }

    /// As a linear layer's input, with an image for each row.
    fn into_batch(self, engine: &dyn Engine) -> anyhow::Result<QTensor> {
        engine.upload_values(self.values, [self.rows, 1, 1, self.columns])
    }

    /// As a linear layer's weights.
    fn into_filter(self, engine: &dyn Engine) -> anyhow::Result<QTensor> {
        engine.upload_values(self.values, [1, 1, self.rows, self.columns])
    }
}

/// What an integer accumulator met. Each chunk of each result is one sum.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct IntegerSums {
    /// How many sums there were.
    pub sums: u64,
    /// Those that saturated at some term, or that wrapped and so ended wrong.
    pub overflows: u64,
    /// The bits, sign included, that hold every exact partial sum. A saturating accumulator needs these.
    pub running_bits: u8,
    /// The bits that hold every exact finished sum. An accumulator that wraps needs only these.
    pub final_bits: u8,
}

impl IntegerSums {
    fn of(SumStatistics { sums, overflows, running_bits, final_bits }: SumStatistics) -> Self {
        Self { sums, overflows, running_bits, final_bits }
    }
}

/// The result of [`Multiplier::multiply`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Product {
    /// The sums, as the accumulator left them.
    pub matrix: Matrix,
    /// Only under an integer accumulator.
    pub integer_sums: Option<IntegerSums>,
}

/// Multiplies matrices with their operands cast to a format, and their sums in an accumulator.
///
/// ```
/// use flextrain::{Matrix, Multiplier, Settings};
///
/// let settings = Settings::new().with("format", "float16").with("products.accumulator", "float16");
/// let row = Matrix::new(1, 2, vec![2048.0, 1.0])?;
/// let column = Matrix::new(2, 1, vec![1.0, 1.0])?;
/// // float16 has no 2049.
/// assert_eq!(Multiplier::new(settings)?.multiply(row, column, None)?.matrix.values(), [2048.0]);
/// # Ok::<(), flextrain::Error>(())
/// ```
pub struct Multiplier {
    config: Config,
    engine: Box<dyn Engine>,
}

impl Multiplier {
    /// `format` is that of both operands, and float32 by default. Under `products`, the left one is the `input` and
    /// the right one the `weight`. A flex operand takes its scale from its own maximum, unless `scaling` is set.
    pub fn new(Settings(mut given): Settings) -> Result<Self> {
        attempt(|| {
            if let Some(format) = given.remove("format") {
                ensure!(
                    !given.has("products.format"),
                    usage("--format sets `products.format` here; give one of them")
                );
                given.set("products.format", format);
            }
            let names_policy = given.has("scaling") || given.has("products.scaling");
            let mut settings = config::Settings::without_network();
            settings.set("format", "float32");
            let mut config = settings.under(given).resolve_for(Purpose::Product { layer: LAYER })?;

            let plan = config.rules().plan_product(LAYER, LayerKind::Inner, ProductKind::Forward);
            let ProductRule { input, weight, .. } = &mut config.products;
            for (operand, rule) in [(OperandKind::Input, input), (OperandKind::Weight, weight)] {
                if !names_policy && plan.cast(operand).is_some_and(|choice| choice.format.is_flex()) {
                    rule.get_or_insert_default().scaling.get_or_insert(Scaling::CurrentMax);
                }
            }
            Ok(Self { engine: train::engine(&config)?, config })
        })
    }

    fn check(&self, left: &Matrix, right: &Matrix, start: Option<&Matrix>) -> anyhow::Result<()> {
        ensure!(
            left.columns == right.rows,
            usage(format!(
                "the left matrix has {} columns and the right one {} rows, which must be as many",
                left.columns, right.rows
            ))
        );
        let [rows, columns] = [left.rows, right.columns];
        ensure!(
            start.is_none_or(|start| start.shape() == [rows, columns]),
            usage(format!("the sums must start from a matrix of {rows} × {columns}, as the product is"))
        );
        // The result is held by the engine and by the caller, and each operand once more when it is cast.
        let values = 2.0 * rows as f64 * columns as f64 + (left.values.len() + right.values.len()) as f64;
        match memory::shortage(values * size_of::<f32>() as f64, self.config.threads_among(1)) {
            Some(shortage) => Err(usage(format!(
                "a product of {rows} × {columns} needs {shortage}; give fewer rows at a time"
            ))),
            None => Ok(()),
        }
    }

    /// `left` × `right`, with the sums begun from `start` or from zero. Both are cast along the axis that is summed.
    ///
    /// A product does not depend on earlier ones.
    pub fn multiply(&self, left: Matrix, right: Matrix, start: Option<Matrix>) -> Result<Product> {
        attempt(|| {
            self.check(&left, &right, start.as_ref())?;
            let config = &self.config;
            let [rows, columns] = [left.rows, right.columns];
            let sites = Sites::from(Quantizer::new(config.rules(), config.seed, LogOptions::default()));
            let values = train::on_threads(config, || {
                let engine = &*self.engine;
                let start = start.map(|start| start.into_batch(engine)).transpose()?;
                let left = left.into_batch(engine)?;
                let right = right.into_filter(engine)?;
                let pass = Pass::new(engine, &sites);
                pass.read_values(&matrix_product(&pass, LAYER, &left, &right, start.as_ref())?)
            })?;
            let integer_sums =
                sites.product_tallies().values().next().map(|tally| IntegerSums::of(tally.statistics));
            Ok(Product { matrix: Matrix { rows, columns, values }, integer_sums })
        })
    }
}
