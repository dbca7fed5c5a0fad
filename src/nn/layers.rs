//! Each kind of layer, forward and backward.

use anyhow::{Context, Result};

use super::architecture::{ConvKind, Layer, Operation};
use super::batch_norm::{self, Statistics};
use super::{Parameter, Pass};
use crate::engine::{ChannelSums, Elementwise, Epilogue, KernelOutput, QTensor, Reduction};
use crate::quant::Role;
use crate::support::seed;

/// A stored tensor with the per-channel sums that its kernel gathered.
pub type Summed = (QTensor, Option<ChannelSums>);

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
        x: &QTensor,
        keep: f32,
        noise: Option<u64>,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        match noise {
            Some(noise) => pass.engine.elementwise(
                Elementwise::Dropout { x, keep, gain: 1.0, key: seed::key(noise, &self.name, 0) },
                epilogue,
            ),
            None => pass.engine.elementwise(Elementwise::Sum(&[(keep, x)]), epilogue),
        }
    }

    /// Stores the output. `epilogue` holds what the network adds: the shortcut, and sums for the next layer.
    pub(super) fn forward(
        &self,
        pass: &Pass,
        parameters: &[Parameter],
        x: &QTensor,
        saved: Saved,
        epilogue: Epilogue,
    ) -> Result<Summed> {
        let (engine, site) = (pass.engine, pass.site(&self.name, "output", Role::Activation));
        let epilogue = Epilogue { activation: self.activation, ..epilogue };
        match self.operation {
            Operation::Conv { kind, window, .. } => {
                let (filter, [_, height, width, _]) = (&parameters[0].value, x.shape()?);
                let bias = parameters.get(1).map(|bias| bias.value.to_vec()).transpose()?;
                pass.store(site, Epilogue { bias: bias.as_deref(), ..epilogue }, |epilogue| match kind {
                    ConvKind::Transposed => {
                        engine.conv_input_gradient(x, filter, window, window.input([height, width]), epilogue)
                    }
                    _ => engine.conv(x, filter, window, epilogue),
                })
            }
            Operation::BatchNorm { epsilon } => {
                let lines = &saved.statistics.forward(epsilon, parameters)?;
                pass.store(site, epilogue, |epilogue| {
                    engine.elementwise(Elementwise::Normalize { x, lines }, epilogue)
                })
            }
            Operation::Pool { pooling, window } => {
                pass.store(site, epilogue, |epilogue| engine.pool(x, pooling, window, epilogue))
            }
            Operation::Dropout { keep } => {
                pass.store(site, epilogue, |epilogue| self.dropout(pass, x, keep, saved.noise, epilogue))
            }
        }
    }

    /// The sums over its output's delta that [`Self::backward`] needs.
    pub(super) fn wanted_sums<'a>(
        &self,
        x: Option<&'a QTensor>,
        statistics: &'a Statistics,
    ) -> Option<Reduction<'a>> {
        match self.operation {
            Operation::BatchNorm { .. } => Some(Reduction::Products { x: x?, centre: &statistics.mean }),
            Operation::Conv { bias: Some(_), .. } => Some(Reduction::Squares),
            _ => None,
        }
    }

    /// Takes the delta of the output, with the activation's derivative already in it. Adds to the
    /// parameters' gradients if `learns`, and stores the input's delta if given a `epilogue` for it.
    #[allow(clippy::too_many_arguments)]
    pub(super) fn backward(
        &self,
        pass: &Pass,
        parameters: &mut [Parameter],
        x: &QTensor,
        (delta, sums): &Summed,
        saved: Saved,
        learns: bool,
        epilogue: Option<Epilogue>,
    ) -> Result<Option<Summed>> {
        let (engine, site) = (pass.engine, pass.site(&self.name, "delta", Role::Delta));
        let store = |kernel: &dyn Fn(&Epilogue) -> Result<KernelOutput>| {
            epilogue.map(|epilogue| pass.store(site, epilogue, kernel)).transpose()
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
                    parameters[0].add_gradient(pass, |epilogue| {
                        engine.conv_filter_gradient(wide, narrow, window, epilogue)
                    })?;
                    if let Some(bias) = parameters.get_mut(1) {
                        bias.summed = Some(sums()?.values());
                    }
                }
                let (filter, [_, height, width, _]) = (&parameters[0].value, x.shape()?);
                store(&|epilogue| match kind {
                    ConvKind::Transposed => engine.conv(delta, filter, window, epilogue),
                    _ => engine.conv_input_gradient(delta, filter, window, [height, width], epilogue),
                })
            }
            Operation::BatchNorm { epsilon } => {
                let batch_norm::Gradients { gain, lines, parameters: gradients } =
                    saved.statistics.backward(epsilon, parameters, &sums()?, x.len() / x.shape()?[3])?;
                for (parameter, gradient) in parameters.iter_mut().zip(gradients) {
                    parameter.summed = learns.then_some(gradient);
                }
                store(&|epilogue| {
                    engine.elementwise(
                        Elementwise::NormalizeBackward { delta, gain: &gain, x, lines: &lines },
                        epilogue,
                    )
                })
            }
            Operation::Pool { pooling, window } => {
                store(&|epilogue| engine.pool_gradient(x, delta, pooling, window, epilogue))
            }
            Operation::Dropout { keep } => {
                store(&|epilogue| self.dropout(pass, delta, keep, saved.noise, epilogue))
            }
        }
    }
}
