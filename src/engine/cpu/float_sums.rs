//! Per-channel sums of floats, in the order that [`CHAIN_PIXELS`] states.
//!
//! That order knows nothing of tasks. A task that has just written whole pixels sums the chains that lie within them,
//! while they are still in its cache, and adds up as much of the tree as it has. The chains that no task had are
//! summed from the finished tensor.

use std::ops::Range;

use super::simd::{MAX_LANES, Simd, Wide};
use super::source::Codes;
use crate::engine::order::CHAIN_PIXELS;
use crate::engine::{FloatSums, QTensor, Reduction};
use crate::support::parallel;

/// Fewer values than this take less time than handing them to another thread.
const SHORTEST_TASK: usize = 1 << 14;

/// The sums of a power of two of chains.
struct Subtree {
    chains: Range<usize>,
    /// For each vector of channels, the sums of the codes and then those of the products.
    sums: Vec<f64>,
}

/// The largest subtrees of some chains, in order.
#[derive(Default)]
pub struct Forest {
    trees: Vec<Subtree>,
    /// The buffers of subtrees that have become part of larger ones.
    spare: Vec<Vec<f64>>,
}

fn add(sums: &mut [f64], more: &[f64]) {
    sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
}

impl Forest {
    /// The chain after the last one that it has.
    pub fn end(&self) -> usize {
        self.trees.last().map_or(0, |tree| tree.chains.end)
    }

    /// Adds a subtree that comes after all the others.
    #[inline(always)]
    fn push(&mut self, mut tree: Subtree) {
        while let Some(mut left) = self.trees.pop_if(|left| {
            let len = tree.chains.len();
            left.chains == (tree.chains.start.wrapping_sub(len)..tree.chains.start)
                && left.chains.start & len == 0
        }) {
            for (sums, more) in left.sums.as_chunks_mut::<8>().0.iter_mut().zip(tree.sums.as_chunks::<8>().0)
            {
                *sums = std::array::from_fn(|lane| sums[lane] + more[lane]);
            }
            left.chains.end = tree.chains.end;
            self.spare.push(std::mem::replace(&mut tree, left).sums);
        }
        self.trees.push(tree);
    }

    /// Adds the subtrees of later chains.
    pub fn extend(&mut self, later: Self) {
        later.trees.into_iter().for_each(|tree| self.push(tree));
    }
}

/// A tensor whose channels are to be summed.
#[derive(Clone, Copy)]
pub struct Summed<'a> {
    /// The codes from the position `start` on.
    pub codes: Codes<'a>,
    pub start: usize,
    /// All codes of the products' second factor, unless they are squares.
    pub factor: Option<Codes<'a>>,
    pub pixels: usize,
    pub channels: usize,
}

impl Summed<'_> {
    /// The chains that lie wholly within these positions.
    pub fn chains_within(&self, positions: Range<usize>) -> Range<usize> {
        let chain_len = CHAIN_PIXELS * self.channels;
        let ends_tensor = positions.end == self.pixels * self.channels;
        let end = if ends_tensor { positions.end.div_ceil(chain_len) } else { positions.end / chain_len };
        positions.start.div_ceil(chain_len).min(end)..end
    }

    /// Sums `chains`, which come after all those of `forest`.
    pub fn add_to<S: Simd>(self, simd: S, forest: &mut Forest, chains: Range<usize>) {
        // Each usual kind of codes gets its own loops, so that the kind is not tested for every vector.
        macro_rules! sum_as {
            ($codes:expr, $factor:expr) => {
                simd.vectorize(
                    #[inline(always)]
                    || Summed { codes: $codes, factor: $factor, ..self }.sum_chains(simd, forest, chains),
                )
            };
        }
        match (self.codes, self.factor) {
            (Codes::F32(v), None) => sum_as!(Codes::F32(v), None),
            (Codes::F16(v), None) => sum_as!(Codes::F16(v), None),
            (Codes::BF16(v), None) => sum_as!(Codes::BF16(v), None),
            (Codes::F32(v), Some(Codes::F32(x))) => sum_as!(Codes::F32(v), Some(Codes::F32(x))),
            (Codes::F16(v), Some(Codes::F16(x))) => sum_as!(Codes::F16(v), Some(Codes::F16(x))),
            (Codes::BF16(v), Some(Codes::BF16(x))) => sum_as!(Codes::BF16(v), Some(Codes::BF16(x))),
            (codes, factor) => sum_as!(codes, factor),
        }
    }

    #[inline(always)]
    fn sum_chains<S: Simd>(self, simd: S, forest: &mut Forest, mut chains: Range<usize>) {
        while !chains.is_empty() {
            let first_pixel = chains.start * CHAIN_PIXELS;
            let pixels_left = self.pixels - first_pixel;
            // Two whole chains that are neighbours in the tree are summed side by side, and stay in registers.
            let is_pair = chains.start.is_multiple_of(2)
                && chains.len() >= 2
                && pixels_left >= 2 * CHAIN_PIXELS
                && self.channels.is_multiple_of(S::LANES);
            let mut sums = forest.spare.pop().unwrap_or_default();
            sums.resize(2 * self.channels.next_multiple_of(S::LANES), 0.0);
            for (vector, sums) in sums.chunks_exact_mut(2 * S::LANES).enumerate() {
                let first = first_pixel * self.channels + vector * S::LANES;
                if is_pair {
                    self.sum_vector::<S, 2>(simd, first, CHAIN_PIXELS, sums);
                } else {
                    self.sum_vector::<S, 1>(simd, first, pixels_left.min(CHAIN_PIXELS), sums);
                }
            }
            let end = chains.start + if is_pair { 2 } else { 1 };
            forest.push(Subtree { chains: chains.start..end, sums });
            chains.start = end;
        }
    }

    /// One vector of channels, over `CHAINS` chains of so many pixels from the position `first` on. A lone chain may
    /// have lanes beyond the last channel, whose sums are never read.
    #[inline(always)]
    #[allow(
        clippy::needless_range_loop,
        reason = "loops over constants unroll, which keeps the sums in registers"
    )]
    fn sum_vector<S: Simd, const CHAINS: usize>(
        self,
        simd: S,
        first: usize,
        pixels: usize,
        sums: &mut [f64],
    ) {
        // A closure would not inherit the target features.
        macro_rules! load {
            ($codes:expr, $at:expr) => {
                if CHAINS == 1 { $codes.vector(simd, $at) } else { $codes.whole_vector(simd, $at) }
            };
        }
        let chain_len = CHAIN_PIXELS * self.channels;
        let mut pivots = [simd.splat(0); CHAINS];
        let mut terms = pivots;
        let mut products = pivots;
        for chain in 0..CHAINS {
            pivots[chain] = match self.factor {
                Some(factor) => load!(factor, first + chain * chain_len),
                None => load!(self.codes, first + chain * chain_len - self.start),
            };
        }
        // Chains read across pixels, which no hardware foresees, so each vector fetches a share of the next factors.
        let channel = first % self.channels;
        let next_factors = first - channel + CHAINS * (chain_len + channel * CHAIN_PIXELS);
        for pixel in 0..pixels {
            let fetched = pixel * CHAINS * S::LANES;
            if let Some(factor) = self.factor.filter(|_| fetched.is_multiple_of(Wide::<S>::LANES)) {
                factor.fetch_ahead(simd, next_factors + fetched);
            }
            for chain in 0..CHAINS {
                let at = first + chain * chain_len + pixel * self.channels;
                let code = load!(self.codes, at - self.start);
                let (term, other) = match self.factor {
                    Some(factor) => (code, simd.sub(load!(factor, at), pivots[chain])),
                    None => (simd.sub(code, pivots[chain]), simd.sub(code, pivots[chain])),
                };
                terms[chain] = simd.add(terms[chain], term);
                products[chain] = simd.mul_add(term, other, products[chain]);
            }
        }
        let mut totals = self.in_float64(simd, [pivots[0], terms[0], products[0]], pixels);
        for chain in 1..CHAINS {
            let more = self.in_float64(simd, [pivots[chain], terms[chain], products[chain]], pixels);
            for lane in 0..2 * S::LANES {
                totals[lane] += more[lane];
            }
        }
        sums[..2 * S::LANES].copy_from_slice(&totals[..2 * S::LANES]);
    }

    /// A chain's sums of codes and then those of products, with its pivot put back.
    #[inline(always)]
    fn in_float64<S: Simd>(self, simd: S, chain: [S::Vector; 3], pixels: usize) -> [f64; 2 * MAX_LANES] {
        let mut lanes = [[0; MAX_LANES]; 3];
        simd.store(chain[0], &mut lanes[0]);
        simd.store(chain[1], &mut lanes[1]);
        simd.store(chain[2], &mut lanes[2]);
        let mut sums = [0.0; 2 * MAX_LANES];
        for lane in 0..S::LANES {
            let pivot = f64::from(f32::from_bits(lanes[0][lane]));
            let terms = f64::from(f32::from_bits(lanes[1][lane]));
            let products = f64::from(f32::from_bits(lanes[2][lane]));
            if self.factor.is_some() {
                sums[lane] = terms;
                sums[S::LANES + lane] = products + pivot * terms;
            } else {
                sums[lane] = terms + pixels as f64 * pivot;
                sums[S::LANES + lane] = products + pivot * (terms + sums[lane]);
            }
        }
        sums
    }
}

/// The sums over `stored`, of which its kernel's tasks have `taken` some.
pub fn complete<S: Simd>(simd: S, stored: &QTensor, reduction: Reduction, taken: Forest) -> FloatSums {
    let [.., channels] = stored.shape();
    let pixels = stored.len() / channels;
    let factor = reduction.factor().map(QTensor::codes);
    let summed = Summed { codes: stored.codes(), start: 0, factor, pixels, channels };

    let task_chains = SHORTEST_TASK.div_ceil(CHAIN_PIXELS * channels).next_power_of_two();
    let starts = [0].into_iter().chain(taken.trees.iter().map(|tree| tree.chains.end));
    let ends = taken.trees.iter().map(|tree| tree.chains.start).chain([pixels.div_ceil(CHAIN_PIXELS)]);
    let cut = |(start, end): (usize, usize)| {
        (start..end).step_by(task_chains).map(move |first| first..end.min(first + task_chains))
    };
    let missing = Vec::from_iter(starts.zip(ends).flat_map(cut));
    let mut trees = taken.trees;
    let found = parallel::collect(missing.len(), &|task| {
        let mut forest = Forest::default();
        summed.add_to(simd, &mut forest, missing[task].clone());
        forest
    });
    trees.extend(found.into_iter().flat_map(|forest| forest.trees));
    trees.sort_by_key(|tree| tree.chains.start);

    let mut whole = Forest::default();
    trees.into_iter().for_each(|tree| whole.push(tree));
    let mut totals = whole.trees.pop().map(|tree| tree.sums).unwrap_or_default();
    whole.trees.iter().rev().for_each(|left| add(&mut totals, &left.sums));

    let scale = stored.scale();
    let row = |first: usize, scale: f64| {
        (0..channels).map(|c| totals[c / S::LANES * 2 * S::LANES + first + c % S::LANES] * scale).collect()
    };
    FloatSums { values: row(0, scale), products: row(S::LANES, scale * reduction.other_scale(scale)) }
}
