//! An engine that runs every kernel on two others, and records how far apart they are.
//!
//! Two whole runs drift apart as soon as one value rounds the other way, so comparing them shows little.
//! Here both engines get the same operands for each kernel, and the reference's result goes on. A kernel
//! is checked in two halves: its float32 result must be near the reference's, and storing the
//! reference's float32 result must give the very same codes.

mod gaps;
mod products;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, bail, ensure};
use candle_core::Device;

use self::gaps::{gap, largest, same, sum_gap};
use super::{
    Attention, BlockCast, CastOutput, ChannelSums, Elementwise, Engine, Epilogue, KernelOutput, LayerNorm,
    LayerNormGradients, MatMul, MatMulOutput, Pooling, QTensor, Reduction, SummedAxis, Window,
};
use crate::format::Format;
use crate::quant::StoreRequest;

/// The largest difference that float32 sums in another order are allowed, as a share of the tensor's
/// largest magnitude.
pub const TOLERANCE: f64 = 1e-4;

/// Moves an operand to an engine's device.
type Place<'a> = &'a dyn Fn(&QTensor) -> Result<QTensor>;

/// Checks a candidate engine against a reference. A kernel on which they disagree returns an error.
pub struct Compared<'a> {
    reference: &'a dyn Engine,
    candidate: &'a dyn Engine,
    gaps: Mutex<BTreeMap<&'static str, f64>>,
}

impl<'a> Compared<'a> {
    pub fn new(reference: &'a dyn Engine, candidate: &'a dyn Engine) -> Self {
        Self { reference, candidate, gaps: Mutex::default() }
    }

    /// For each kernel that ran, its largest difference, in the terms of [`TOLERANCE`].
    pub fn into_gaps(self) -> BTreeMap<&'static str, f64> {
        self.gaps.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    /// Moves an operand to the candidate's device.
    fn place(&self, tensor: &QTensor) -> Result<QTensor> {
        let QTensor { format, shift, max_mantissa, .. } = *tensor;
        QTensor::place(tensor.codes.clone(), format, shift, max_mantissa, self.candidate.device())
    }

    /// Keeps the gap of the kernel `name`. It is an error if that is beyond the tolerance.
    fn record(&self, name: &'static str, gap: f64) -> Result<()> {
        ensure!(
            gap <= TOLERANCE,
            "{name} differs by {gap:.1e} of its largest value, and {TOLERANCE:.0e} is allowed"
        );
        let mut gaps = self.gaps.lock().unwrap_or_else(PoisonError::into_inner);
        let largest = gaps.entry(name).or_default();
        *largest = largest.max(gap);
        Ok(())
    }

    /// Runs `kernel` on both engines, checks both halves, and returns the reference's output.
    fn compare(
        &self,
        name: &'static str,
        epilogue: &Epilogue,
        kernel: impl Fn(&dyn Engine, Place, &Epilogue) -> Result<KernelOutput>,
    ) -> Result<KernelOutput> {
        let leave_in_place: Place = &|tensor| Ok(tensor.clone());
        let unrounded = Epilogue { store: StoreRequest::EXACT, reduction: None, ..*epilogue };
        let expected = kernel(self.reference, leave_in_place, &unrounded)?.tensor()?;

        let activated = epilogue.activated().map(|output| self.place(output)).transpose()?;
        let addend = epilogue.add.map(|addend| self.place(addend)).transpose()?;
        let placed = Epilogue {
            derivative: epilogue.derivative.map(|(activation, _)| activation).zip(activated.as_ref()),
            add: addend.as_ref(),
            ..unrounded
        };
        let actual = kernel(self.candidate, &|tensor| self.place(tensor), &placed)?.tensor()?;
        ensure!(actual.shape()? == expected.shape()?, "{name} gives another shape");
        self.record(name, gap(&actual.to_vec()?, &expected.to_vec()?))?;

        let output = kernel(self.reference, leave_in_place, epilogue)?;
        let stored_by_candidate = self.store_on_candidate(&expected, epilogue)?;
        compare_stores(&expected, epilogue.store.format, &stored_by_candidate, &output)?;
        self.record("store", 0.0)?;
        self.compare_sums(expected.len(), epilogue, &stored_by_candidate, &output)?;
        Ok(output)
    }

    /// Has the candidate take `values` through the store and the reduction of `epilogue`.
    fn store_on_candidate(&self, values: &QTensor, epilogue: &Epilogue) -> Result<KernelOutput> {
        let factor;
        let reduction = match epilogue.reduction {
            Some(Reduction::Products { x, centre }) => {
                factor = self.place(x)?;
                Some(Reduction::Products { x: &factor, centre })
            }
            without_factor => without_factor,
        };
        self.candidate.copy(&self.place(values)?, &Epilogue { reduction, ..Epilogue::only(epilogue.store) })
    }

    /// Checks the channel sums of two stores of the same `len` values.
    fn compare_sums(
        &self,
        len: usize,
        epilogue: &Epilogue,
        actual: &KernelOutput,
        expected: &KernelOutput,
    ) -> Result<()> {
        let format = epilogue.store.format;
        let largest_value = expected.report.largest();
        match (&actual.sums, &expected.sums) {
            (None, None) => Ok(()),
            (Some(ChannelSums::Exact(actual)), Some(ChannelSums::Exact(expected))) => {
                ensure!(actual == expected, "the exact sums of a store in {format} differ");
                self.record("channel sums", 0.0)
            }
            (Some(ChannelSums::Float(actual)), Some(ChannelSums::Float(expected))) => {
                // These sums may cancel to nothing, so they are measured against the size of their terms.
                let largest_factor = match epilogue.reduction_factor() {
                    Some(factor) => largest(&factor.to_vec()?),
                    None => largest_value,
                };
                let terms = (len / expected.values.len()) as f64;
                let value_bound = largest_value * terms;
                let product_bound = value_bound * largest_factor;
                self.record("channel sums", sum_gap(&actual.values, &expected.values, value_bound))?;
                self.record("channel sums", sum_gap(&actual.products, &expected.products, product_bound))
            }
            _ => bail!("a store in {format} takes other sums than were asked for"),
        }
    }
}

/// Checks that two stores of `values` in `format` gave the same codes and the same report.
fn compare_stores(
    values: &QTensor,
    format: Format,
    actual: &KernelOutput,
    expected: &KernelOutput,
) -> Result<()> {
    if let (Some(actual), Some(expected)) = (&actual.stored, &expected.stored) {
        let pairs = actual.codes_to_vec()?.into_iter().zip(expected.codes_to_vec()?);
        for ((actual, expected), value) in pairs.zip(values.to_vec()?) {
            ensure!(
                same(actual, expected),
                "{format} stores {value:e} as the code {actual:e}, not {expected:e}"
            );
        }
    }
    let actual = &actual.report;
    let expected = &expected.report;
    ensure!(
        same(actual.max_mantissa as f32, expected.max_mantissa as f32)
            && actual.overflow == expected.overflow
            && actual.counts == expected.counts,
        "a store in {format} reports {actual:?}, not {expected:?}"
    );
    Ok(())
}

impl Engine for Compared<'_> {
    fn describe(&self) -> String {
        format!("{} against {}", self.candidate.describe(), self.reference.describe())
    }

    fn device(&self) -> &Device {
        self.reference.device()
    }

    fn conv(
        &self,
        x: &QTensor,
        filter: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.compare("convolution", epilogue, |engine, place, epilogue| {
            engine.conv(&place(x)?, &place(filter)?, window, epilogue)
        })
    }

    fn conv_input_gradient(
        &self,
        delta: &QTensor,
        filter: &QTensor,
        window: Window,
        size: [usize; 2],
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.compare("input gradient", epilogue, |engine, place, epilogue| {
            engine.conv_input_gradient(&place(delta)?, &place(filter)?, window, size, epilogue)
        })
    }

    fn conv_filter_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.compare("filter gradient", epilogue, |engine, place, epilogue| {
            engine.conv_filter_gradient(&place(x)?, &place(delta)?, window, epilogue)
        })
    }

    fn conv_filter_gradient_sums(&self, x: &QTensor, delta: &QTensor, window: Window) -> Result<Vec<i64>> {
        let expected = self.reference.conv_filter_gradient_sums(x, delta, window)?;
        let actual =
            self.candidate.conv_filter_gradient_sums(&self.place(x)?, &self.place(delta)?, window)?;
        ensure!(actual == expected, "the exact sums of a filter gradient differ");
        Ok(expected)
    }

    fn pool(
        &self,
        x: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.compare("pool", epilogue, |engine, place, epilogue| {
            engine.pool(&place(x)?, pooling, window, epilogue)
        })
    }

    fn pool_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.compare("pool gradient", epilogue, |engine, place, epilogue| {
            engine.pool_gradient(&place(x)?, &place(delta)?, pooling, window, epilogue)
        })
    }

    fn elementwise(&self, map: Elementwise, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.compare(map.name(), epilogue, |engine, place, epilogue| {
            let placed: Vec<QTensor> = map.operands().into_iter().map(place).collect::<Result<_>>()?;
            let terms: Vec<_>;
            // The operands are in the order that `Elementwise::operands` gives.
            let map = match map {
                Elementwise::Sum(unplaced) => {
                    terms = unplaced.iter().map(|&(factor, _)| factor).zip(&placed).collect();
                    Elementwise::Sum(&terms)
                }
                Elementwise::Normalize { affine, .. } => Elementwise::Normalize { x: &placed[0], affine },
                Elementwise::NormalizeBackward { gain, affine, .. } => {
                    Elementwise::NormalizeBackward { delta: &placed[0], gain, x: &placed[1], affine }
                }
                Elementwise::MeanSquare { decay, factor, .. } => {
                    Elementwise::MeanSquare { gradient: &placed[0], state: placed.get(1), decay, factor }
                }
                Elementwise::RmsStep { factor, epsilon, .. } => Elementwise::RmsStep {
                    weight: &placed[0],
                    gradient: &placed[1],
                    state: &placed[2],
                    factor,
                    epsilon,
                },
                Elementwise::RootMeanSquare { decay, factor, .. } => {
                    Elementwise::RootMeanSquare { gradient: &placed[0], state: placed.get(1), decay, factor }
                }
                Elementwise::AdamStep { weight_factor, factor, is_root, root_factor, epsilon, .. } => {
                    Elementwise::AdamStep {
                        weight: &placed[0],
                        first_moment: &placed[1],
                        second_moment: &placed[2],
                        weight_factor,
                        factor,
                        is_root,
                        root_factor,
                        epsilon,
                    }
                }
                Elementwise::Dropout { keep, gain, key, .. } => {
                    Elementwise::Dropout { x: &placed[0], keep, gain, key }
                }
                Elementwise::Product { .. } => Elementwise::Product { a: &placed[0], b: &placed[1] },
                Elementwise::Activate { function, .. } => Elementwise::Activate { x: &placed[0], function },
                Elementwise::ActivateBackward { function, .. } => {
                    Elementwise::ActivateBackward { delta: &placed[0], x: &placed[1], function }
                }
            };
            engine.elementwise(map, epilogue)
        })
    }

    fn concat(&self, parts: &[&QTensor], epilogue: &Epilogue) -> Result<KernelOutput> {
        self.compare("concat", epilogue, |engine, place, epilogue| {
            let placed: Vec<QTensor> = parts.iter().copied().map(place).collect::<Result<_>>()?;
            engine.concat(&Vec::from_iter(&placed), epilogue)
        })
    }

    fn slice(&self, x: &QTensor, channels: Range<usize>, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.compare("slice", epilogue, |engine, place, epilogue| {
            engine.slice(&place(x)?, channels.clone(), epilogue)
        })
    }

    fn attention(&self, kernel: Attention, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.compare(kernel.name(), epilogue, |engine, place, epilogue| {
            let placed: Vec<QTensor> = kernel.operands().into_iter().map(place).collect::<Result<_>>()?;
            kernel.with_operands(&placed, |kernel| engine.attention(kernel, epilogue))
        })
    }

    fn layer_norm(&self, norm: LayerNorm, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.compare("layer norm", epilogue, |engine, place, epilogue| {
            engine.layer_norm(LayerNorm { x: &place(norm.x)?, ..norm }, epilogue)
        })
    }

    fn layer_norm_input_gradient(
        &self,
        norm: LayerNorm,
        delta: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.compare("layer norm gradient", epilogue, |engine, place, epilogue| {
            engine.layer_norm_input_gradient(
                LayerNorm { x: &place(norm.x)?, ..norm },
                &place(delta)?,
                epilogue,
            )
        })
    }

    fn layer_norm_parameter_gradients(&self, norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients> {
        let expected = self.reference.layer_norm_parameter_gradients(norm, delta)?;
        let placed = LayerNorm { x: &self.place(norm.x)?, ..norm };
        let actual = self.candidate.layer_norm_parameter_gradients(placed, &self.place(delta)?)?;
        self.record("layer norm gain gradient", gap(&actual.gain, &expected.gain))?;
        self.record("layer norm offset gradient", gap(&actual.offset, &expected.offset))?;
        Ok(expected)
    }

    fn cast(&self, cast: BlockCast) -> Result<CastOutput> {
        self.compare_casts(cast)
    }

    fn hadamard(&self, x: &QTensor, axis: SummedAxis, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.compare("Hadamard transform", epilogue, |engine, place, epilogue| {
            engine.hadamard(&place(x)?, axis, epilogue)
        })
    }

    fn matmul(&self, matmul: MatMul) -> Result<MatMulOutput> {
        self.compare_matmuls(matmul)
    }

    fn sum_of_squares(&self, x: &QTensor) -> Result<f64> {
        let expected = self.reference.sum_of_squares(x)?;
        let actual = self.candidate.sum_of_squares(&self.place(x)?)?;
        let is_exact = matches!(x.format, Format::Flex(_));
        ensure!(!is_exact || actual == expected, "an exact sum of squares is {actual}, not {expected}");
        self.record("sum of squares", sum_gap(&[actual], &[expected], expected))?;
        Ok(expected)
    }

    fn count_equal(&self, a: &QTensor, b: &QTensor) -> Result<u64> {
        let expected = self.reference.count_equal(a, b)?;
        let actual = self.candidate.count_equal(&self.place(a)?, &self.place(b)?)?;
        ensure!(actual == expected, "{actual} values are counted as equal, not {expected}");
        Ok(expected)
    }
}
