//! An engine that computes nothing. Its tensors have shapes and no values, and it notes which of them each kernel reads.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;

use super::{Call, Engine, Epilogue, HostTensor, Measure, Op, Output, Pending, QTensor, Reading, Sums};
use crate::engine::CastForm;
use crate::format::Format;
use crate::quant::{CastReport, Counts, StoreReport, SumStatistics};

/// Tensors are numbered in the order of their making.
pub type Number = usize;

/// A kernel's reading of some of a tensor's values.
pub struct Access {
    pub tensor: Number,
    pub values: usize,
    /// The number of the next tensor to be made.
    pub time: Number,
}

#[derive(Default)]
struct Ledger {
    tensors: Number,
    accesses: Vec<Access>,
}

#[derive(Default)]
pub struct Hollow(Mutex<Ledger>);

pub fn number_of(tensor: &QTensor) -> Option<Number> {
    tensor.handle()?.downcast_ref().copied()
}

/// Each tensor that a call reads, with how many of its values.
fn reads<'a>(op: Op<'a>, epilogue: &Epilogue<'a>, results: usize) -> Vec<(&'a QTensor, usize)> {
    let vectors = match op {
        Op::BatchNorm(norm) => [Some(norm.gamma), Some(norm.beta)],
        Op::BatchNormGradient { norm, .. } => [Some(norm.gamma), None],
        Op::LayerNorm(norm) => [Some(norm.gain), norm.offset],
        Op::LayerNormGradient { norm, .. } => [Some(norm.gain), None],
        _ => [None; 2],
    };
    let of_epilogue = [epilogue.bias, epilogue.add, epilogue.activated(), epilogue.reduction_factor()];
    let tensors = op.operands().into_iter().chain(vectors.into_iter().chain(of_epilogue).flatten());
    let is_partial = matches!(op, Op::Slice { .. } | Op::Embedding { .. });
    tensors
        .map(|tensor| (tensor, if is_partial { results.min(tensor.len()) } else { tensor.len() }))
        .collect()
}

/// Whatever keeps a step going.
fn reading_for(op: Op, epilogue: &Epilogue) -> Reading {
    match op {
        Op::Cast(_) => Reading::Cast(CastReport {
            largest_input: 1.0,
            largest_value: 1.0,
            largest_element: 1.0,
            counts: Counts::default(),
        }),
        Op::MatMul(_) => Reading::Accumulator(SumStatistics::default()),
        Op::Measure(Measure::SumOfSquares(_)) => Reading::Floats(vec![1.0]),
        _ => {
            let counts = Counts { values: 1, ..Counts::default() };
            let least = epilogue.store.scale() as f32;
            Reading::Store(StoreReport {
                extremes: [0.0, least],
                max_mantissa: 1.0,
                overflow: false,
                counts: Some(counts),
            })
        }
    }
}

impl Ledger {
    fn tensor(&mut self, shape: [usize; 4], format: Format, shift: i32) -> QTensor {
        self.tensors += 1;
        QTensor::on_device(Arc::new(self.tensors - 1), shape, format, shift, 1.0)
    }

    fn run(&mut self, op: Op, epilogue: &Epilogue) -> Result<Output> {
        let shape = op.shape()?;
        for (tensor, values) in reads(op, epilogue, shape.map_or(0, |shape| shape.iter().product())) {
            self.accesses.extend(number_of(tensor).map(|tensor| Access {
                tensor,
                values,
                time: self.tensors,
            }));
        }
        let (count, format, shift) = match op {
            Op::Permute { x, .. } | Op::Repeat { x, .. } => (1, x.format, x.shift),
            Op::LayerNormParameterGradients { .. } => (2, Format::FLOAT32, 0),
            Op::Cast(cast) if cast.form == CastForm::WithBlocks => (3, Format::FLOAT32, 0),
            _ if !op.has_epilogue() => (1, Format::FLOAT32, 0),
            _ => (usize::from(!epilogue.store.measure_only), epilogue.store.format, epilogue.store.shift),
        };
        let summed = match op {
            Op::ChannelSums { x, .. } => Some(x.shape()),
            _ => shape.filter(|_| epilogue.reduction.is_some()),
        };
        Ok(Output {
            tensors: shape
                .iter()
                .flat_map(|&shape| vec![shape; count])
                .map(|shape| self.tensor(shape, format, shift))
                .collect(),
            sums: summed.map(|[.., channels]| Sums::on_device(Arc::new(()), channels)),
            ..reading_for(op, epilogue).into()
        })
    }
}

impl Hollow {
    fn with_ledger<T>(&self, work: impl FnOnce(&mut Ledger) -> T) -> T {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Those since the last call.
    pub fn take_accesses(&self) -> Vec<Access> {
        self.with_ledger(|ledger| std::mem::take(&mut ledger.accesses))
    }
}

impl Engine for Hollow {
    fn describe(&self) -> String {
        "hollow".into()
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        self.with_ledger(|ledger| calls.iter().map(|(op, epilogue)| ledger.run(*op, epilogue)).collect())
    }

    fn upload(&self, tensor: HostTensor) -> Result<QTensor> {
        Ok(self.with_ledger(|ledger| ledger.tensor(tensor.shape(), tensor.format(), tensor.shift())))
    }

    fn upload_pixels(&self, _: &[u8], shape: [usize; 4]) -> Result<QTensor> {
        Ok(self.with_ledger(|ledger| ledger.tensor(shape, Format::FLEX16, 0)))
    }

    /// Every tensor reads as zeros.
    fn read(&self, results: Vec<Pending>) -> Result<Vec<Reading>> {
        let read = |result: Pending| match result.tensor() {
            Some(tensor) => {
                HostTensor::from_values(vec![0.0; tensor.len()], tensor.shape()).map(Reading::Tensor)
            }
            None => result.into_reading(),
        };
        results.into_iter().map(read).collect()
    }
}
