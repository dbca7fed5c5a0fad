//! A trained tensor, with its gradient and optimizer state.

use anyhow::Result;
use rayon::prelude::*;

use super::Pass;
use super::architecture::{Blueprint, ConvKind, Init, Layer, Operation};
use crate::engine::{Activation, Epilogue, KernelOutput, QTensor};
use crate::quant::Role;
use crate::support::error::Stop;
use crate::support::seed;

pub struct Parameter {
    pub layer: String,
    /// `weight`, `bias`, `gamma` or `beta`.
    pub tensor: &'static str,
    pub role: Role,
    /// How many dimensions PyTorch gives it: 4 for a filter, 2 for a linear layer, 1 for a vector.
    pub rank: usize,
    pub value: QTensor,
    /// A float32 copy that takes the updates, only if the user asked for one.
    pub master: Option<QTensor>,
    /// Momentum, or RMSProp's running square. None stands for zeros.
    pub state: Option<QTensor>,
    /// The sum over the batch, until the optimizer takes it.
    pub gradient: Option<QTensor>,
    /// A per-channel gradient that the backward pass has summed and not yet stored.
    pub(super) summed: Option<Vec<f32>>,
}

fn initial_values(Blueprint { shape, init, .. }: &Blueprint, seed: u64, name: &str) -> Vec<f32> {
    let (key, kaiming) = (seed::key(seed, name, 0), (2.0 / (shape[0] * shape[1] * shape[2]) as f32).sqrt());
    let value = |position| match *init {
        Init::Constant(value) => value,
        Init::Normal(deviation) => deviation * seed::normal(key, position),
        Init::Kaiming => kaiming * seed::normal(key, position),
        Init::Uniform(limit) => limit * (2.0 * seed::uniforms(key, position)[0] - 1.0),
    };
    (0..shape.iter().product()).into_par_iter().with_min_len(1 << 12).map(value).collect()
}

impl Parameter {
    /// The same seed gives the same values before rounding, in any format.
    pub fn new(
        pass: &Pass,
        layer: &Layer,
        blueprint: &Blueprint,
        seed: u64,
        keep_master: bool,
    ) -> Result<Self> {
        let Blueprint { tensor, role, shape, .. } = *blueprint;
        let values = initial_values(blueprint, seed, &format!("{}.{tensor}", layer.name));
        let exact = QTensor::from_values(values, shape, pass.engine.device())?;
        let copy = |epilogue: &Epilogue| pass.engine.copy(&exact, epilogue);
        let value = pass.store(pass.site(&layer.name, tensor, role), Epilogue::default(), copy)?.0;
        let rank = match layer.operation {
            _ if tensor != "weight" => 1,
            Operation::Conv { kind: ConvKind::Linear, .. } => 2,
            _ => 4,
        };
        let master = keep_master.then_some(exact);
        Ok(Self {
            layer: layer.name.clone(),
            tensor,
            role,
            rank,
            value,
            master,
            state: None,
            gradient: None,
            summed: None,
        })
    }

    pub fn name(&self) -> String {
        format!("{}.{}", self.layer, self.tensor)
    }

    /// Takes `value`, from a run in any format, as this parameter's, rounded to its own format.
    pub fn adopt(&mut self, pass: &Pass, value: &QTensor) -> Result<()> {
        self.value = self.store(pass, "adopted", self.role, Epilogue::default(), |epilogue| {
            pass.engine.copy(value, epilogue)
        })?;
        Ok(())
    }

    /// Stores at the site `{layer}.{tensor}.{part}`. All of batch norm's tensors have one role.
    pub(super) fn store(
        &self,
        pass: &Pass,
        part: &str,
        role: Role,
        epilogue: Epilogue,
        kernel: impl Fn(&Epilogue) -> Result<KernelOutput>,
    ) -> Result<QTensor> {
        let (tensor, role) =
            ([self.tensor, part].join("."), if self.role == Role::Norm { Role::Norm } else { role });
        Ok(pass.store(pass.site(&self.layer, tensor.trim_end_matches('.'), role), epilogue, kernel)?.0)
    }

    /// Stores a gradient, with the one that is there already added in.
    pub(super) fn add_gradient(
        &mut self,
        pass: &Pass,
        kernel: impl Fn(&Epilogue) -> Result<KernelOutput>,
    ) -> Result<()> {
        let epilogue = Epilogue { add: self.gradient.as_ref(), ..Epilogue::default() };
        self.gradient = Some(self.store(pass, "gradient", Role::Gradient, epilogue, kernel)?);
        Ok(())
    }

    /// Replaces the value by what `kernel` makes of it, by way of the master copy if there is one.
    fn rewrite(
        &mut self,
        pass: &Pass,
        part: &str,
        activation: Activation,
        kernel: impl Fn(&QTensor, &Epilogue) -> Result<KernelOutput>,
    ) -> Result<()> {
        let epilogue = Epilogue { activation, ..Epilogue::default() };
        self.master = self.master.as_ref().map(|master| kernel(master, &epilogue)?.tensor()).transpose()?;
        self.value = self.store(pass, part, self.role, epilogue, |epilogue| match &self.master {
            Some(master) => pass.engine.copy(master, epilogue),
            None => kernel(&self.value, epilogue),
        })?;
        match self.value.max_mantissa.is_finite() {
            true => Ok(()),
            false => Err(Stop::Diverged(format!("{} is not finite", self.name())).into()),
        }
    }

    /// An optimizer's update. Sampled ones count the values that they leave as they were.
    pub(super) fn update(
        &mut self,
        pass: &Pass,
        kernel: impl Fn(&QTensor, &Epilogue) -> Result<KernelOutput>,
    ) -> Result<()> {
        let site = pass.quantizer.site(pass.site(&self.layer, self.tensor, self.role));
        let before = site.with(|site| site.samples_next_update()).then(|| self.value.clone());
        self.rewrite(pass, "", Activation::Identity, kernel)?;
        if let Some(before) = before {
            let unchanged = pass.engine.count_equal(&before, &self.value)?;
            site.with(|site| site.state.tally.unchanged.add(unchanged, before.len() as u64));
        }
        Ok(())
    }

    pub fn clip(&mut self, pass: &Pass, limit: f32) -> Result<()> {
        self.rewrite(pass, "clipped", Activation::Clip { low: -limit, high: limit }, |value, epilogue| {
            pass.engine.copy(value, epilogue)
        })
    }
}
