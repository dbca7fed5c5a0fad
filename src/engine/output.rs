//! What an engine answers: handles at once, and what they stand for when they are read.

use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::epilogue::KernelOutput;
use super::layer_norm::LayerNormGradients;
use super::matmul::{Blocks, CastOutput, MatMulOutput, Operand};
use super::sums::{ChannelSums, Sums};
use super::tensor::{Handle, HostTensor, QTensor};
use crate::format::BlockFormat;
use crate::quant::{CastReport, StoreReport, SumStatistics};

/// The handles to one op's results.
#[derive(Default)]
pub struct Output {
    /// The result, and then any others that the op names. A measuring pass has none.
    pub tensors: Vec<QTensor>,
    /// A store's report, or whatever else the op measures.
    pub measured: Option<Pending>,
    /// Present if the epilogue had a reduction.
    pub sums: Option<Sums>,
}

/// A result that stays with the engine until it is read.
#[derive(Clone)]
pub struct Pending(pub(super) Awaited);

#[derive(Clone)]
pub(super) enum Awaited {
    Ready(Reading),
    Tensor(QTensor),
    Sums(Sums),
    OnDevice(Handle),
}

impl Pending {
    pub fn on_device(handle: Handle) -> Self {
        Self(Awaited::OnDevice(handle))
    }

    /// The device's own record of it, if it lies on one.
    pub fn handle(&self) -> Option<&Handle> {
        if let Awaited::OnDevice(handle) = &self.0 { Some(handle) } else { None }
    }

    pub(super) fn tensor(&self) -> Option<&QTensor> {
        if let Awaited::Tensor(tensor) = &self.0 { Some(tensor) } else { None }
    }

    /// For a result that lies on the host.
    pub(super) fn into_reading(self) -> Result<Reading> {
        match self.0 {
            Awaited::Ready(reading) => Ok(reading),
            Awaited::Tensor(tensor) if tensor.handle().is_none() => Ok(Reading::Tensor(HostTensor(tensor))),
            Awaited::Sums(sums) if sums.handle().is_none() => Ok(Reading::Sums(sums.on_host().clone())),
            _ => bail!("a result belongs to another engine"),
        }
    }
}

/// A result that has been read.
#[derive(Clone, Debug)]
pub enum Reading {
    Tensor(HostTensor),
    Store(StoreReport),
    Cast(CastReport),
    Sums(Arc<ChannelSums>),
    Accumulator(SumStatistics),
    Integers(Vec<i64>),
    Floats(Vec<f64>),
    Samples(Vec<f32>),
}

/// Defines the method that takes one kind of reading, and fails on any other.
macro_rules! kinds {
    ($($method:ident: $kind:ident($contents:ty);)*) => {
        impl Reading {$(
            pub fn $method(self) -> Result<$contents> {
                let Self::$kind(contents) = self else { bail!("an engine gave no {}", stringify!($method)) };
                Ok(contents)
            }
        )*}
    };
}

kinds! {
    tensor: Tensor(HostTensor);
    store_report: Store(StoreReport);
    cast_report: Cast(CastReport);
    sums: Sums(Arc<ChannelSums>);
    sum_statistics: Accumulator(SumStatistics);
    integers: Integers(Vec<i64>);
    floats: Floats(Vec<f64>);
    samples: Samples(Vec<f32>);
}

impl From<&QTensor> for Pending {
    fn from(tensor: &QTensor) -> Self {
        tensor.clone().into()
    }
}

/// If nothing else holds the tensor, its reader can take the codes without a copy.
impl From<QTensor> for Pending {
    fn from(tensor: QTensor) -> Self {
        Self(Awaited::Tensor(tensor))
    }
}

impl From<&Sums> for Pending {
    fn from(sums: &Sums) -> Self {
        Self(Awaited::Sums(sums.clone()))
    }
}

impl Output {
    pub fn tensor(self) -> Result<QTensor> {
        self.tensors.into_iter().next().context("a measuring pass stores nothing")
    }

    pub fn into_sums(self) -> Result<Sums> {
        self.sums.context("a kernel took no sums")
    }

    /// Takes out what the op measured.
    pub fn take_measured(&mut self) -> Result<Pending> {
        self.measured.take().context("a kernel measured nothing")
    }

    /// The result of a cast to `format`.
    pub fn operand(self, format: BlockFormat) -> Result<Operand> {
        let mut tensors = self.tensors.into_iter();
        let values = tensors.next().context("a cast gave no values")?;
        let blocks = tensors.next().zip(tensors.next());
        Ok(Operand { values, blocks: blocks.map(|(elements, scales)| Blocks { format, elements, scales }) })
    }

    /// The answer of a store on the host, as its kernel gave it.
    pub(super) fn into_kernel_output(mut self) -> Result<KernelOutput> {
        let report = self.take_measured()?.into_reading()?.store_report()?;
        let sums = self.sums.map(|sums| ChannelSums::clone(sums.on_host()));
        Ok(KernelOutput { stored: self.tensors.pop(), report, sums })
    }
}

impl From<KernelOutput> for Output {
    fn from(KernelOutput { stored, report, sums }: KernelOutput) -> Self {
        Self { tensors: Vec::from_iter(stored), sums: sums.map(Sums::from), ..Reading::Store(report).into() }
    }
}

impl From<QTensor> for Output {
    fn from(tensor: QTensor) -> Self {
        Self { tensors: vec![tensor], ..Self::default() }
    }
}

impl From<Reading> for Output {
    fn from(reading: Reading) -> Self {
        Self { measured: Some(Pending(Awaited::Ready(reading))), ..Self::default() }
    }
}

impl From<ChannelSums> for Output {
    fn from(sums: ChannelSums) -> Self {
        Self { sums: Some(sums.into()), ..Self::default() }
    }
}

impl From<LayerNormGradients> for Output {
    fn from(LayerNormGradients { gain, offset }: LayerNormGradients) -> Self {
        Self { tensors: [gain, offset].map(QTensor::vector).into(), ..Self::default() }
    }
}

impl From<CastOutput> for Output {
    fn from(CastOutput { operand, report }: CastOutput) -> Self {
        Self { tensors: operand.tensors().into_iter().cloned().collect(), ..Reading::Cast(report).into() }
    }
}

impl From<MatMulOutput> for Output {
    fn from(MatMulOutput { sums, statistics }: MatMulOutput) -> Self {
        Self {
            measured: statistics.map(Reading::Accumulator).map(Awaited::Ready).map(Pending),
            ..sums.into()
        }
    }
}
