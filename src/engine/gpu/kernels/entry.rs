//! How a launch begins: each block finds its job, reads the job's record, and runs the job's kernel.
//!
//! A launch's one parameter is the address of its part of the table, which holds:
//!
//! | Words | |
//! | --- | --- |
//! | [`HEADER_WORDS`] | Where to write the time, if anywhere; the number of jobs; the words of each record |
//! | In a batch, one for each job and one more | Where each job's blocks begin, and where the last one's end |
//! | The rest | The records |

use cubecl::prelude::*;

use super::block::{Block, BlockExpand};
use super::ptx::*;
use super::record::{Field, Reader, WORDS_PER_LOAD};
use super::report::REPORT_BYTES;
use super::{
    Kind, accumulators, block_formats, channels, float_product, float_sums, grouped, integer_product,
};
use super::{map, measures, moves, normalize, on_load, pool, rows, tokens, totals};

pub const HEADER_WORDS: usize = 4;
const HEADER_BYTES: u64 = 4 * HEADER_WORDS as u64;
const ALIGNMENT: u32 = WORDS_PER_LOAD as u32;

/// A kernel, with as much of its record as is known when it is compiled.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Body {
    pub kind: Kind,
    /// The record's fixed words. Any that are missing are read from the table.
    pub known: Vec<Option<u32>>,
}

/// A job of a fused launch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FusedJob {
    pub body: Body,
    pub blocks: u32,
    /// Its record's length in the table.
    pub words: usize,
}

/// What is compiled for a launch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Program {
    /// Any number of jobs that have one body.
    Batch(Body),
    /// These very jobs, whatever their kinds, side by side.
    Fused(Vec<FusedJob>),
}

#[cube]
fn block_at(record: u64, index: u32, count: u32) -> Block {
    // The launch gives the true length.
    let memory = Shared::<[Words]>::new_aligned_slice(1usize, 16usize);
    let report = cubecl_cpp::cuda::ptx::generic_to_shared::<Words>(memory.as_ptr());
    Block { record, index, count, report, shared: report + REPORT_BYTES }
}

/// Finds this block's job in a batch, by bisection.
#[cube]
fn place_in_batch(table: u64) -> Block {
    let header = load_words(table);
    let jobs = header.extract(2usize);
    let first_blocks = table + HEADER_BYTES;
    let mut job = 0u32;
    let mut end = jobs;
    while job + 1 < end {
        let middle = (job + end) / 2;
        let is_earlier = CUBE_POS_X < load_u32(element(first_blocks, middle, 4u64));
        end = select(is_earlier, middle, end);
        job = select(is_earlier, job, middle);
    }
    let first = load_u32(element(first_blocks, job, 4u64));
    let count = load_u32(element(first_blocks, job + 1, 4u64)) - first;
    let records = element(first_blocks, (jobs + ALIGNMENT) / ALIGNMENT * ALIGNMENT, 4u64);
    block_at(element(records, job * header.extract(3usize), 4u64), CUBE_POS_X - first, count)
}

#[cube]
fn launch_block() -> Block {
    block_at(0u64, CUBE_POS_X, 0u32)
}

#[cube]
fn is_in_job(#[comptime] first: u32, #[comptime] blocks: u32) -> bool {
    CUBE_POS_X - first < blocks
}

#[cube]
fn place_in_fused(
    table: u64,
    launch: &Block,
    #[comptime] first: u32,
    #[comptime] blocks: u32,
    #[comptime] offset: u64,
) -> Block {
    Block {
        record: table + offset,
        index: CUBE_POS_X - first,
        count: blocks,
        report: launch.report,
        shared: launch.shared,
    }
}

/// Waits for the last launch, if this one may have begun before that ended. Only the table may be read before this.
#[cube]
fn begin(table: u64, #[comptime] overlaps: bool) {
    let clock = load_u64(table);
    if overlaps {
        wait_for_last_launch();
        let_next_launch_begin();
    }
    if (clock != 0u64) & (CUBE_POS_X == 0) & (UNIT_POS_X == 0) {
        store_u64(clock, read_clock());
    }
}

/// One program, as it is being turned into CubeCL's instructions.
pub struct Entry<'a> {
    pub scope: &'a Scope,
    pub table: NativeExpand<u64>,
    /// Whether the chip can begin a launch before the last one has ended.
    pub overlaps: bool,
}

impl Entry<'_> {
    pub fn expand(&self, program: &Program) {
        let Self { scope, table, .. } = *self;
        let jobs = match program {
            Program::Batch(body) => return self.run(body, &place_in_batch::expand(scope, table)),
            Program::Fused(jobs) => jobs,
        };
        let launch = launch_block::expand(scope);
        let mut first = 0;
        let mut offset = HEADER_BYTES;
        for FusedJob { body, blocks, words } in jobs {
            if_expand(scope, is_in_job::expand(scope, first, *blocks), |scope| {
                Entry { scope, ..*self }
                    .run(body, &place_in_fused::expand(scope, table, &launch, first, *blocks, offset));
            });
            first += blocks;
            offset += 4 * *words as u64;
        }
    }

    fn run(&self, body: &Body, block: &BlockExpand) {
        let scope = self.scope;
        macro_rules! run {
            ($record:ty $(, $variant:expr)?) => {{
                let record = <$record as Field>::read(scope, &mut Reader::new(block.record, &body.known), false);
                begin::expand(scope, self.table, self.overlaps);
                record.__expand_run_method(scope, block $(, $variant)?)
            }};
        }
        match body.kind {
            Kind::Map(lanes) => run!(map::Map, lanes),
            Kind::Normalize(lanes) => run!(normalize::Normalize, lanes),
            Kind::Pool(lanes) => run!(pool::Pool, lanes),
            Kind::IntegerProduct(tile) => run!(integer_product::IntegerProduct, tile),
            Kind::FloatProduct(tile) => run!(float_product::FloatProduct, tile),
            Kind::Totals => run!(totals::Totals),
            Kind::GroupedConv => run!(grouped::GroupedConv),
            Kind::GroupedFilterGradient => run!(grouped::GroupedFilterGradient),
            Kind::FloatSums(count) => run!(float_sums::FloatSums, count),
            Kind::ChannelVector => run!(channels::ChannelVector),
            Kind::NormFunctions => run!(on_load::NormFunctions),
            Kind::Rows => run!(rows::Rows),
            Kind::NormGradients => run!(rows::NormGradients),
            Kind::Lookup => run!(tokens::Lookup),
            Kind::Links => run!(tokens::Links),
            Kind::Move => run!(moves::Move),
            Kind::Widen => run!(moves::Widen),
            Kind::BlockMaxima => run!(block_formats::BlockMaxima),
            Kind::Raises => run!(block_formats::Raises),
            Kind::Cast => run!(block_formats::Cast),
            Kind::Hadamard => run!(block_formats::Hadamard),
            Kind::MatMul => run!(accumulators::MatMul),
            Kind::ExactSquares => run!(measures::ExactSquares),
            Kind::FloatSquares => run!(measures::FloatSquares),
            Kind::CountEqual => run!(measures::CountEqual),
            Kind::Histogram => run!(measures::Histogram),
            Kind::Samples => run!(measures::Samples),
        }
    }
}
