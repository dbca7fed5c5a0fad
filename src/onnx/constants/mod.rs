//! Tensors that do not depend on the images: weights, shapes, and what is computed from them.

mod arithmetic;
pub mod dims;
mod element_type;
mod folding;
mod indexing;
mod operands;
mod reshaping;

use std::cell::Cell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use prost::bytes::Bytes;

pub use self::element_type::{ElementType, byte_length, make_raw};
pub use self::folding::{FOLDED_OPERATIONS, fold};
pub use self::operands::Operands;
pub use self::reshaping::rearranged;
use super::printable::printable;
use super::proto::TensorProto;

/// An import may decode and compute this many values in all, which is 128 MiB. Filters are not counted, since
/// it leaves them undecoded, and the rest comes to about five values for each channel of a layer.
const MAX_COMPUTED_VALUES: usize = 1 << 24;

/// How many values an import has computed. It bounds both the memory and the time that a file can ask for.
#[derive(Default)]
pub struct Budget(Cell<usize>);

impl Budget {
    pub fn spend(&self, values: usize) -> Result<()> {
        let spent = self.0.get().saturating_add(values);
        ensure!(
            spent <= MAX_COMPUTED_VALUES,
            "the file's computed constants exceed {MAX_COMPUTED_VALUES} values"
        );
        self.0.set(spent);
        Ok(())
    }
}

#[derive(Clone)]
enum Data {
    /// As in the file.
    Stored(ElementType, Bytes),
    /// Float64 holds every size and every float exactly.
    Computed(Arc<[f64]>),
}

/// Cheap to clone: the data is shared.
#[derive(Clone)]
pub struct Constant {
    pub dims: Vec<usize>,
    pub is_integer: bool,
    /// The initializer whose values these are, if they were only moved or cast since.
    pub name: Option<Arc<str>>,
    /// An initializer that these values were computed from, and that may be a parameter.
    pub source: Option<Arc<str>>,
    data: Data,
    /// Whether this is a matrix whose data holds its transpose.
    is_transposed: bool,
}

impl Constant {
    pub fn stored(tensor: &TensorProto) -> Result<Self> {
        let element_type = ElementType::of(tensor.data_type)?;
        let needed = byte_length(tensor)?;
        let length = tensor.raw_data.len() as u64;
        ensure!(length == needed, "it has {length} bytes, but its shape needs {needed}");
        Ok(Self {
            dims: dims::from_integers(&tensor.dims)?,
            is_integer: !element_type.is_float(),
            name: None,
            source: None,
            data: Data::Stored(element_type, tensor.raw_data.clone()),
            is_transposed: false,
        })
    }

    /// With `value` at each position, counted in row order.
    pub fn computed(
        dims: Vec<usize>,
        is_integer: bool,
        budget: &Budget,
        value: impl Fn(usize) -> f64,
    ) -> Result<Self> {
        let count = dims::count(&dims)?;
        budget.spend(count)?;
        let data = Data::Computed((0..count).map(value).collect());
        Ok(Self { dims, is_integer, name: None, source: None, data, is_transposed: false })
    }

    pub fn named(self, name: &str) -> Self {
        Self { name: Some(printable(name).into()), ..self }
    }

    pub fn count(&self) -> usize {
        self.dims.iter().product()
    }

    /// The value at a position in row order, which must be less than the count.
    fn at(&self, position: usize) -> f64 {
        let position = match self.dims[..] {
            [rows, columns] if self.is_transposed => position % columns * rows + position / columns,
            _ => position,
        };
        match &self.data {
            Data::Stored(element_type, bytes) => element_type.decode(bytes, position),
            Data::Computed(values) => values[position],
        }
    }

    /// All values in row order, outside any budget.
    pub fn decode(&self) -> Vec<f32> {
        (0..self.count()).map(|position| self.at(position) as f32).collect()
    }

    pub fn floats(&self, budget: &Budget) -> Result<Vec<f32>> {
        budget.spend(self.count())?;
        Ok(self.decode())
    }

    /// The values of a list of sizes, axes or pads, which has at most two for each dimension of a tensor.
    pub fn integers(&self) -> Result<Vec<i64>> {
        ensure!(self.count() <= 2 * dims::MAX_RANK, "a list of sizes or axes has {} entries", self.count());
        Ok((0..self.count()).map(|position| self.at(position) as i64).collect())
    }

    pub fn scalar(&self) -> Result<f32> {
        (self.count() == 1).then(|| self.at(0) as f32).context("a tensor stands where one number is needed")
    }

    /// The same values in the same order. `dims` must have as many.
    pub fn reshaped(&self, dims: Vec<usize>, budget: &Budget) -> Result<Self> {
        if !self.is_transposed {
            return Ok(Self { dims, ..self.clone() });
        }
        let copy = Self::computed(dims, self.is_integer, budget, |position| self.at(position))?;
        Ok(Self { name: self.name.clone(), source: self.source.clone(), ..copy })
    }

    /// A matrix with its rows and columns exchanged. No value is read.
    pub fn transposed(&self) -> Self {
        let dims = self.dims.iter().rev().copied().collect();
        Self { dims, is_transposed: !self.is_transposed, ..self.clone() }
    }

    /// Whether all values are equal.
    pub fn is_uniform(&self) -> bool {
        (1..self.count()).all(|position| self.at(position) == self.at(0))
    }

    pub fn is_transposed(&self) -> bool {
        self.is_transposed
    }
}
