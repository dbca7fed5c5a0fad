//! Trained tensors with their gradients and optimizer state, and the store that holds a network's.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use anyhow::Result;

use super::division::GradientShare;
use super::parameter_spec::{BufferId, ParameterId, ParameterSpec};
use super::pass::Pass;
use super::sites::IfNotFinite;
use super::store::{Source, Write};
use crate::engine::{ChannelVector, Epilogue, Op, QTensor};
use crate::quant::{Role, SiteName};

pub struct Parameter {
    pub spec: ParameterSpec,
    pub value: QTensor,
    /// A float32 copy that takes the updates, only if the user asked for one.
    pub master: Option<QTensor>,
    /// The optimizer's tensors by name, such as its momentum. An absent one stands for zeros.
    pub slots: BTreeMap<&'static str, QTensor>,
    /// The sum over the batch, until the optimizer takes it.
    pub gradient: Option<QTensor>,
    /// The terms of a vector's gradient. The backward pass stores all vectors' together, at its end.
    pub(super) unstored_gradient: Vec<ChannelVector>,
}

/// One of a parameter's tensors, which has the site `{layer}.{tensor}.{part}`.
#[derive(Clone, Copy)]
pub(super) enum Part {
    /// Its site is `{layer}.{tensor}`.
    Value,
    Clipped,
    Gradient,
    Slot(&'static str),
}

/// Stores this part of several parameters with one launch.
pub(super) fn store_parts(
    pass: &Pass,
    part: Part,
    tensors: &[(&ParameterSpec, Source, Epilogue)],
) -> Result<Vec<QTensor>> {
    // An infinite running square would make every later step zero, and the weights would look healthy.
    let (part, role, if_not_finite) = match part {
        Part::Value => ("", None, IfNotFinite::Diverge),
        Part::Clipped => ("clipped", None, IfNotFinite::Diverge),
        Part::Gradient => ("gradient", Some(Role::Gradient), IfNotFinite::SkipStep),
        Part::Slot(slot) => (slot, Some(Role::State), IfNotFinite::Diverge),
    };
    let writes = Vec::from_iter(tensors.iter().map(|&(spec, source, epilogue)| {
        let name = pass.site(&spec.layer, spec.tensor, spec.role_of_part(role.unwrap_or(spec.role)));
        Write { name: SiteName { part, ..name }, source, epilogue, if_not_finite }
    }));
    Ok(pass.undivided().store_all(&writes)?.into_iter().map(|(stored, _)| stored.tensor).collect())
}

/// Rounds `x` at the site of a parameter's value or slot, as its first write. The report waits for the next read.
fn store_first(pass: &Pass, spec: &ParameterSpec, slot: Option<&str>, x: &QTensor) -> Result<QTensor> {
    let role = spec.role_of_part(if slot.is_some() { Role::State } else { spec.role });
    let name = SiteName { part: slot.unwrap_or_default(), ..pass.site(&spec.layer, spec.tensor, role) };
    pass.store_op(name, Op::Copy(x))
}

impl Parameter {
    /// The same seed gives the same values before rounding, in any format.
    pub(super) fn new(pass: &Pass, spec: &ParameterSpec, seed: u64, keeps_master: bool) -> Result<Self> {
        let exact = pass.engine.upload_values(spec.initial_values(seed)?, spec.shape)?;
        Ok(Self {
            spec: spec.clone(),
            value: store_first(pass, spec, None, &exact)?,
            master: keeps_master.then_some(exact),
            slots: BTreeMap::new(),
            gradient: None,
            unstored_gradient: Vec::new(),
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
        self.value = store_first(pass, &self.spec, None, self.most_exact())?;
        Ok(())
    }

    /// As [`Self::adopt`], for the optimizer's tensor `slot`, which becomes `value`.
    pub fn adopt_slot(&mut self, pass: &Pass, slot: &'static str, value: &QTensor) -> Result<()> {
        self.slots.insert(slot, store_first(pass, &self.spec, Some(slot), value)?);
        Ok(())
    }

    /// Keeps a term of a vector's gradient until the end of the backward pass.
    pub(super) fn add_vector_gradient(&mut self, term: ChannelVector) {
        self.unstored_gradient.push(term);
    }
}

/// A tensor that a network keeps but no optimizer trains, such as a running mean.
pub struct KeptTensor {
    pub name: String,
    pub tensor: QTensor,
}

/// All that a network has learnt, by the ids that its operations hold.
pub struct ParameterStore {
    pub parameters: Vec<Parameter>,
    pub buffers: Vec<KeptTensor>,
    /// This rank's parts of the gradients that the ranks have yet to add up.
    pub(super) gradient_shares: Vec<(ParameterId, GradientShare)>,
}

/// Where a store has one of its tensors.
pub(super) enum Place<'a> {
    Always(&'a mut QTensor),
    Sometimes(&'a mut Option<QTensor>),
}

impl Place<'_> {
    pub fn tensor(&self) -> Option<&QTensor> {
        match self {
            Self::Always(tensor) => Some(tensor),
            Self::Sometimes(tensor) => tensor.as_ref(),
        }
    }

    pub fn set(self, new: QTensor) {
        match self {
            Self::Always(tensor) => *tensor = new,
            Self::Sometimes(tensor) => *tensor = Some(new),
        }
    }

    pub fn clear(self) {
        if let Self::Sometimes(tensor) = self {
            *tensor = None;
        }
    }
}

impl ParameterStore {
    /// All that it holds between two passes.
    pub(super) fn places(&mut self) -> Vec<Place<'_>> {
        let mut places = Vec::with_capacity(5 * self.parameters.len() + self.buffers.len());
        for Parameter { value, master, slots, gradient, .. } in &mut self.parameters {
            places.extend([Place::Always(value), Place::Sometimes(master), Place::Sometimes(gradient)]);
            places.extend(slots.values_mut().map(Place::Always));
        }
        places.extend(self.buffers.iter_mut().map(|buffer| Place::Always(&mut buffer.tensor)));
        places
    }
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
    type Output = QTensor;

    fn index(&self, id: BufferId) -> &QTensor {
        &self.buffers[id.0].tensor
    }
}

impl IndexMut<BufferId> for ParameterStore {
    fn index_mut(&mut self, id: BufferId) -> &mut QTensor {
        &mut self.buffers[id.0].tensor
    }
}
