//! The sites of a converted PyTorch model.

use std::path::PathBuf;

use anyhow::Result;
use flextrain::internal::config::ForeignLayer;
use flextrain::internal::format::Format;
use flextrain::internal::quant::{PastWrite, SiteName};
use flextrain::internal::train::foreign::{self, Geometry, Logged, ProductCall, ProductOperand, Turn};
use pyo3::prelude::*;

use crate::arrays::{Floats, Loan, passes_of_product, room_in};
use crate::settings::{from_json, named};
use crate::team::Team;
use crate::threads::{Shared, briefly};

/// A shift, and the number of the write.
type Write = (i32, u64);

fn write_of(PastWrite { shift, number }: PastWrite) -> Write {
    (shift, number)
}

#[derive(FromPyObject)]
enum GivenTurn {
    Named(String),
    Repeat(Write),
}

impl From<GivenTurn> for Turn {
    fn from(turn: GivenTurn) -> Self {
        match turn {
            GivenTurn::Named(name) if name == "train" => Self::Train,
            GivenTurn::Named(name) if name == "restart" => Self::Restart,
            GivenTurn::Named(_) => Self::Evaluate,
            GivenTurn::Repeat((shift, number)) => Self::Repeat(PastWrite { shift, number }),
        }
    }
}

/// The fields of a [`SiteName`].
#[derive(FromPyObject)]
struct Key(String, String, String, String, String);

impl Key {
    fn name(&self) -> Result<SiteName<'_>> {
        let Self(layer, tensor, part, usage, role) = self;
        Ok(SiteName { layer, tensor, part, usage, role: named("role", role)? })
    }
}

/// The fields of a [`Geometry`].
#[derive(FromPyObject)]
struct GivenGeometry([usize; 4], [usize; 4], [usize; 2], [usize; 2], usize, bool, bool);

/// The fields of a [`ProductCall`].
#[derive(FromPyObject)]
struct Call(String, String, String, String, GivenGeometry);

impl Call {
    fn call(&self) -> Result<ProductCall<'_>> {
        let Self(layer, usage, kind, product, geometry) = self;
        let GivenGeometry(input, filter, stride, dilation, groups, is_transposed, is_linear) = *geometry;
        Ok(ProductCall {
            layer,
            usage,
            layer_kind: named("kind", kind)?,
            product: named("product", product)?,
            geometry: Geometry { input, filter, stride, dilation, groups, is_transposed, is_linear },
        })
    }
}

/// The fields of a [`ProductOperand`]. The last is the layer, the role and the shift that it was stored with.
#[derive(FromPyObject)]
struct Operand(String, Loan, [usize; 4], GivenTurn, Option<(String, String, i32)>);

impl Operand {
    fn resolve(self, simulation: &foreign::Simulation) -> Result<ProductOperand> {
        let Self(kind, loan, shape, turn, stored) = self;
        let stored = match stored {
            Some((layer, role, shift)) => (simulation.choice(&layer, named("role", &role)?).format, shift),
            None => (Format::FLOAT32, 0),
        };
        Ok(ProductOperand {
            kind: named("operand", &kind)?,
            values: loan.into_values(),
            shape,
            turn: turn.into(),
            stored,
        })
    }
}

#[pyclass(frozen)]
pub struct Simulation(Shared<foreign::Simulation>);

impl Simulation {
    fn with<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&mut foreign::Simulation) -> Result<T> + Send,
    ) -> PyResult<T> {
        briefly(py, || work(&mut self.0.lock()))
    }

    fn compute<T: Send + 'static>(
        &self,
        py: Python,
        team: Team,
        work: impl FnOnce(&mut foreign::Simulation) -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let simulation = self.0.clone();
        team.compute(py, move || work(&mut simulation.lock()))
    }
}

#[pymethods]
impl Simulation {
    #[new]
    fn new(py: Python, settings: &str, layers: &str, class: &str, parameters: u64) -> PyResult<Self> {
        briefly(py, || {
            let layers: Vec<ForeignLayer> = serde_json::from_str(layers)?;
            Ok(Self(foreign::Simulation::new(from_json(settings)?, &layers, class, parameters)?.into()))
        })
    }

    /// It is `None` for float32.
    fn stored_format(&self, py: Python, layer: &str, role: &str) -> PyResult<Option<String>> {
        self.with(py, |simulation| {
            let choice = simulation.choice(layer, named("role", role)?);
            Ok(choice.is_rounded().then(|| choice.format.to_string()))
        })
    }

    /// Whether a layer's deltas stop at a largest value, and so hide an overflow.
    fn saturates_deltas(&self, py: Python, layer: &str) -> PyResult<bool> {
        self.with(py, |simulation| {
            let choice = simulation.choice(layer, named("role", "delta")?);
            Ok(choice.is_rounded() && choice.format.grid().overflow.is_none())
        })
    }

    /// What each operand is cast to, and the accumulator if the engine takes the sums.
    fn treatment(
        &self,
        py: Python,
        layer: &str,
        kind: &str,
        product: &str,
    ) -> PyResult<([Option<String>; 2], Option<String>)> {
        self.with(py, |simulation| {
            let treatment = simulation.treatment(layer, named("kind", kind)?, named("product", product)?)?;
            Ok((treatment.casts, treatment.accumulator.map(|accumulator| accumulator.to_string())))
        })
    }

    fn demands_products(&self, py: Python, layer: &str) -> PyResult<bool> {
        self.with(py, |simulation| Ok(simulation.demands_products(layer)))
    }

    fn keeps_masters(&self, py: Python) -> PyResult<bool> {
        self.with(py, |simulation| Ok(simulation.config().master_weights))
    }

    fn may_skip_steps(&self, py: Python) -> PyResult<bool> {
        self.with(py, |simulation| Ok(simulation.may_skip_steps()))
    }

    fn loss_scale(&self, py: Python) -> PyResult<f64> {
        self.with(py, |simulation| Ok(simulation.loss_scale()))
    }

    fn store(
        &self,
        py: Python,
        key: Key,
        turn: GivenTurn,
        x: Loan,
        room: Option<Loan>,
    ) -> PyResult<(Floats, Write)> {
        self.compute(py, x.team(1), move |simulation| {
            let len = x.len();
            let (values, write) =
                simulation.store(key.name()?, turn.into(), (&x.into_values(), len), room_in(&room))?;
            Ok((values.into(), write_of(write)))
        })
    }

    fn cast(
        &self,
        py: Python,
        call: Call,
        operand: Operand,
        room: Option<Loan>,
    ) -> PyResult<(Floats, Write)> {
        self.compute(py, operand.1.team(1), move |simulation| {
            let operand = operand.resolve(simulation)?;
            let (values, write) = simulation.cast(call.call()?, &operand, room_in(&room))?;
            Ok((values.into(), write_of(write)))
        })
    }

    fn multiply(
        &self,
        py: Python,
        call: Call,
        left: Operand,
        right: Operand,
        room: Option<Loan>,
    ) -> PyResult<(Floats, [Write; 2])> {
        let larger = if left.1.len() > right.1.len() { &left.1 } else { &right.1 };
        self.compute(py, larger.team(passes_of_product(right.2[3])), move |simulation| {
            let operands = [left.resolve(simulation)?, right.resolve(simulation)?];
            let (values, writes) = simulation.multiply(call.call()?, &operands, room_in(&room))?;
            Ok((values.into(), writes.map(write_of)))
        })
    }

    /// `samples` has some of a weight's values before an update, then as the optimizer left them, and then as they were stored.
    fn follow_update(&self, py: Python, key: Key, samples: Loan) -> PyResult<()> {
        self.with(py, |simulation| {
            simulation.follow_update(key.name()?, samples.as_ref());
            Ok(())
        })
    }

    fn admit_step(&self, py: Python, are_gradients_finite: bool) -> PyResult<bool> {
        self.with(py, |simulation| simulation.admit_step(are_gradients_finite))
    }

    /// `figures` are in the order of the fields of [`Logged`].
    fn log(
        &self,
        py: Python,
        path: PathBuf,
        step: u64,
        epoch: u64,
        figures: [Option<f64>; 6],
        may_overwrite: bool,
    ) -> PyResult<()> {
        let [loss, learning_rate, val_loss, top1_error, top5_error, perplexity] = figures;
        let logged =
            Logged { step, epoch, loss, learning_rate, val_loss, top1_error, top5_error, perplexity };
        self.with(py, |simulation| simulation.log(&path, &logged, may_overwrite))
    }

    fn close_log(&self, py: Python, failure: Option<String>) -> PyResult<()> {
        self.with(py, |simulation| simulation.close_log(failure))
    }

    fn save(&self, py: Python) -> PyResult<String> {
        self.with(py, foreign::Simulation::save)
    }

    fn load(&self, py: Python, saved: &str) -> PyResult<()> {
        self.with(py, |simulation| simulation.load(saved))
    }
}
