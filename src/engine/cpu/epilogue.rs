//! An epilogue as the tasks of a kernel share it, and what they report. `stages.rs` runs it.

use anyhow::Result;

use super::channel_sums::ExactTotals;
use super::float_sums::Forest;
use super::round::{Path, Rounder};
use super::source::{Codes, PerChannel, Source};
use crate::engine::extremes::ExtremeBits;
use crate::engine::{Activation, Epilogue, QTensor};
use crate::format::{Carrier, Rounding};
use crate::quant::{Counts, StoreReport, StoreRequest};

/// An [`Epilogue`] in the terms of vector instructions, which all tasks share.
pub struct PreparedEpilogue<'a> {
    pub bias: Option<PerChannel>,
    pub addend: Option<Source<'a>>,
    /// An activation, and its output.
    pub derivative: Option<(Activation, Source<'a>)>,
    pub activation: Activation,
    pub rounder: Rounder,
    pub takes_counts: bool,
    /// Whether exact channel sums are taken as the codes are made. Float ones are taken afterwards.
    pub takes_exact_sums: bool,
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
            derivative: epilogue.derivative.map(|(activation, output)| (activation, output.source())),
            activation: epilogue.activation,
            rounder: Rounder::new(store, len),
            takes_counts: store.count,
            takes_exact_sums: epilogue.reduction.is_some_and(|reduction| reduction.is_exact(store.format)),
            factor: epilogue.reduction_factor().map(QTensor::codes),
            channels,
        })
    }

    pub fn carrier(&self) -> Carrier {
        self.rounder.carrier
    }

    /// The codes of the reduction's other factor, of the addend, and of the activation's output.
    pub fn operand_codes(&self) -> [Option<Codes<'a>>; 3] {
        [
            self.factor,
            self.addend.map(|addend| addend.codes),
            self.derivative.map(|(_, activated)| activated.codes),
        ]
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
}

impl TaskReport {
    pub fn join(mut self, other: Self) -> Self {
        self.unrounded = self.unrounded.join(other.unrounded);
        self.rounded = self.rounded.join(other.rounded);
        self.counts += other.counts;
        if let (Some(sums), Some(more)) = (&mut self.exact_sums, other.exact_sums) {
            sums.add(more);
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
