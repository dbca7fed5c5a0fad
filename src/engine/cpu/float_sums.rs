//! Per-channel sums of floats, in the order that [`CHAIN_PIXELS`] states.
//!
//! That order knows nothing of tasks. A task that has just written whole pixels sums the chains that lie within them,
//! while they are still in its cache, and adds up as much of the tree as it has. The chains that no task had are
//! summed from the finished tensor.

use std::ops::Range;

use super::simd::{MAX_WIDE_LANES, Simd};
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
pub struct Forest(Vec<Subtree>);

fn add(sums: &mut [f64], more: &[f64]) {
    sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
}

impl Forest {
    /// Adds a subtree that comes after all the others. Buffers that become free go to `spare`.
    #[inline(always)]
    fn push(&mut self, mut tree: Subtree, spare: &mut Vec<Vec<f64>>) {
        while let Some(mut left) = self.0.pop_if(|left| {
            let len = tree.chains.len();
            left.chains == (tree.chains.start.wrapping_sub(len)..tree.chains.start)
                && left.chains.start & len == 0
        }) {
            for (sums, more) in left.sums.as_chunks_mut::<8>().0.iter_mut().zip(tree.sums.as_chunks::<8>().0)
            {
                *sums = std::array::from_fn(|lane| sums[lane] + more[lane]);
            }
            left.chains.end = tree.chains.end;
            spare.push(std::mem::replace(&mut tree, left).sums);
        }
        self.0.push(tree);
    }

    /// Adds the subtrees of later chains.
    pub fn extend(&mut self, later: Self) {
        later.0.into_iter().for_each(|tree| self.push(tree, &mut Vec::new()));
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

    pub fn sum<S: Simd>(self, simd: S, chains: Range<usize>) -> Forest {
        // Each usual kind of codes gets its own loops, so that the kind is not tested for every vector.
        macro_rules! sum_as {
            ($codes:expr, $factor:expr) => {
                simd.vectorize(
                    #[inline(always)]
                    || Summed { codes: $codes, factor: $factor, ..self }.sum_chains(simd, chains),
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
    fn sum_chains<S: Simd>(self, simd: S, chains: Range<usize>) -> Forest {
        let mut forest = Forest::default();
        let mut spare = Vec::new();
        for chain in chains {
            let pixels = parallel::block(chain, CHAIN_PIXELS, self.pixels);
            let mut sums =
                spare.pop().unwrap_or_else(|| vec![0.0; 2 * self.channels.next_multiple_of(S::LANES)]);
            for (vector, sums) in sums.chunks_exact_mut(2 * S::LANES).enumerate() {
                let first = pixels.start * self.channels + vector * S::LANES;
                // With a constant length, the loop over a whole chain is unrolled.
                match pixels.len() {
                    CHAIN_PIXELS => self.sum_chain(simd, first, CHAIN_PIXELS, sums),
                    fewer => self.sum_chain(simd, first, fewer, sums),
                }
            }
            forest.push(Subtree { chains: chain..chain + 1, sums }, &mut spare);
        }
        forest
    }

    /// One vector of channels, over so many pixels from the position `first` on. Lanes beyond the last channel get
    /// sums that are never read.
    #[inline(always)]
    fn sum_chain<S: Simd>(self, simd: S, first: usize, pixels: usize, sums: &mut [f64]) {
        let pivot = match self.factor {
            Some(factor) => factor.vector(simd, first),
            None => self.codes.vector(simd, first - self.start),
        };
        let mut terms = simd.splat(0);
        let mut products = simd.splat(0);
        for pixel in 0..pixels {
            let at = first + pixel * self.channels;
            let code = self.codes.vector(simd, at - self.start);
            let (term, other) = match self.factor {
                Some(factor) => (code, simd.sub(factor.vector(simd, at), pivot)),
                None => (simd.sub(code, pivot), simd.sub(code, pivot)),
            };
            terms = simd.add(terms, term);
            products = simd.mul_add(term, other, products);
        }
        let mut lanes = [[0; MAX_WIDE_LANES / 4]; 3];
        simd.store(pivot, &mut lanes[0]);
        simd.store(terms, &mut lanes[1]);
        simd.store(products, &mut lanes[2]);
        let (value_sums, product_sums) = sums[..2 * S::LANES].split_at_mut(S::LANES);
        for lane in 0..S::LANES {
            let pivot = f64::from(f32::from_bits(lanes[0][lane]));
            let terms = f64::from(f32::from_bits(lanes[1][lane]));
            let products = f64::from(f32::from_bits(lanes[2][lane]));
            if self.factor.is_some() {
                value_sums[lane] = terms;
                product_sums[lane] = products + pivot * terms;
            } else {
                value_sums[lane] = terms + pixels as f64 * pivot;
                product_sums[lane] = products + pivot * (terms + value_sums[lane]);
            }
        }
    }
}

/// The sums over `stored`, of which its kernel's tasks have `taken` some.
pub fn complete<S: Simd>(simd: S, stored: &QTensor, reduction: Reduction, taken: Forest) -> FloatSums {
    let [.., channels] = stored.shape();
    let pixels = stored.len() / channels;
    let factor = reduction.factor().map(QTensor::codes);
    let summed = Summed { codes: stored.codes(), start: 0, factor, pixels, channels };

    let task_chains = SHORTEST_TASK.div_ceil(CHAIN_PIXELS * channels).next_power_of_two();
    let starts = [0].into_iter().chain(taken.0.iter().map(|tree| tree.chains.end));
    let ends = taken.0.iter().map(|tree| tree.chains.start).chain([pixels.div_ceil(CHAIN_PIXELS)]);
    let cut = |(start, end): (usize, usize)| {
        (start..end).step_by(task_chains).map(move |first| first..end.min(first + task_chains))
    };
    let missing = Vec::from_iter(starts.zip(ends).flat_map(cut));
    let mut trees = taken.0;
    let found = parallel::collect(missing.len(), &|task| summed.sum(simd, missing[task].clone()));
    trees.extend(found.into_iter().flat_map(|forest| forest.0));
    trees.sort_by_key(|tree| tree.chains.start);

    let mut whole = Forest::default();
    whole.extend(Forest(trees));
    let mut totals = whole.0.pop().map(|tree| tree.sums).unwrap_or_default();
    whole.0.iter().rev().for_each(|left| add(&mut totals, &left.sums));

    let scale = stored.scale();
    let row = |first: usize, scale: f64| {
        (0..channels).map(|c| totals[c / S::LANES * 2 * S::LANES + first + c % S::LANES] * scale).collect()
    };
    FloatSums { values: row(0, scale), products: row(S::LANES, scale * reduction.other_scale(scale)) }
}
