//! An epilogue as the tasks of a kernel share it, and what they report. `stages.rs` runs it.

use anyhow::{Result, ensure};

use super::channel_sums::{PreparedReduction, Totals};
use super::round::{ExtremeBits, Path, Rounder};
use super::source::{Codes, PerChannel, ReadGuard, Source};
use crate::engine::{Activation, Epilogue, QTensor};
use crate::format::{Carrier, Rounding};
use crate::quant::{Counts, StoreReport, StoreRequest};

/// The tensors that an epilogue reads, locked. Each has the shape of the kernel's output.
pub struct EpilogueOperands<'a> {
    addend: Option<ReadGuard<'a>>,
    /// The output of the activation whose derivative is taken.
    activated: Option<ReadGuard<'a>>,
    /// The other factor of the reduction's products.
    factor: Option<ReadGuard<'a>>,
}

impl<'a> EpilogueOperands<'a> {
    pub fn lock(epilogue: &Epilogue<'a>, shape: [usize; 4]) -> Result<Self> {
        let len: usize = shape.iter().product();
        let lock = |operand: Option<&'a QTensor>| {
            ensure!(
                operand.is_none_or(|operand| operand.len() == len),
                "an operand is not of shape {shape:?}"
            );
            Ok(operand.map(ReadGuard::new))
        };
        Ok(Self {
            addend: lock(epilogue.add)?,
            activated: lock(epilogue.activated())?,
            factor: lock(epilogue.reduction_factor())?,
        })
    }
}

/// An [`Epilogue`] in the terms of vector instructions, which all tasks share.
pub struct PreparedEpilogue<'a> {
    pub bias: Option<PerChannel>,
    pub addend: Option<Source<'a>>,
    /// An activation, and its output.
    pub derivative: Option<(Activation, Source<'a>)>,
    pub activation: Activation,
    pub rounder: Rounder,
    pub takes_counts: bool,
    pub reduction: Option<PreparedReduction<'a>>,
    pub channels: usize,
}

impl<'a> PreparedEpilogue<'a> {
    pub fn new(
        epilogue: &Epilogue,
        operands: &'a EpilogueOperands,
        shape @ [.., channels]: [usize; 4],
    ) -> Result<Self> {
        epilogue.check()?;
        let store = &epilogue.store;
        let activated = operands.activated.as_ref().map(ReadGuard::source).transpose()?;
        let factor = operands.factor.as_ref().map(ReadGuard::source).transpose()?;
        let reduction = epilogue.reduction.map(|reduction| PreparedReduction::new(reduction, store, factor));
        Ok(Self {
            bias: epilogue.bias.map(PerChannel::new),
            addend: operands.addend.as_ref().map(ReadGuard::source).transpose()?,
            derivative: epilogue.derivative.map(|(activation, _)| activation).zip(activated),
            activation: epilogue.activation,
            rounder: Rounder::new(store, shape.iter().product()),
            takes_counts: store.count,
            reduction: reduction.transpose()?,
            channels,
        })
    }

    pub fn carrier(&self) -> Carrier {
        self.rounder.carrier
    }

    /// The codes of the reduction's other factor, of the addend, and of the activation's output.
    pub fn operand_codes(&self) -> [Option<Codes<'a>>; 3] {
        [
            self.reduction.as_ref().and_then(PreparedReduction::factor_codes),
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
    pub sums: Option<Totals>,
}

impl TaskReport {
    pub fn join(mut self, other: Self) -> Self {
        self.unrounded = self.unrounded.join(other.unrounded);
        self.rounded = self.rounded.join(other.rounded);
        self.counts += other.counts;
        if let (Some(sums), Some(more)) = (&mut self.sums, other.sums) {
            sums.add(more);
        }
        self
    }

    /// The answer to `store`, once all tasks have been joined.
    pub fn store_report(&self, store: &StoreRequest, prepared: &PreparedEpilogue) -> StoreReport {
        let counts = store.count.then_some(self.counts);
        if prepared.rounder.path == Path::General && store.rounding == Rounding::Stochastic {
            StoreReport::new(store, self.unrounded.values(), self.rounded.values().map(f64::from), counts)
        } else {
            StoreReport::from_extremes(store, self.unrounded.values(), counts)
        }
    }
}
