//! `cast`, `Site` and `matmul`.

use std::sync::Arc;

use flextrain::internal::engine::SummedAxis;
use flextrain::{IntegerSums, Mantissas, Scales, Stored};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Floats, Loan, passes_of_product, room_in};
use crate::settings::{from_json, named};
use crate::threads::{OnException, Shared, briefly, patiently};

/// A product of fewer multiply-adds is over before anyone presses Ctrl-C.
const BRIEF_PRODUCT: usize = 1 << 22;

/// A tensor's planes, rows and columns, the length of its last axis, and whether blocks run along that.
#[derive(Clone, Copy, FromPyObject)]
struct Axis([usize; 3], usize, bool);

impl From<Axis> for SummedAxis {
    fn from(Axis(sizes, last, is_along_last): Axis) -> Self {
        if is_along_last { Self::along_row(sizes, last) } else { Self::down_column(sizes, last) }
    }
}

fn details(py: Python<'_>, stored: Stored) -> PyResult<Bound<'_, PyDict>> {
    let details = PyDict::new(py);
    details.set_item("format", stored.format.to_string())?;
    details.set_item("block", stored.format.block_length().zip(stored.format.block_breadth()))?;
    details.set_item("bits", stored.patterns())?;
    details.set_item("values", Floats::from(stored.values))?;
    details.set_item("codes", Floats::from(stored.codes))?;
    details.set_item("overflowed", stored.has_overflowed)?;
    match stored.scales {
        Scales::Tensor { shift, exponent } => {
            details.set_item("shift", shift)?;
            details.set_item("exponent", exponent)?;
        }
        Scales::Blocks { scales, patterns, tensor_scale } => {
            details.set_item("scales", Floats::from(scales))?;
            details.set_item("scale_bits", patterns)?;
            details.set_item("tensor_scale", tensor_scale)?;
        }
    }
    Ok(details)
}

#[pyclass(frozen)]
pub struct Site(Shared<flextrain::Site>);

#[pymethods]
impl Site {
    #[new]
    fn new(py: Python, settings: &str, role: &str, exponent: Option<i32>) -> PyResult<Self> {
        briefly(py, || {
            let mut site = flextrain::Site::taking_tiles(from_json(settings)?.into(), named("role", role)?)?;
            exponent.map(|exponent| site.hold_exponent(exponent)).transpose()?;
            Ok(Self(site.into()))
        })
    }

    #[staticmethod]
    fn for_one_cast(py: Python, settings: &str) -> PyResult<Self> {
        briefly(py, || Ok(Self(flextrain::Site::for_one_cast(from_json(settings)?.into())?.into())))
    }

    fn afresh(&self, py: Python, seed: u64) -> PyResult<Self> {
        briefly(py, || Ok(Self(self.0.lock().afresh(seed)?.into())))
    }

    fn format(&self, py: Python) -> String {
        py.detach(|| self.0.lock().format().to_string())
    }

    fn store(&self, py: Python, x: Loan, axis: Axis, room: Option<Loan>) -> PyResult<Floats> {
        let (site, team, x, room) = (self.0.clone(), x.team(1), x.into_values(), room_in(&room));
        team.compute(py, move || Ok(site.lock().store_values(&x, axis.into(), room)?.into()))
    }

    fn store_in_detail<'py>(&self, py: Python<'py>, x: Loan, axis: Axis) -> PyResult<Bound<'py, PyDict>> {
        let (site, team, x) = (self.0.clone(), x.team(1), x.into_values());
        details(py, team.compute(py, move || Ok(site.lock().store_in_detail(&x, axis.into())?))?)
    }
}

type Matrix = (Loan, [usize; 2]);
type Integers = (Vec<i64>, [usize; 2]);

/// How many sums there were, how many overflowed, and the bits that they needed on the way and at the end.
type Sums = (u64, u64, u8, u8);

fn fields(sums: IntegerSums) -> Sums {
    (sums.sums, sums.overflows, sums.running_bits, sums.final_bits)
}

#[pyclass(frozen)]
pub struct Multiplier(Arc<flextrain::Multiplier>);

#[pymethods]
impl Multiplier {
    #[new]
    fn new(py: Python, settings: &str) -> PyResult<Self> {
        briefly(py, || Ok(Self(flextrain::Multiplier::new(from_json(settings)?.into())?.into())))
    }

    fn multiply(
        &self,
        py: Python,
        left: Matrix,
        right: Matrix,
        start: Option<Matrix>,
        room: Option<Loan>,
    ) -> PyResult<(Floats, Option<Sums>)> {
        let room = room_in(&room);
        // A GPU's work is only queued, and must be while the caller holds its tensors.
        let is_brief = room.is_some() || left.0.len().saturating_mul(right.1[1]) < BRIEF_PRODUCT;
        let team = left.0.team(passes_of_product(right.1[1]));
        let lend = |(loan, shape): Matrix| (loan.into_values(), shape);
        let (multiplier, left, right, start) = (self.0.clone(), lend(left), lend(right), start.map(lend));
        let work = move || Ok(multiplier.multiply_foreign([&left, &right], start.as_ref(), room)?);
        let (values, sums) = match is_brief {
            true => team.compute(py, work)?,
            false => patiently(py, OnException::Abandon, |_, _| Ok(()), move |_| work())?,
        };
        Ok((values.into(), sums.map(fields)))
    }

    #[staticmethod]
    fn for_mantissas(py: Python, settings: &str) -> PyResult<Self> {
        briefly(py, || Ok(Self(flextrain::Multiplier::for_mantissas(from_json(settings)?.into())?.into())))
    }

    fn multiply_mantissas(
        &self,
        py: Python,
        left: Integers,
        right: Integers,
        start: Option<Integers>,
    ) -> PyResult<(Vec<i64>, Sums)> {
        fn lend((values, shape): &Integers) -> Mantissas<'_> {
            Mantissas { shape: *shape, values }
        }
        let multiplier = self.0.clone();
        let work = move |_: &_| {
            Ok(multiplier.multiply_mantissas(lend(&left), lend(&right), start.as_ref().map(lend))?)
        };
        let (values, sums) = patiently(py, OnException::Abandon, |_, _| Ok(()), work)?;
        Ok((values, fields(sums)))
    }

    fn operand<'py>(&self, py: Python<'py>, matrix: Matrix, is_left: bool) -> PyResult<Bound<'py, PyDict>> {
        let (loan, shape) = matrix;
        let (multiplier, team, values) = (self.0.clone(), loan.team(1), loan.into_values());
        details(py, team.compute(py, move || Ok(multiplier.operand(&(values, shape), is_left)?))?)
    }
}
