//! One product, as a chip would take it.

use anyhow::ensure;

use super::settings::Settings;
use super::stored::Stored;
use super::{Result, attempt};
use crate::config::{self, Config, Purpose};
use crate::engine::{CudaMemory, Engine, Foreign, SummedAxis};
use crate::nn::{Pass, Sites, matrix_product};
use crate::quant::{
    LayerKind, LogOptions, OperandId, OperandKind, ProductKind, ProductPlan, ProductRule, Quantizer, Role,
    Scaling, SumStatistics,
};
use crate::support::error::usage;
use crate::support::memory;
use crate::train::Workplace;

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

    fn lend(self) -> ForeignMatrix {
        (self.values.into(), [self.rows, self.columns])
    }
}

/// A caller's values, with the numbers of their rows and columns.
type ForeignMatrix = (Foreign, [usize; 2]);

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
    pub(super) fn of(SumStatistics { sums, overflows, running_bits, final_bits }: SumStatistics) -> Self {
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
    workplace: Workplace,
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
            Ok(Self { workplace: Workplace::new(&config)?, config })
        })
    }

    /// As [`Self::new`], for [`Self::multiply_mantissas`], whose operands need no `format`.
    pub fn for_mantissas(settings: Settings) -> Result<Self> {
        attempt(|| {
            let scales = settings.has("scaling") || settings.has("products.scaling");
            ensure!(!scales, usage("integers are taken unscaled, so leave out `scaling`"));
            let names_format = settings.has("format") || settings.has("products.format");
            Ok(Self::new(if names_format { settings } else { settings.with("format", "flex24+5") })?)
        })
    }

    pub(super) fn plan(&self) -> ProductPlan {
        self.config.rules().plan_product(LAYER, LayerKind::Inner, ProductKind::Forward)
    }

    /// Refuses operands of these shapes, and a start of that one, unless they make a product that there is room for.
    pub(super) fn check(
        &self,
        [[rows, terms], [right_rows, columns]]: [[usize; 2]; 2],
        start: Option<[usize; 2]>,
        is_on_host: bool,
    ) -> anyhow::Result<()> {
        ensure!(
            terms == right_rows,
            usage(format!(
                "the left matrix has {terms} columns and the right one {right_rows} rows, which must be as many"
            ))
        );
        ensure!(
            start.is_none_or(|start| start == [rows, columns]),
            usage(format!("the sums must start from a matrix of {rows} × {columns}, as the product is"))
        );
        // The result is held by the engine and by the caller, and each operand once more when it is cast.
        let values = 2.0 * rows as f64 * columns as f64 + (rows + columns) as f64 * terms as f64;
        let shortage = memory::shortage(values * size_of::<f32>() as f64, self.config.threads_among(1));
        match shortage.filter(|_| is_on_host) {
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
        let [rows, columns] = [left.rows, right.columns];
        let (left, right, start) = (left.lend(), right.lend(), start.map(Matrix::lend));
        let (values, integer_sums) = self.multiply_foreign([&left, &right], start.as_ref(), None)?;
        Ok(Product { matrix: Matrix { rows, columns, values }, integer_sums })
    }

    fn fresh_sites(&self) -> Sites {
        Quantizer::new(self.config.rules(), self.config.seed, LogOptions::default()).into()
    }

    /// As [`Self::multiply`], for matrices that may lie on a GPU. The sums are returned, or put in the `room`.
    #[doc(hidden)]
    pub fn multiply_foreign(
        &self,
        [left, right]: [&ForeignMatrix; 2],
        start: Option<&ForeignMatrix>,
        room: Option<CudaMemory>,
    ) -> Result<(Vec<f32>, Option<IntegerSums>)> {
        attempt(|| {
            self.check([left.1, right.1], start.map(|start| start.1), left.0.stream().is_none())?;
            let sites = self.fresh_sites();
            let values = self.workplace.run(left.0.stream(), |engine| {
                // A linear layer's input has an image for each row.
                let batch = |(values, [rows, columns]): &ForeignMatrix| {
                    engine.borrow_values(values, [*rows, 1, 1, *columns])
                };
                let (values, [terms, columns]) = right;
                let filter = engine.borrow_values(values, [1, 1, *terms, *columns])?;
                let pass = Pass::new(engine, &sites);
                let sums = matrix_product(
                    &pass,
                    LAYER,
                    &batch(left)?,
                    &filter,
                    start.map(batch).transpose()?.as_ref(),
                )?;
                pass.flush()?;
                engine.hand_over(sums, room)
            })?;
            let tallies = sites.product_tallies();
            Ok((values, tallies.values().next().map(|tally| IntegerSums::of(tally.statistics))))
        })
    }

    /// The left or the right operand as a product casts it.
    #[doc(hidden)]
    pub fn operand(&self, (values, [rows, columns]): &ForeignMatrix, is_left: bool) -> Result<Stored> {
        let sizes = [1, *rows, *columns];
        let (operand, axis) = match is_left {
            true => (OperandKind::Input, SummedAxis::along_row(sizes, *columns)),
            false => (OperandKind::Weight, SummedAxis::down_column(sizes, *columns)),
        };
        let id = OperandId { layer_kind: LayerKind::Inner, product: ProductKind::Forward, operand };
        let sites = self.fresh_sites();
        let describe = |engine: &dyn Engine| {
            let pass = Pass::new(engine, &sites);
            let mut x = engine.borrow_values(values, [1, 1, *rows, *columns])?;
            if self.plan().hadamard {
                x = pass.hadamard(&x, axis)?;
            }
            let tensor = id.tensor_name();
            let name = pass.site(LAYER, &tensor, Role::Operand);
            Stored::at(&pass, (name, &sites.operand_site(name, id)), x, axis)
        };
        attempt(|| self.workplace.run(values.stream(), describe))
    }
}
