//! An epilogue as the tasks of a kernel share it, and what they report. `stages.rs` runs it.

use anyhow::Result;

use super::batch_norm::{Normalized, may_defer};
use super::channel_ranges::ChannelRanges;
use super::channel_sums::ExactTotals;
use super::float_sums::Forest;
use super::round::{Path, Rounder};
use super::source::{Codes, PerChannel, Source};
use crate::engine::extremes::ExtremeBits;
use crate::engine::{Activation, Epilogue, QTensor, Reduction};
use crate::format::{Carrier, Rounding};
use crate::quant::{Counts, StoreReport, StoreRequest};

/// What tells an activation's derivative.
#[derive(Clone, Copy)]
pub enum Derivative<'a> {
    /// The activation, and its output.
    Stored(Activation, Source<'a>),
    /// ReLU after a deferred batch norm, and the codes of that norm's input.
    Deferred(&'a Normalized, Codes<'a>),
}

impl<'a> Derivative<'a> {
    fn new((activation, output): (Activation, &'a QTensor), channels: usize) -> Self {
        match output.normalized() {
            Some(norm) if activation == Activation::Relu && output.shape()[3] == channels => {
                Self::Deferred(norm, norm.input())
            }
            _ => Self::Stored(activation, output.source()),
        }
    }
}

/// An [`Epilogue`] in the terms of vector instructions, which all tasks share.
pub struct PreparedEpilogue<'a> {
    pub bias: Option<PerChannel>,
    pub addend: Option<Source<'a>>,
    pub derivative: Option<Derivative<'a>>,
    pub activation: Activation,
    pub rounder: Rounder,
    pub takes_counts: bool,
    /// Whether exact channel sums are taken as the codes are made. Float ones are taken afterwards.
    pub takes_exact_sums: bool,
    /// Whether to find each channel's range, for the batch norm that the sums may be for.
    pub takes_ranges: bool,
    /// The second factor of the reduction's products.
    pub factor: Option<Codes<'a>>,
    pub channels: usize,
}

impl<'a> PreparedEpilogue<'a> {
    pub fn new(epilogue: &Epilogue<'a>, shape @ [.., channels]: [usize; 4]) -> Result<Self> {
        epilogue.check(shape)?;
        let len = shape.iter().product();
        let store = &epilogue.store;
        Ok(Self {
            bias: epilogue.bias.map(PerChannel::new),
            addend: epilogue.add.map(QTensor::source),
            derivative: epilogue
                .derivative
                .map(|(activation, output)| Derivative::new((activation, output), channels)),
            activation: epilogue.activation,
            rounder: Rounder::new(store, len),
            takes_counts: store.count,
            takes_exact_sums: epilogue.reduction.is_some_and(|reduction| reduction.is_exact(store.format)),
            takes_ranges: matches!(epilogue.reduction, Some(Reduction::Squares)) && may_defer(shape),
            factor: epilogue.reduction_factor().map(QTensor::codes),
            channels,
        })
    }

    pub fn carrier(&self) -> Carrier {
        self.rounder.carrier
    }

    /// The codes of the reduction's other factor, of the addend, and of the activation's output.
    pub fn operand_codes(&self) -> [Option<Codes<'a>>; 3] {
        let activated = self.derivative.and_then(|derivative| match derivative {
            Derivative::Stored(_, output) => Some(output.codes),
            // The norm's input is also the other factor of its gradient's sums.
            Derivative::Deferred(_, input) => self.factor.is_none().then_some(input),
        });
        [self.factor, self.addend.map(|addend| addend.codes), activated]
    }
}

/// What one or more tasks saw of the values that they stored.
pub struct TaskReport {
    pub unrounded: ExtremeBits,
    /// Taken only with stochastic rounding, where they do not follow from the unrounded ones.
    pub rounded: ExtremeBits,
    pub counts: Counts,
    pub exact_sums: Option<ExactTotals>,
    pub float_sums: Forest,
    pub ranges: Option<ChannelRanges>,
}

impl TaskReport {
    pub fn join(mut self, other: Self) -> Self {
        self.unrounded = self.unrounded.join(other.unrounded);
        self.rounded = self.rounded.join(other.rounded);
        self.counts += other.counts;
        if let (Some(sums), Some(more)) = (&mut self.exact_sums, other.exact_sums) {
            sums.add(more);
        }
        if let (Some(ranges), Some(more)) = (&mut self.ranges, other.ranges) {
            ranges.add(more);
        }
        self.float_sums.extend(other.float_sums);
        self
    }

    /// The answer to `store`, once all tasks have been joined.
    pub fn store_report(&self, store: &StoreRequest, prepared: &PreparedEpilogue) -> StoreReport {
        let counts = store.count.then_some(self.counts);
        if prepared.rounder.path != Path::Float32 && store.rounding == Rounding::Stochastic {
            StoreReport::new(store, self.unrounded.values(), self.rounded.values().map(f64::from), counts)
        } else {
            StoreReport::from_extremes(store, self.unrounded.values(), counts)
        }
    }
}
