//! Trained tensors with their gradients and optimizer state, and the store that holds a network's.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use anyhow::Result;

use super::parameter_spec::{Buffer, BufferId, ParameterId, ParameterSpec};
use super::pass::Pass;
use crate::engine::{Activation, Epilogue, KernelOutput, QTensor};
use crate::quant::Role;
use crate::support::error::Stop;

/// How many of a parameter's values have their updates followed. That gives its ratio to about half a decibel.
const FOLLOWED_VALUES: usize = 256;

/// The values of a parameter, or of a tensor with its shape, whose updates are followed.
pub(super) fn followed(tensor: &QTensor) -> Result<Vec<f32>> {
    tensor.sample(FOLLOWED_VALUES)
}

pub struct Parameter {
    pub spec: ParameterSpec,
    pub value: QTensor,
    /// A float32 copy that takes the updates, only if the user asked for one.
    pub master: Option<QTensor>,
    /// The optimizer's tensors by name, such as its momentum. An absent one stands for zeros.
    pub slots: BTreeMap<&'static str, QTensor>,
    /// The sum over the batch, until the optimizer takes it.
    pub gradient: Option<QTensor>,
    /// A vector's gradient that the backward pass has summed on the host and not yet stored.
    unstored_gradient: Option<Vec<f32>>,
}

impl Parameter {
    /// The same seed gives the same values before rounding, in any format.
    pub(super) fn new(pass: &Pass, spec: &ParameterSpec, seed: u64, keeps_master: bool) -> Result<Self> {
        let exact = QTensor::from_values(spec.initial_values(seed)?, spec.shape, pass.engine.device())?;
        let site = pass.site(&spec.layer, spec.tensor, spec.role);
        let value =
            pass.store(site, Epilogue::default(), |epilogue| pass.engine.copy(&exact, epilogue))?.tensor;
        Ok(Self {
            spec: spec.clone(),
            value,
            master: keeps_master.then_some(exact),
            slots: BTreeMap::new(),
            gradient: None,
            unstored_gradient: None,
        })
    }

    pub fn name(&self) -> String {
        self.spec.name()
    }

    /// The copy in which updates accumulate.
    pub fn most_exact(&self) -> &QTensor {
        self.master.as_ref().unwrap_or(&self.value)
    }

    /// Rounds a value that came from a run in another format to this run's. The site must not have been written.
    pub fn adopt(&mut self, pass: &Pass) -> Result<()> {
        let copy = |epilogue: &Epilogue| pass.engine.copy(self.most_exact(), epilogue);
        self.value = self.store(pass, "", self.spec.role, Epilogue::default(), copy)?;
        Ok(())
    }

    /// As [`Self::adopt`], for the optimizer's tensor `slot`, which becomes `value`.
    pub fn adopt_slot(&mut self, pass: &Pass, slot: &'static str, value: &QTensor) -> Result<()> {
        let copy = |epilogue: &Epilogue| pass.engine.copy(value, epilogue);
        let stored = self.store(pass, slot, Role::State, Epilogue::default(), copy)?;
        self.slots.insert(slot, stored);
        Ok(())
    }

    /// Stores at the site `{layer}.{tensor}.{part}`, or at the value's own site if `part` is empty.
    pub(super) fn store(
        &self,
        pass: &Pass,
        part: &str,
        role: Role,
        epilogue: Epilogue,
        kernel: impl Fn(&Epilogue) -> Result<KernelOutput>,
    ) -> Result<QTensor> {
        let tensor = if part.is_empty() {
            self.spec.tensor.to_owned()
        } else {
            format!("{}.{part}", self.spec.tensor)
        };
        let role = self.spec.role_of_part(role);
        Ok(pass.store(pass.site(&self.spec.layer, &tensor, role), epilogue, kernel)?.tensor)
    }

    /// Stores the gradient that `kernel` sums, with the one that is there already added in.
    ///
    /// Every gradient is rounded here and nowhere else. If the batch is divided, `kernel` sums over all of it.
    pub(super) fn add_gradient(
        &mut self,
        pass: &Pass,
        kernel: impl Fn(&Epilogue) -> Result<KernelOutput>,
    ) -> Result<()> {
        let epilogue = Epilogue { add: self.gradient.as_ref(), ..Epilogue::default() };
        self.gradient = Some(self.store(pass, "gradient", Role::Gradient, epilogue, kernel)?);
        Ok(())
    }

    /// Keeps a vector's gradient for [`Self::store_vector_gradient`].
    pub(super) fn add_vector_gradient(&mut self, mut gradient: Vec<f32>) {
        if let Some(earlier) = self.unstored_gradient.take() {
            gradient.iter_mut().zip(earlier).for_each(|(sum, earlier)| *sum += earlier);
        }
        self.unstored_gradient = Some(gradient);
    }

    /// Vectors are too short to share among threads, so the backward pass stores them all at its end, side by side.
    pub(super) fn store_vector_gradient(&mut self, pass: &Pass) -> Result<()> {
        let Some(gradient) = self.unstored_gradient.take() else { return Ok(()) };
        let exact = QTensor::from_values(gradient, self.spec.shape, pass.engine.device())?;
        self.add_gradient(pass, |epilogue| pass.engine.copy(&exact, epilogue))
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
        self.value = self.store(pass, part, self.spec.role, epilogue, |epilogue| match &self.master {
            Some(master) => pass.engine.copy(master, epilogue),
            None => kernel(&self.value, epilogue),
        })?;
        if !self.value.max_mantissa.is_finite() {
            return Err(Stop::Diverged(format!("{} is not finite", self.name())).into());
        }
        Ok(())
    }

    /// Applies an optimizer's update. On the writes that the site samples, it counts the values that stay the same.
    ///
    /// `intended` gives the change that the update means for each followed value, given those values.
    pub(super) fn update(
        &mut self,
        pass: &Pass,
        intended: impl FnOnce(&[f32]) -> Result<Vec<f32>>,
        kernel: impl Fn(&QTensor, &Epilogue) -> Result<KernelOutput>,
    ) -> Result<()> {
        let site = pass.quantizer.site(pass.site(&self.spec.layer, self.spec.tensor, self.spec.role));
        let is_sampled = site.with(|site| site.samples_next_update());
        let is_followed = site.with(|site| site.follows_updates());
        let before = is_sampled.then(|| self.value.clone());
        let followed_before = is_followed.then(|| followed(self.most_exact())).transpose()?;
        self.rewrite(pass, "", Activation::Identity, kernel)?;
        if let Some(before) = before {
            let unchanged = pass.engine.count_equal(&before, &self.value)?;
            site.with(|site| site.state.tally.unchanged.add(unchanged, before.len() as u64));
        }
        if let Some(before) = followed_before {
            let intended = intended(&before)?;
            let mut arrived = followed(self.most_exact())?;
            arrived.iter_mut().zip(before).for_each(|(after, before)| *after -= before);
            site.with(|site| site.state.tally.updates.add(&intended, &arrived));
        }
        Ok(())
    }

    /// Clips the value to ± `limit`, as the WGAN does to its critic.
    pub fn clip(&mut self, pass: &Pass, limit: f32) -> Result<()> {
        let clip = Activation::Clip { low: -limit, high: limit };
        self.rewrite(pass, "clipped", clip, |value, epilogue| pass.engine.copy(value, epilogue))
    }
}

/// All that a network has learnt, by the ids that its operations hold.
pub struct ParameterStore {
    pub parameters: Vec<Parameter>,
    pub buffers: Vec<Buffer>,
}

impl Index<ParameterId> for ParameterStore {
    type Output = Parameter;

    fn index(&self, id: ParameterId) -> &Parameter {
        &self.parameters[id.0]
    }
}

impl IndexMut<ParameterId> for ParameterStore {
    fn index_mut(&mut self, id: ParameterId) -> &mut Parameter {
        &mut self.parameters[id.0]
    }
}

impl Index<BufferId> for ParameterStore {
    type Output = Vec<f32>;

    fn index(&self, id: BufferId) -> &Vec<f32> {
        &self.buffers[id.0].values
    }
}

impl IndexMut<BufferId> for ParameterStore {
    fn index_mut(&mut self, id: BufferId) -> &mut Vec<f32> {
        &mut self.buffers[id.0].values
    }
}
