//! Arrays on their way in and out, without a copy. `_arrays.py` is the other side, and the only source of addresses.
#![allow(unsafe_code)]

use std::sync::Arc;

use flextrain::internal::engine::{CudaMemory, Foreign, Stream};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::team::{OpenMp, Team};

/// A contiguous, aligned array of float32 that is not empty: its owner, address and length; for one on a GPU, that
/// device's number and PyTorch's current stream there; and for PyTorch's on the host, its threads.
#[derive(FromPyObject)]
pub struct Loan(Py<PyAny>, u64, usize, Option<(usize, u64)>, Option<OpenMp>);

impl AsRef<[f32]> for Loan {
    fn as_ref(&self) -> &[f32] {
        let Self(_owner, address, len, None, _) = self else { return &[] };
        // SAFETY: the owner keeps these values alive. As with NumPy's own functions, no other thread may write them meanwhile.
        unsafe { std::slice::from_raw_parts(*address as *const f32, *len) }
    }
}

impl Loan {
    pub fn len(&self) -> usize {
        self.2
    }

    /// For work that costs as much as so many `passes` over these values.
    pub fn team(&self, passes: usize) -> Team {
        let work = if self.on_gpu().is_some() { 0 } else { self.len().saturating_mul(passes) };
        Team { openmp: self.4, work }
    }

    pub fn on_gpu(&self) -> Option<CudaMemory> {
        let &Self(_, address, len, place, _) = self;
        let (device, handle) = place?;
        // SAFETY: PyTorch never destroys its streams, and rounds its allocations up to 512 bytes. The caller holds the
        // tensor during the call, and PyTorch gives its memory only to work that comes later in the stream.
        Some(unsafe { CudaMemory::new(Stream { device, handle }, address, len) })
    }

    pub fn into_values(self) -> Foreign {
        self.on_gpu().map_or_else(|| Foreign::Host(Arc::new(self)), Foreign::Cuda)
    }
}

/// A product with so many columns costs about as much as this many passes over its left operand.
pub fn passes_of_product(columns: usize) -> usize {
    1 + columns / 16
}

/// Where a result on a GPU goes.
pub fn room_in(loan: &Option<Loan>) -> Option<CudaMemory> {
    loan.as_ref().and_then(Loan::on_gpu)
}

/// A result on the host, which `numpy.asarray` takes over.
#[pyclass(frozen)]
pub struct Floats {
    /// Rust never reads them again, so NumPy may write them.
    values: Vec<f32>,
    address: usize,
}

impl From<Vec<f32>> for Floats {
    fn from(mut values: Vec<f32>) -> Self {
        Self { address: values.as_mut_ptr() as usize, values }
    }
}

#[pymethods]
impl Floats {
    #[getter]
    fn __array_interface__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let interface = PyDict::new(py);
        interface.set_item("version", 3)?;
        interface.set_item("shape", (self.values.len(),))?;
        interface.set_item("typestr", "=f4")?;
        interface.set_item("data", (self.address, false))?;
        Ok(interface)
    }
}
