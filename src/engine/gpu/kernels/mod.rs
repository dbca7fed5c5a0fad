//! The kernels, in Rust that CubeCL translates. `docs/gpu-engine.md` lists the rules for writing one.
//!
//! Each kernel is the method `run` of a [record](record), which describes one *job*. A `for` loop has constant bounds and
//! is always unrolled, so that the arrays that it indexes stay in registers. Any other loop is a `while`.
#![allow(dead_code, reason = "`#[cube]` keeps each function beside its translation, and only that is called")]
#![allow(unused_assignments, reason = "CubeCL needs a first value for every variable")]
#![allow(
    clippy::manual_div_ceil,
    clippy::manual_is_multiple_of,
    clippy::needless_range_loop,
    reason = "CubeCL translates neither those methods nor iterators"
)]

pub mod accumulators;
pub mod activation;
pub mod adders;
pub mod block;
pub mod block_formats;
pub mod chains;
pub mod channels;
pub mod entry;
mod exact;
pub mod float_product;
pub mod float_sums;
pub mod grouped;
pub mod integer_product;
mod logarithm;
pub mod map;
pub mod measures;
pub mod moves;
pub mod normalize;
pub mod on_load;
pub mod patches;
pub mod pool;
pub mod product;
pub mod ptx;
pub mod record;
pub mod report;
pub mod round;
pub mod rows;
pub mod scaler;
pub mod sink;
pub mod source;
mod staging;
pub mod tokens;
pub mod totals;
mod wide;

use self::product::Tile;

/// A kernel, named after its record, with what must always be known to compile it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// With so many lanes, as are the next two.
    Map(usize),
    Normalize(usize),
    Pool(usize),
    IntegerProduct(Tile),
    FloatProduct(Tile),
    Totals,
    GroupedConv,
    GroupedFilterGradient,
    /// With so many nodes for each thread.
    FloatSums(usize),
    ChannelVector,
    NormFunctions,
    Rows,
    NormGradients,
    Lookup,
    Links,
    Move,
    Widen,
    BlockMaxima,
    Raises,
    Cast,
    Hadamard,
    MatMul,
    ExactSquares,
    FloatSquares,
    CountEqual,
    Histogram,
    Samples,
}
