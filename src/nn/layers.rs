//! Each kind of layer, forward and backward.

use anyhow::{Context, Result};

use super::architecture::{ConvKind, Layer, Operation};
use super::batch_norm::{self, Statistics};
use super::{Parameter, Pass};
use crate::engine::{ChannelSums, Finish, Gather, Map, Stored, Written};
use crate::quant::Role;
use crate::support::seed;

/// A stored tensor with the per-channel sums that its kernel gathered.
pub type Summed = (Stored, Option<ChannelSums>);

/// What a layer's two passes share, beside its input.
#[derive(Clone, Copy)]
pub struct Saved<'a> {
    /// A batch norm's.
    pub statistics: &'a Statistics,
    /// Seeds the dropout masks. Absent in evaluation.
    pub noise: Option<u64>,
}

impl Layer {
    fn dropout(
        &self,
        pass: &Pass,
        x: &Stored,
        keep: f32,
        noise: Option<u64>,
        finish: &Finish,
    ) -> Result<Written> {
        match noise {
            Some(noise) => {
                pass.engine.map(Map::Dropout { x, keep, key: seed::key(noise, &self.name, 0) }, finish)
            }
            None => pass.engine.map(Map::Sum(&[(keep, x)]), finish),
        }
    }

    /// Stores the output. `finish` holds what the network adds: the shortcut, and sums for the next layer.
    pub(super) fn forward(
        &self,
        pass: &Pass,
        parameters: &[Parameter],
        x: &Stored,
        saved: Saved,
        finish: Finish,
    ) -> Result<Summed> {
        let (engine, site) = (pass.engine, pass.site(&self.name, "output", Role::Activation));
        let finish = Finish { activation: self.activation, ..finish };
        match self.operation {
            Operation::Conv { kind, window, .. } => {
                let (filter, [_, height, width, _]) = (&parameters[0].value, x.shape()?);
                let bias = parameters.get(1).map(|bias| bias.value.to_vec()).transpose()?;
                pass.store(site, Finish { bias: bias.as_deref(), ..finish }, |finish| match kind {
                    ConvKind::Transposed => {
                        engine.conv_input_gradient(x, filter, window, window.input([height, width]), finish)
                    }
                    _ => engine.conv(x, filter, window, finish),
                })
            }
            Operation::BatchNorm { epsilon } => {
                let lines = &saved.statistics.forward(epsilon, parameters)?;
                pass.store(site, finish, |finish| engine.map(Map::Normalize { x, lines }, finish))
            }
            Operation::Pool { pooling, window } => {
                pass.store(site, finish, |finish| engine.pool(x, pooling, window, finish))
            }
            Operation::Dropout { keep } => {
                pass.store(site, finish, |finish| self.dropout(pass, x, keep, saved.noise, finish))
            }
        }
    }

    /// The sums over its output's delta that [`Self::backward`] needs.
    pub(super) fn wanted_sums<'a>(
        &self,
        x: Option<&'a Stored>,
        statistics: &'a Statistics,
    ) -> Option<Gather<'a>> {
        match self.operation {
            Operation::BatchNorm { .. } => Some(Gather::Products { x: x?, centre: &statistics.mean }),
            Operation::Conv { bias: Some(_), .. } => Some(Gather::Squares),
            _ => None,
        }
    }

    /// Takes the delta of the output, with the activation's derivative already in it. Adds to the
    /// parameters' gradients if `learns`, and stores the input's delta if given a `finish` for it.
    #[allow(clippy::too_many_arguments)]
    pub(super) fn backward(
        &self,
        pass: &Pass,
        parameters: &mut [Parameter],
        x: &Stored,
        (delta, sums): &Summed,
        saved: Saved,
        learns: bool,
        finish: Option<Finish>,
    ) -> Result<Option<Summed>> {
        let (engine, site) = (pass.engine, pass.site(&self.name, "delta", Role::Delta));
        let store = |kernel: &dyn Fn(&Finish) -> Result<Written>| {
            finish.map(|finish| pass.store(site, finish, kernel)).transpose()
        };
        let sums = || match sums {
            Some(sums) => Ok(sums.clone()),
            None => batch_norm::gather(
                engine,
                delta,
                self.wanted_sums(Some(x), saved.statistics).context("no sums to take")?,
            ),
        };
        match self.operation {
            Operation::Conv { kind, window, .. } => {
                if learns {
                    let (wide, narrow) = if kind == ConvKind::Transposed { (delta, x) } else { (x, delta) };
                    parameters[0].add_gradient(pass, |finish| {
                        engine.conv_filter_gradient(wide, narrow, window, finish)
                    })?;
                    if let Some(bias) = parameters.get_mut(1) {
                        bias.summed = Some(sums()?.values());
                    }
                }
                let (filter, [_, height, width, _]) = (&parameters[0].value, x.shape()?);
                store(&|finish| match kind {
                    ConvKind::Transposed => engine.conv(delta, filter, window, finish),
                    _ => engine.conv_input_gradient(delta, filter, window, [height, width], finish),
                })
            }
            Operation::BatchNorm { epsilon } => {
                let batch_norm::Gradients { gain, lines, parameters: gradients } =
                    saved.statistics.backward(epsilon, parameters, &sums()?, x.len() / x.shape()?[3])?;
                for (parameter, gradient) in parameters.iter_mut().zip(gradients) {
                    parameter.summed = learns.then_some(gradient);
                }
                store(&|finish| {
                    engine.map(Map::NormalizeBackward { delta, gain: &gain, x, lines: &lines }, finish)
                })
            }
            Operation::Pool { pooling, window } => {
                store(&|finish| engine.pool_gradient(x, delta, pooling, window, finish))
            }
            Operation::Dropout { keep } => {
                store(&|finish| self.dropout(pass, delta, keep, saved.noise, finish))
            }
        }
    }
}
