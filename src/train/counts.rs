//! What one step multiplies, moves and holds. It is taken on an engine that computes nothing, so these are the counts of
//! the very ops that training runs.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use serde::Serialize;

use super::tasks::{self, Counters, Task, TaskBatch};
use crate::config::Config;
use crate::data::Batch;
use crate::data::text::Windows;
use crate::engine::Contraction;
use crate::engine::hollow::{Access, Hollow, number_of};
use crate::format::{Accumulator, AnyFormat, Format, ScaleKind};
use crate::models::Examples;
use crate::nn::{Dump, Dumped, DumpedBlocks, DumpedProduct, DumpedWrite, Pass, Sites};
use crate::quant::{ProductKind, Role};

/// A step so late has nothing special about it, such as a WGAN's long critic phase.
const ORDINARY_STEP: u64 = 1_000_003;
/// The bits of the scale that a policy gives a float.
const SHIFT_BITS: u64 = 8;
const FLOAT32_BITS: u64 = 32;

/// One site's tensor in one step. Bits include scales.
pub struct SiteCount {
    pub site: String,
    pub layer: String,
    pub role: Role,
    pub format: AnyFormat,
    pub values: u64,
    pub bits: u64,
    pub writes: u64,
    pub bits_read: u64,
    /// Whether it lasts from one pass to the next.
    pub is_held: bool,
}

pub struct ProductCount {
    pub name: String,
    pub layer: String,
    pub product: ProductKind,
    /// How often the step takes it.
    pub calls: u64,
    /// Of all calls, as PyTorch counts them.
    pub multiply_adds: u64,
    /// Those of them that a causal mask leaves out.
    pub masked: u64,
    /// In each sum.
    pub terms: u64,
    pub operands: [AnyFormat; 2],
    pub accumulator: Accumulator,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Totals {
    pub multiply_adds: u64,
    pub bits_written: u64,
    pub bits_read: u64,
    pub bits_held: u64,
}

/// Both are in the order of the step.
pub struct Counts {
    pub products: Vec<ProductCount>,
    pub sites: Vec<SiteCount>,
}

impl SiteCount {
    pub fn totals(&self) -> Totals {
        let bits_held = if self.is_held { self.bits } else { 0 };
        Totals {
            multiply_adds: 0,
            bits_written: self.bits * self.writes,
            bits_read: self.bits_read,
            bits_held,
        }
    }
}

impl ProductCount {
    pub fn operand_bits(&self) -> [u8; 2] {
        self.operands.map(|format| format.code_format().bits_and_precision().0)
    }

    fn of(product: &DumpedProduct) -> Result<Self> {
        let (multiply_adds, masked) = product.factors.multiply_adds()?;
        Ok(Self {
            name: format!("{}.{}", product.layer, product.title()),
            layer: product.layer.clone(),
            product: product.product,
            calls: 1,
            multiply_adds,
            masked,
            terms: Contraction::of(product.factors)?.terms() as u64,
            operands: product.operands.each_ref().map(|operand| operand.format),
            accumulator: product.accumulator,
        })
    }
}

impl std::iter::Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            multiply_adds: sum.multiply_adds + part.multiply_adds,
            bits_written: sum.bits_written + part.bits_written,
            bits_read: sum.bits_read + part.bits_read,
            bits_held: sum.bits_held + part.bits_held,
        })
    }
}

impl Totals {
    pub fn bits_moved(self) -> u64 {
        self.bits_written + self.bits_read
    }
}

fn scale_bits(write: &DumpedWrite) -> u64 {
    match (&write.blocks, write.choice.format) {
        (Some(DumpedBlocks { blocks, .. }), _) if blocks.format.scale == ScaleKind::Tensor => FLOAT32_BITS,
        (Some(DumpedBlocks { blocks, axis, .. }), _) => {
            let [height, width] = axis.block_size(blocks.format.length, blocks.format.breadth);
            let count = axis.block_rows(0..axis.planes * axis.rows, height).count()
                * axis.block_columns(0..axis.columns, width).count();
            count as u64 * u64::from(blocks.format.scale.encode(1.0).1)
                + u64::from(blocks.format.is_two_level()) * FLOAT32_BITS
        }
        (None, Format::Flex(flex)) => flex.exponent_bits.into(),
        (None, _) => write.choice.policy.map_or(0, |_| SHIFT_BITS),
    }
}

fn bits_of(write: &DumpedWrite) -> u64 {
    let code_bits = write.choice.named_format().code_format().bits_and_precision().0;
    write.tensor.len() as u64 * u64::from(code_bits) + scale_bits(write)
}

fn empty_batch(config: &Config) -> TaskBatch {
    let count = config.batch_size;
    match config.model.examples() {
        Examples::Images(view) => {
            let pixels = vec![0; count * view.side() * view.side() * 3];
            TaskBatch::Images(Batch { pixels, labels: vec![0; count], len: count, unreadable: Vec::new() })
        }
        Examples::Text { context: length } => TaskBatch::Text(Windows {
            count,
            length,
            inputs: vec![0; count * length],
            targets: vec![0; count * length],
        }),
    }
}

fn take_step(task: &mut dyn Task, pass: Pass, counters: &mut Counters, batch: &TaskBatch) -> Result<Dumped> {
    let dump = Dump::default();
    loop {
        counters.begin_batch(u64::MAX);
        if task.train(&pass.with_dump(Some(&dump)), counters, batch)?.is_some() {
            return Ok(dump.into_contents());
        }
    }
}

/// `earlier` are the writes of the step before, from which this one reads its parameters.
fn count_sites(earlier: &[DumpedWrite], writes: &[DumpedWrite], accesses: &[Access]) -> Vec<SiteCount> {
    let mut sites = Vec::<SiteCount>::new();
    let mut places = HashMap::new();
    for write in writes {
        let place = *places.entry(&write.site).or_insert(sites.len());
        if place == sites.len() {
            sites.push(SiteCount {
                site: write.site.clone(),
                layer: write.layer.clone(),
                role: write.role,
                format: write.choice.named_format(),
                values: write.tensor.len() as u64,
                bits: bits_of(write),
                writes: 0,
                bits_read: 0,
                is_held: !matches!(write.role, Role::Activation | Role::Delta | Role::Operand)
                    && !write.site.ends_with(".clipped"),
            });
        }
        sites[place].writes += 1;
    }
    let numbered = earlier.iter().chain(writes).filter_map(|write| Some((number_of(&write.tensor)?, write)));
    let by_number = BTreeMap::from_iter(numbered);
    for &Access { tensor, values, time } in accesses {
        let Some(site) =
            by_number.get(&tensor).and_then(|write| places.get(&write.site)).map(|&place| &mut sites[place])
        else {
            continue;
        };
        site.bits_read += (u128::from(site.bits) * values as u128 / u128::from(site.values)) as u64;
        let backward_pass_has_begun =
            || by_number.range(tensor..time).any(|(_, write)| write.role == Role::Delta);
        site.is_held = site.is_held || (site.role == Role::Activation && backward_pass_has_begun());
    }
    sites
}

/// A master copy has no site. Each update reads and writes it once, in place of reading the weight.
fn count_masters(task: &mut dyn Task, sites: &[SiteCount]) -> Vec<SiteCount> {
    let mut masters = Vec::new();
    for network in task.networks() {
        for parameter in network.parameters().filter(|parameter| parameter.master.is_some()) {
            let Some(weight) = sites.iter().find(|site| site.site == parameter.name()) else { continue };
            let bits = weight.values * FLOAT32_BITS;
            masters.push(SiteCount {
                site: format!("{}.master", weight.site),
                layer: weight.layer.clone(),
                format: AnyFormat::Tensor(Format::FLOAT32),
                bits,
                bits_read: bits * weight.writes,
                ..*weight
            });
        }
    }
    masters
}

impl Counts {
    /// For networks with outputs for so many `classes`.
    pub fn of(config: &Config, classes: usize) -> Result<Self> {
        let mut config = config.clone();
        config.log = Default::default();
        config.log.count_every = 0;
        let engine = Hollow::default();
        let (mut task, sites): (_, Sites) = tasks::build_without_values(&config, &engine, classes)?;
        let step = (ORDINARY_STEP..)
            .step_by(3)
            .take(2)
            .min_by_key(|&step| task.batches_after(step + 1).max(task.batches_after(step)));
        let mut counters = Counters::default();
        counters.step = step.unwrap_or_default();
        let (pass, batch) = (Pass::new(&engine, &sites), empty_batch(&config));
        // In the first step, sites measure their tensors and the optimizer has no state.
        let first = take_step(&mut *task, pass, &mut counters, &batch)?;
        engine.take_accesses();
        let step = take_step(&mut *task, pass, &mut counters, &batch)?;

        let mut sites = count_sites(&first.writes, &step.writes, &engine.take_accesses());
        sites.extend(count_masters(&mut *task, &sites));
        let mut products = Vec::<ProductCount>::new();
        for product in &step.products {
            let count = ProductCount::of(product)?;
            let Some(earlier) = products.iter_mut().find(|earlier| earlier.name == count.name) else {
                products.push(count);
                continue;
            };
            earlier.calls += 1;
            earlier.multiply_adds += count.multiply_adds;
            earlier.masked += count.masked;
        }
        Ok(Self { products, sites })
    }

    pub fn totals(&self) -> Totals {
        let multiply_adds = self.products.iter().map(|product| product.multiply_adds).sum();
        Totals { multiply_adds, ..self.sites.iter().map(SiteCount::totals).sum() }
    }
}
