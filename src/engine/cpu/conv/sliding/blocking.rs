//! The sizes of a sliding convolution's chunks, blocks and tasks.

use std::ops::Range;

use crate::engine::cpu::conv::chunks::Chunks;
use crate::engine::cpu::conv::geometry::PixelMap;
use crate::engine::cpu::conv::panels::WIDEST_PANEL;
use crate::engine::cpu::simd::Simd;
use crate::support::parallel;

/// A filter is *small* up to 16,384 words × 4 B = 64 KiB, twice the L1 cache. Reading it again for each chunk
/// costs little, so its chunks are sized to keep their sums in L1.
const SMALL_FILTER_WORDS: usize = 1 << 14;

/// A filter is *large* above 65,536 words × 4 B = 256 KiB, half of the L2 cache. It does not stay there from
/// one chunk to the next, so it is prefetched.
const LARGE_FILTER_WORDS: usize = 1 << 16;

/// The sums to aim for in each phase of a chunk under a small filter: 8192 × 4 B = 32 KiB, the size of the L1 cache.
const SMALL_FILTER_CHUNK_SUMS: usize = 8192;

/// The limits on that chunk's pixels. The fewest fill four tiles of eight rows. The most are reached at 16
/// channels, below which a pixel's sums still take a whole vector of 16.
const SMALL_FILTER_MIN_PIXELS: usize = 32;
const SMALL_FILTER_MAX_PIXELS: usize = 512;

/// Any other filter is fetched anew for each chunk, from L2 or, if it is large, from further away. A chunk
/// needs this many pixels to repay the fetch.
const MEDIUM_FILTER_MIN_PIXELS: usize = 64;
const LARGE_FILTER_MIN_PIXELS: usize = 128;

/// The fewest pixels in a chunk that spans all channels of a medium filter. They fill three to five tiles.
const WHOLE_ROW_MIN_PIXELS: usize = 24;

/// The sums of this many pixels by one panel take 512 × 64 × 4 B = 128 KiB, a quarter of the L2 cache.
const MAX_PIXELS: usize = 512;

/// The panels of one pass over this many channels take 128 × 256 × 4 B = 128 KiB, a quarter of the L2 cache.
const MAX_BLOCK_CHANNELS: usize = 256;

/// With so few pixels, as in sampling a text, all the time goes into reading the filter. That is quickest in long rows.
const THIN_PIXELS: usize = 4;
const THIN_BLOCK_CHANNELS: usize = 768;

/// A very large result is cut into more than [`parallel::tasks`] bands, so that each has about this many chunks.
const CHUNKS_PER_LONG_BAND: usize = 256;

/// A band needs this many multiplies of a word to be worth a task. At 16 to a cycle they take about 10 µs.
const MIN_BAND_WORK: usize = 1 << 19;

/// The epilogue of one value takes about as long as this many words of its sum.
const EPILOGUE_WORK: usize = 16;

/// How the result is cut along its pixels and along its channels.
pub struct ResultBlocking {
    pub chunks: Chunks,
    /// The channels of the result.
    pub channels: usize,
    /// The channels in a block, which is a whole number of vectors. The last block can have fewer.
    pub block_width: usize,
    /// See [`LARGE_FILTER_WORDS`].
    pub has_large_filter: bool,
}

impl ResultBlocking {
    /// The result has `images` images of `channels` channels, and the packed filter has `filter_words` words.
    /// If the epilogue `takes_sums` over channels, each task pays for handing them over, so short chunks are not used.
    pub fn new<S: Simd>(
        images: usize,
        map: &PixelMap,
        channels: usize,
        filter_words: usize,
        takes_sums: bool,
    ) -> Self {
        let has_small_filter = filter_words <= SMALL_FILTER_WORDS;
        let has_large_filter = filter_words > LARGE_FILTER_WORDS;

        // With short chunks of whole rows, a thread keeps to the same rows from kernel to kernel, and finds them in
        // its own cache. That pays if it leaves enough tasks.
        let pixels = images * map.result_pixels() / map.phases();
        let has_medium_filter = !has_small_filter && !has_large_filter;
        let suits_short_chunks =
            WHOLE_ROW_MIN_PIXELS * parallel::tasks() / 2..MEDIUM_FILTER_MIN_PIXELS * parallel::tasks();
        if has_medium_filter && !takes_sums && suits_short_chunks.contains(&pixels) {
            let chunks = Chunks::new(
                images,
                map,
                (pixels / parallel::tasks()).max(WHOLE_ROW_MIN_PIXELS) * map.phases(),
            );
            return Self {
                chunks,
                channels,
                block_width: channels.next_multiple_of(S::LANES),
                has_large_filter,
            };
        }

        // Each phase is a product of its own, so the limits on pixels apply to each phase.
        let pixels_per_phase = if has_small_filter {
            (SMALL_FILTER_CHUNK_SUMS / channels).clamp(SMALL_FILTER_MIN_PIXELS, SMALL_FILTER_MAX_PIXELS)
        } else {
            // This many pixels by one panel's width leave enough tasks for every thread.
            let even_share = images * map.result_pixels() * channels.div_ceil(WIDEST_PANEL)
                / map.phases()
                / parallel::tasks();
            let min_pixels =
                if has_large_filter { LARGE_FILTER_MIN_PIXELS } else { MEDIUM_FILTER_MIN_PIXELS };
            even_share.clamp(min_pixels, MAX_PIXELS)
        };
        let chunks = Chunks::new(images, map, pixels_per_phase * map.phases());

        // Where there are too few chunks to go round, narrower blocks make up the number of tasks.
        let blocks = match has_small_filter {
            true => channels.div_ceil(MAX_BLOCK_CHANNELS),
            false if pixels <= THIN_PIXELS => {
                channels.div_ceil(THIN_BLOCK_CHANNELS).next_multiple_of(rayon::current_num_threads())
            }
            false => channels.div_ceil(MAX_BLOCK_CHANNELS).max(parallel::tasks().div_ceil(chunks.count())),
        };
        let block_width =
            channels.div_ceil(blocks).next_multiple_of(WIDEST_PANEL).min(channels.next_multiple_of(S::LANES));
        Self { chunks, channels, block_width, has_large_filter }
    }

    pub fn blocks(&self) -> usize {
        self.channels.div_ceil(self.block_width)
    }

    pub fn block_channels(&self, block: usize) -> Range<usize> {
        parallel::block(block, self.block_width, self.channels)
    }

    /// The indices of the chunks in each band, when the deepest sum has `depth` words.
    pub fn bands(&self, depth: usize) -> Vec<Range<usize>> {
        let chunks = self.chunks.count();
        let work = self.chunks.pixels_before(chunks) * self.channels * (depth + EPILOGUE_WORK);
        let wanted = parallel::tasks().max(chunks / CHUNKS_PER_LONG_BAND);
        let worthwhile = (work / MIN_BAND_WORK).max(1);
        let bands = wanted.min(worthwhile).min(chunks);
        (0..bands).map(|band| parallel::share(band, bands, chunks)).collect()
    }
}
