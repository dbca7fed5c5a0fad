//! From matrices to the jobs that multiply them, and to those that add up their slices.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::on_load::deferred_under;
use super::planner::{MOST_TURNS, Planner, scale_of};
use super::store::{Channels, Storing};
use super::tiles::{Extent, Tiling};
use crate::engine::gpu::kernels::Kind;
use crate::engine::gpu::kernels::block::MOST_SHARED_BYTES;
use crate::engine::gpu::kernels::chains::Chains;
use crate::engine::gpu::kernels::float_product::FloatProduct;
use crate::engine::gpu::kernels::integer_product::{IntegerProduct, MOST_TERMS};
use crate::engine::gpu::kernels::patches::Patches;
use crate::engine::gpu::kernels::product::{LEFT_OPERAND, MASK, Operand, Product, Scale, Tile};
use crate::engine::gpu::kernels::ptx::{THREADS, WARPS};
use crate::engine::gpu::kernels::report::REPORT_BYTES;
use crate::engine::gpu::kernels::source::OCTET;
use crate::engine::gpu::kernels::totals::{self, Totals};
use crate::engine::gpu::memory::{Purpose, Region};
use crate::engine::gpu::results::DeferredNorm;
use crate::engine::gpu::schedule::Work;
use crate::engine::gpu::variables::{Follows, Scales, narrow};
use crate::engine::{Activation, Epilogue, Output, QTensor};

/// Each chain of a float sum may be a slice of its own, while their partial sums are at most so many.
const MOST_PARTIAL_SUMS: usize = 1 << 23;

impl Scale {
    pub fn new(scales: Scales, factor: Option<f32>) -> Self {
        Self {
            wide: scales.value,
            wide_follows: scales.follows(),
            narrow: narrow(scales.value),
            narrow_follows: Follows::NarrowScales(scales.variables),
            has_factor: factor.is_some(),
            factor: factor.unwrap_or(1.0),
        }
    }
}

/// An operand of a product.
#[derive(Clone, Copy)]
pub enum Factor<'a> {
    /// Its lines are the pixels of these patches, and its terms their features.
    ByPixel(&'a QTensor, Patches),
    ByFeature(&'a QTensor, Patches),
}

impl<'a> Factor<'a> {
    fn tensor(self) -> &'a QTensor {
        let (Self::ByPixel(tensor, _) | Self::ByFeature(tensor, _)) = self;
        tensor
    }

    fn terms(self) -> usize {
        (match self {
            Self::ByPixel(_, patches) => patches.features,
            Self::ByFeature(_, patches) => patches.pixels,
        }) as usize
    }
}

/// A batch of matrix products that makes some or all of an op's result.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub factors: [Factor<'a>; 2],
    pub result: Patches,
    pub matrices: usize,
    /// What attention multiplies its sums by.
    pub factor: Option<f32>,
    /// The order of a float sum: its chains, and the splits that those are in.
    pub chains: Chains,
    pub splits: usize,
}

impl Part<'_> {
    fn is_exact(&self) -> bool {
        self.factors.iter().all(|factor| factor.tensor().format.has_exact_sums())
    }

    fn terms(&self) -> usize {
        self.factors[0].terms()
    }

    /// What the left operand follows from, if the kernel can normalize that as it loads it.
    fn left_norm(&self) -> Option<&DeferredNorm> {
        let (Factor::ByPixel(tensor, patches) | Factor::ByFeature(tensor, patches)) = self.factors[0];
        deferred_under(tensor, patches).filter(|_| self.is_exact() && self.matrices == 1)
    }

    /// The same for the epilogue's mask. A kernel normalizes only one tensor.
    fn mask_norm<'a>(&self, epilogue: &Epilogue<'a>) -> Option<&'a DeferredNorm> {
        let Some((Activation::Relu, output)) = epilogue.derivative else { return None };
        let is_free = self.is_exact() && self.matrices == 1 && self.left_norm().is_none();
        deferred_under(output, self.result).filter(|_| is_free)
    }

    fn scale(&self) -> Scale {
        let [left, right] = self.factors.map(|factor| scale_of(factor.tensor()));
        Scale::new(left.times(right), self.factor)
    }
}

/// The partial sums of each slice of a result.
pub struct Slices {
    pub region: Arc<Region>,
    pub count: usize,
    /// A tag of [`Totals`], and for floats the number of groups.
    pub order: u32,
    pub groups: usize,
    /// Whether it is the one slice into which atomics have added all the others.
    pub is_accumulator: bool,
}

/// Where a product's sums go.
enum Destination<'a> {
    Epilogue(&'a Storing<'a>),
    PartialSums(&'a Region),
}

impl Planner {
    /// For one of the `parts` of a result of `len` values.
    fn tiling(&mut self, parts: &[Part], part: &Part, allows_octets: bool, len: usize) -> Tiling {
        let result = part.result.checked_for_octets();
        let mut extent = Extent {
            rows: result.pixels as usize,
            columns: result.features as usize,
            terms: part.terms(),
            matrices: part.matrices * parts.len(),
            lanes: if result.has_octets && allows_octets { OCTET } else { 1 },
            is_exact: part.is_exact(),
            may_slice: part.factor.is_none(),
            normalizes: parts.iter().any(|part| part.left_norm().is_some()),
        };
        let mut float_slices = 1;
        if !extent.is_exact && part.splits > 1 {
            let chains = part.chains.count as usize;
            float_slices = if chains * len <= MOST_PARTIAL_SUMS { chains } else { part.splits };
            extent = Extent { terms: extent.terms.div_ceil(float_slices), matrices: float_slices, ..extent };
        }
        let multiprocessors = self.multiprocessors;
        let tiling = *self.tilings.entry(extent).or_insert_with(|| extent.best_tiling(multiprocessors));
        Tiling { slices: tiling.slices * float_slices, ..tiling }
    }

    /// With a `norm`, it reads that one's input.
    fn operand(&mut self, factor: Factor, norm: Option<&DeferredNorm>) -> Result<Operand> {
        let (Factor::ByPixel(tensor, patches) | Factor::ByFeature(tensor, patches)) = factor;
        let (bits, _) = tensor.format.bits_and_precision();
        Ok(Operand {
            source: self.source(norm.map_or(tensor, |norm| &norm.x))?,
            patches: patches.checked_for_octets(),
            lines_are_pixels: matches!(factor, Factor::ByPixel(..)),
            is_wide: bits > 8,
        })
    }

    /// A part's record but for where its sums go, and its blocks. It shares the chip with so many `parts` in all.
    fn product(
        &mut self,
        part: &Part,
        Tiling { tile, slices }: Tiling,
        parts: usize,
    ) -> Result<(Product, usize)> {
        let blocks_across = part.result.features.div_ceil(tile.width) as usize;
        let tiles_down = part.result.pixels.div_ceil(tile.height) as usize;
        let columns_of_tiles = blocks_across * slices * part.matrices;
        // A block's start and end cost more than a short sum does, so it takes several tiles if it has room for that.
        let is_large = tile.stands_alone()
            || (part.is_exact() && tile.integer_bytes(2, u32::MAX / 2) > MOST_SHARED_BYTES - REPORT_BYTES);
        let wanted_blocks =
            if is_large || part.terms() >= 1024 * slices { usize::MAX } else { self.enough_blocks() };
        let most_tiles = MOST_TURNS / tile.height as usize;
        let tiles = tiles_down.div_ceil((wanted_blocks / (columns_of_tiles * parts)).max(1)).min(most_tiles);
        let blocks_down = tiles_down.div_ceil(tiles);
        let mut product = Product {
            left: self.operand(part.factors[0], part.left_norm())?,
            right: self.operand(part.factors[1], None)?,
            result: part.result.checked_for_octets(),
            scale: part.scale(),
            terms: part.terms() as u32,
            slices: slices as u32,
            blocks_across: blocks_across as u32,
            blocks_down: blocks_down as u32,
            tiles: tiles as u32,
            ..Product::default()
        };
        if let Some(norm) = part.left_norm() {
            (product.normalizes, product.on_load) = (LEFT_OPERAND, self.on_load(norm)?);
        }
        Ok((product, columns_of_tiles * blocks_down))
    }

    fn add_product(&mut self, part: &Part, product: Product, tile: Tile, blocks: usize, to: Destination) {
        macro_rules! add {
            ($work:expr, $job:expr) => {
                match to {
                    Destination::Epilogue(storing) => self.add_storing($work, &$job, storing),
                    Destination::PartialSums(partial_sums) => _ = self.add($work, &$job, &[partial_sums]),
                }
            };
        }
        if part.is_exact() {
            let steps = product.terms.div_ceil(tile.depth * product.slices).max(1);
            let shared_bytes = tile.integer_bytes(product.tiles, steps);
            add!(
                Work { kind: Kind::IntegerProduct(tile), blocks, shared_bytes },
                IntegerProduct { product, steps }
            );
        } else {
            let work = Work { kind: Kind::FloatProduct(tile), blocks, shared_bytes: tile.float_bytes() };
            add!(work, FloatProduct { product, chains: part.chains });
        }
    }

    /// Queues the partial sums of a result of `len` values.
    fn add_slices(&mut self, parts: &[Part], tiling: Tiling, len: usize) -> Result<Slices> {
        let is_accumulator = parts[0].is_exact();
        let (order, count, region) = match is_accumulator {
            true => (totals::EXACT, 1, self.allocate_for(Purpose::Accumulator, len * size_of::<i64>())?),
            false => (totals::IN_ORDER, tiling.slices, self.allocate_floats(tiling.slices * len)?),
        };
        for part in parts {
            let (product, blocks) = self.product(part, tiling, parts.len())?;
            let product = Product {
                partial_sums: region.address(),
                is_partial: true,
                result_len: len as u32,
                ..product
            };
            self.add_product(part, product, tiling.tile, blocks, Destination::PartialSums(&region));
        }
        Ok(Slices { region, count, order, groups: parts[0].splits, is_accumulator })
    }

    /// The exact sums of one part that is a whole result.
    pub(super) fn exact_slices(&mut self, part: Part, len: usize) -> Result<Slices> {
        ensure!(part.is_exact(), "only mantissas of up to 16 bits have exact sums");
        let tiling = self.tiling(&[part], &part, true, len);
        self.add_slices(&[part], tiling, len)
    }

    /// The parts must fill the result, and none may overlap another.
    pub(super) fn multiply(
        &mut self,
        parts: &[Part],
        shape: [usize; 4],
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let len = shape.iter().product();
        let is_by_channel = epilogue.bias.is_some() || epilogue.reduction.is_some();
        let allows_octets = !is_by_channel || shape[3].is_multiple_of(OCTET);
        let longest = parts.iter().max_by_key(|part| part.terms()).unwrap_or(&parts[0]);
        let tiling = self.tiling(parts, longest, allows_octets, len);
        if tiling.slices > 1 {
            let slices = self.add_slices(parts, tiling, len)?;
            return self.add_up(&slices, longest.scale(), shape, epilogue);
        }
        let takes_mask = parts.len() == 1 && tiling.tile.lanes == OCTET && tiling.tile.can_normalize();
        let mask_norm = longest.mask_norm(epilogue).filter(|_| takes_mask);
        let derivative = mask_norm.map(|norm| (Activation::Relu, &norm.x)).or(epilogue.derivative);
        let storing = self.begin_store(shape, &Epilogue { derivative, ..*epilogue }, Channels::Kept)?;
        for part in parts {
            ensure!(
                !part.is_exact() || part.terms() <= MOST_TERMS,
                "a GPU takes attention over at most {MOST_TERMS} terms"
            );
            let tiling = Tiling { slices: 1, ..self.tiling(parts, part, allows_octets, len) };
            let (mut product, blocks) = self.product(part, tiling, parts.len())?;
            if let Some(norm) = mask_norm {
                (product.normalizes, product.on_load) = (MASK, self.on_load(norm)?);
            }
            self.add_product(
                part,
                Product { store: storing.record, ..product },
                tiling.tile,
                blocks,
                Destination::Epilogue(&storing),
            );
        }
        self.end_store(storing)
    }

    pub(super) fn add_up(
        &mut self,
        slices: &Slices,
        scale: Scale,
        shape: [usize; 4],
        epilogue: &Epilogue,
    ) -> Result<Output> {
        let len: usize = shape.iter().product();
        let threads = THREADS as usize;
        let to_fill_chip =
            (self.multiprocessors * threads / len).clamp(1, WARPS as usize).next_power_of_two();
        let groups =
            if slices.order == totals::EXACT { to_fill_chip.min(slices.count) } else { slices.groups };
        // The groups' sums must fit in shared memory.
        let team_size = to_fill_chip.min(groups).max(groups.div_ceil(8)).next_power_of_two().min(threads);
        let teams = threads / team_size;
        let blocks = len.div_ceil(teams).min(self.enough_blocks());
        let job = Totals {
            partial_sums: self.input(&slices.region),
            scale,
            order: slices.order,
            len: len as u32,
            slices: slices.count as u32,
            groups: groups as u32,
            team_size: team_size as u32,
            clears: slices.is_accumulator,
            ..Totals::default()
        };
        let work =
            Work { kind: Kind::Totals, blocks, shared_bytes: (groups * teams * size_of::<u64>()) as u32 };
        let output = self.store_by(shape, epilogue, work, |store| Totals { store, ..job })?;
        if slices.is_accumulator {
            slices.region.mark_cleared();
        }
        Ok(output)
    }
}
