//! What a dump says of each product: its sizes, and which entries it reads and writes.

use std::collections::HashMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Entries;
use super::file::Entry;
use crate::engine::{Activation, Contraction, Engine, Factors, HostTensor, QTensor};
use crate::format::Rounding;
use crate::nn::DumpedProduct;
use crate::quant::OperandKind;

/// An entry, as a tensor of the engines' that has this shape.
#[derive(Serialize, Deserialize)]
pub struct Reference {
    pub entry: String,
    pub shape: [usize; 4],
    pub is_filter: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ProductRecord {
    pub layer: String,
    /// Such as `forward`, or `forward@real`.
    pub title: String,
    pub factors: Factors,
    pub operands: [(OperandKind, Reference); 2],
    pub accumulator: String,
    pub factor: f32,
    pub bias: Option<Reference>,
    pub add: Option<Reference>,
    /// The activation whose derivative it is multiplied by, and that activation's output.
    pub derivative: Option<(String, Reference)>,
    pub activation: Option<String>,
    /// Absent if its sums are only a part of what a site stored.
    pub result: Option<Reference>,
    pub rounding: Rounding,
    pub noise_key: u64,
}

/// Finds the entry that holds a tensor, and makes one if there is none.
pub(super) struct Finder<'a> {
    engine: &'a dyn Engine,
    entries: &'a mut Entries,
    by_checksum: HashMap<u32, Vec<String>>,
    /// The entry of each write.
    of_writes: &'a [String],
}

fn name_of(activation: Activation) -> String {
    format!("{activation:?}").to_lowercase()
}

fn is_same(one: &HostTensor, other: &HostTensor) -> bool {
    (one.shape(), one.format(), one.shift(), one.bytes())
        == (other.shape(), other.format(), other.shift(), other.bytes())
}

impl<'a> Finder<'a> {
    pub fn new(engine: &'a dyn Engine, entries: &'a mut Entries, of_writes: &'a [String]) -> Self {
        let is_of_cast = |name: &str| {
            [name, name.rsplit_once('.').unwrap_or_default().0]
                .iter()
                .any(|name| entries.casts.contains_key(*name))
        };
        let mut by_checksum = HashMap::<_, Vec<_>>::new();
        for (name, entry) in entries.tensors.iter().filter(|(name, _)| !is_of_cast(name)) {
            by_checksum.entry(crc32fast::hash(entry.tensor.bytes())).or_default().push(name.clone());
        }
        Self { engine, entries, by_checksum, of_writes }
    }

    /// A new entry would have this `name`. `rank` is that of a parameter's layout.
    fn entry_of(&mut self, tensor: &QTensor, rank: Option<usize>, name: String) -> Result<String> {
        let tensor = self.engine.read_tensor(tensor)?;
        let candidates = self.by_checksum.entry(crc32fast::hash(tensor.bytes())).or_default();
        let holds_it = |name: &&String| {
            let entry = &self.entries.tensors[*name];
            entry.parameter_rank.is_some() == rank.is_some() && is_same(&entry.tensor, &tensor)
        };
        if let Some(found) = candidates.iter().find(holds_it) {
            return Ok(found.clone());
        }
        candidates.push(name.clone());
        self.entries.tensors.insert(name.clone(), Entry { tensor, parameter_rank: rank });
        Ok(name)
    }

    pub fn record_of(&mut self, product: &DumpedProduct) -> Result<ProductRecord> {
        let title = product.title();
        let shape = Contraction::of(product.factors)?.shape;
        let result_rank = matches!(product.factors, Factors::FilterGradient { .. }).then_some(4);
        let of_writes = self.of_writes;
        let result = product.result.map(|(place, _)| &of_writes[place]);
        let is_whole = |entry: &&String| {
            self.entries.tensors[*entry].tensor.shape().iter().product::<usize>()
                == shape.iter().product::<usize>()
        };
        let result = result.filter(is_whole).map(|entry| Reference {
            entry: entry.clone(),
            shape,
            is_filter: result_rank.is_some(),
        });
        let mut refer = |tensor: &QTensor, write: Option<usize>, shape, rank: Option<usize>, part: &str| {
            let entry = match write {
                Some(place) => of_writes[place].clone(),
                None => self.entry_of(tensor, rank, format!("{}.{title}.{part}", product.layer))?,
            };
            anyhow::Ok(Reference { entry, shape, is_filter: rank.is_some() })
        };
        let [left, right] = product.operands.each_ref().map(|operand| {
            let reference = refer(
                &operand.tensor,
                operand.write,
                operand.shape,
                operand.filter_rank,
                operand.kind.name(),
            );
            reference.map(|reference| (operand.kind, reference))
        });
        let afterwards = &product.afterwards;
        let bias = afterwards
            .bias
            .as_ref()
            .map(|bias| refer(bias, None, bias.shape(), Some(1), "bias"))
            .transpose()?;
        let mut like_result = |tensor: Option<&QTensor>, part| {
            tensor
                .filter(|_| result.is_some())
                .map(|tensor| refer(tensor, None, shape, result_rank, part))
                .transpose()
        };
        let add = like_result(afterwards.add.as_ref(), "add")?;
        let activated = like_result(afterwards.derivative.as_ref().map(|(_, output)| output), "activated")?;
        let request = product.result.map(|(_, request)| request);
        Ok(ProductRecord {
            layer: product.layer.clone(),
            factors: product.factors,
            operands: [left?, right?],
            accumulator: product.accumulator.to_string(),
            factor: product.factor,
            bias,
            add,
            derivative: afterwards
                .derivative
                .as_ref()
                .map(|&(activation, _)| name_of(activation))
                .zip(activated),
            activation: Some(afterwards.activation)
                .filter(|&activation| activation != Activation::Identity)
                .map(name_of),
            result,
            rounding: request.map(|request| request.rounding).unwrap_or_default(),
            noise_key: request.map_or(0, |request| request.noise_key),
            title,
        })
    }
}

impl ProductRecord {
    pub(super) fn entries(&self) -> impl Iterator<Item = &str> {
        let others = [&self.bias, &self.add, &self.result]
            .into_iter()
            .flatten()
            .chain(self.derivative.iter().map(|(_, output)| output));
        self.operands.iter().map(|(_, operand)| operand).chain(others).map(|reference| &*reference.entry)
    }
}
