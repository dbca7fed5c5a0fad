//! The operands of a filter gradient, as the words that one block reads of one chunk.
//!
//! For integers, a [`Chunk`] counts pairs of images: its image `i` stands for images `2i` and `2i + 1` of the batch.

use std::ops::Range;

use super::blocking::{Block, FilterBlocking};
use crate::engine::cpu::conv::chunks::{Chunk, Chunks};
use crate::engine::cpu::conv::geometry::{ConvShape, Direction, PixelMap};
use crate::engine::cpu::conv::microkernel::Row;
use crate::engine::cpu::conv::operands::{Operands, PAST_THE_END, RowCopy};
use crate::engine::cpu::conv::panels::{PanelMut, Panels};
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::Simd;
use crate::support::parallel;

/// Packed deltas serve only one block's rows, so a quick search for runs is worth more than the longest runs.
const RUN_CHECK_INTERVAL: usize = 4;

/// Words from one staged pixel, row, image and plane to the next.
#[derive(Clone, Copy)]
struct PlanePitch {
    /// This is also the number of channels in a plane.
    pixel: usize,
    row: usize,
    image: usize,
    plane: usize,
}

/// Stages the input and packs the deltas.
///
/// The input is staged as `[planes, images, rows, columns, channels of a plane]`, padding included. A *plane*
/// has at most one vector of channels. The rows of a tile are neighbouring channels and its sum walks along
/// the pixels, so in this layout a tile reads neighbouring cache lines, however many channels the input has.
pub struct BatchStager<'a> {
    operands: Operands<'a>,
    shape: ConvShape,
    map: PixelMap,
    pub chunks: Chunks,
    pitch: PlanePitch,
    /// For each output pixel of a full chunk, where its window starts in a plane.
    offsets: Vec<u32>,
}

impl<'a> BatchStager<'a> {
    pub fn new<S: Simd>(operands: Operands<'a>, shape: ConvShape) -> Self {
        let map = PixelMap::new(&shape, Direction::Forward);
        let PixelMap { vertical, horizontal } = map;
        let chunks = Chunks::of_chains(shape.images.div_ceil(operands.terms_per_word()), shape.output_size);

        let pixel = shape.input_channels.min(S::LANES);
        let row = horizontal.whole_span().len() * pixel;
        let image = vertical.span(0..chunks.rows_per_chunk).len() * row;
        // A copy can overrun the end of a plane by up to a vector.
        let plane = chunks.images_per_chunk * image + S::LANES;
        let pitch = PlanePitch { pixel, row, image, plane };

        let mut offsets = Vec::with_capacity(chunks.pixels_per_chunk());
        for image in 0..chunks.images_per_chunk {
            for y in 0..chunks.rows_per_chunk {
                let start = image * pitch.image + vertical.origin_offset(y) * pitch.row;
                let xs = 0..horizontal.result_len;
                offsets.extend(xs.map(|x| (start + horizontal.origin_offset(x) * pitch.pixel) as u32));
            }
        }
        Self { operands, shape, map, chunks, pitch, offsets }
    }

    fn planes(&self, block: &Block) -> usize {
        block.inputs.len().div_ceil(self.pitch.pixel)
    }

    /// The length of the buffer that [`Self::stage_input`] needs.
    pub fn buffer_len(&self, block: &Block) -> usize {
        self.planes(block) * self.pitch.plane
    }

    /// The offsets of the words that a chunk adds to each sum.
    pub fn offsets(&self, chunk: &Chunk) -> &[u32] {
        &self.offsets[..self.chunks.pixels_in(chunk)]
    }

    /// The rows of a block's product, plane by plane: one for each tap of each input channel.
    pub fn rows(&self, block: &Block, blocking: &FilterBlocking) -> Vec<Row> {
        let pitch = self.pitch;
        let vertical_taps = self.map.vertical.taps(0);
        let horizontal_taps = self.map.horizontal.taps(0);
        let mut rows = Vec::with_capacity(self.shape.window.taps() * block.inputs.len());
        for plane in 0..self.planes(block) {
            let inputs = parallel::block(plane, pitch.pixel, block.inputs.len());
            for y in &vertical_taps {
                for x in &horizontal_taps {
                    let tap = y.index * horizontal_taps.len() + x.index;
                    let first_word = plane * pitch.plane + y.distance * pitch.row + x.distance * pitch.pixel;
                    rows.extend(inputs.clone().map(|input| Row {
                        words_start: (first_word + input - inputs.start) as u32,
                        sums_start: blocking.sums_start(tap, input) as u32,
                    }));
                }
            }
        }
        rows
    }

    /// The positions at which the two halves of a chunk's `image` start, in a tensor with `image_len` codes
    /// to an image. The last image of an odd batch is paired with zeros.
    fn image_starts(&self, image: usize, image_len: usize) -> (usize, usize) {
        let first = image * self.operands.terms_per_word();
        let has_partner = first + 1 < self.shape.images;
        (first * image_len, if has_partner { (first + 1) * image_len } else { PAST_THE_END })
    }

    /// Copies the input that a block reads of a chunk into `buffer`, with zeros for padding.
    #[inline(always)]
    pub fn stage_input<S: Simd>(&self, simd: S, chunk: &Chunk, block: &Block, buffer: &mut [u32]) {
        let PixelMap { vertical, horizontal } = self.map;
        let pitch = self.pitch;
        let channels = self.shape.input_channels;
        let columns = horizontal.clip(horizontal.whole_span()).len();
        let pixels_start = horizontal.leading_padding() * pitch.pixel;
        let pixels_end = pixels_start + columns * pitch.pixel;
        // Each pixel takes one vector to copy. If a pixel is shorter than a vector, there is only one plane
        // and a row is contiguous, so it is copied in whole vectors without regard to its pixels.
        let vectors = (columns * pitch.pixel).div_ceil(S::LANES);
        let vector_pitch = channels.max(S::LANES);

        for (staged_image, image) in chunk.images.clone().enumerate() {
            let (image_start, partner_start) = self.image_starts(image, self.map.source_pixels() * channels);
            for (staged_row, row) in vertical.span(chunk.rows.clone()).enumerate() {
                let row_start = staged_image * pitch.image + staged_row * pitch.row;
                for (plane, first_channel) in block.inputs.clone().step_by(pitch.pixel).enumerate() {
                    let target = &mut buffer[plane * pitch.plane + row_start..];
                    if vertical.is_padding(row) {
                        target[..pitch.row].fill(0);
                        continue;
                    }
                    let in_image = row as usize * horizontal.source_len * channels + first_channel;
                    let copy = RowCopy {
                        start: image_start + in_image,
                        partner_start: partner_start + in_image,
                        rows: vectors,
                        vectors_per_row: 1,
                        source_pitch: vector_pitch,
                        target_pitch: S::LANES,
                    };
                    self.operands.left.copy_rows(simd, copy, &mut target[pixels_start..]);
                    // Filling nothing would still cost a call of `memset`.
                    if pixels_start > 0 {
                        target[..pixels_start].fill(0);
                    }
                    if pixels_end < pitch.row {
                        target[pixels_end..pitch.row].fill(0);
                    }
                }
            }
        }
    }

    /// Fills `panels` with a chunk's deltas: a row for each pixel, and a column for each output channel of a
    /// block.
    #[inline(always)]
    pub fn pack_deltas<S: Simd>(&self, simd: S, chunk: &Chunk, block: &Block, panels: &mut Panels) {
        let channels = self.shape.output_channels;
        let row_pixels = self.map.horizontal.result_len;
        let pixels_per_image = chunk.rows.len() * row_pixels;
        panels.reshape::<S>(chunk.images.len() * pixels_per_image, block.outputs.len());
        for PanelMut { first_column, width, words } in panels.iter_mut::<S>() {
            let in_image = chunk.rows.start * row_pixels * channels + block.outputs.start + first_column;
            for (image, target) in chunk.images.clone().zip(words.chunks_exact_mut(pixels_per_image * width))
            {
                let (image_start, partner_start) =
                    self.image_starts(image, self.map.result_pixels() * channels);
                let copy = RowCopy {
                    start: image_start + in_image,
                    partner_start: partner_start + in_image,
                    rows: pixels_per_image,
                    vectors_per_row: width / S::LANES,
                    source_pitch: channels,
                    target_pitch: width,
                };
                self.operands.right.copy_rows(simd, copy, target);
            }
        }
        if let Some(bound) = self.operands.bound {
            panels.find_runs(simd, bound, RUN_CHECK_INTERVAL);
        }
    }

    /// The memory of both operands that a block reads of a chunk.
    pub fn footprints(&self, chunk: &Chunk, block: &Block) -> impl Iterator<Item = Footprint> {
        let vertical = self.map.vertical;
        let input_rows = vertical.clip(vertical.span(chunk.rows.clone()));
        let inputs = self.rectangles(self.shape.input(), chunk, input_rows, block.inputs.clone());
        let deltas = self.rectangles(self.shape.output(), chunk, chunk.rows.clone(), block.outputs.clone());
        let inputs = inputs.map(|part| self.operands.left.footprint(part));
        inputs.chain(deltas.map(|part| self.operands.right.footprint(part)))
    }

    /// Some rows and channels of a chunk's images, in a tensor of `shape` that is seen as
    /// `[pixels, channels]`.
    ///
    /// Integers have two rectangles. For a chunk of a few rows, these are the rows in each image of the pair.
    /// For a chunk of whole images, they are the first and the second half of the images.
    fn rectangles(
        &self,
        shape: [usize; 4],
        chunk: &Chunk,
        rows: Range<usize>,
        channels: Range<usize>,
    ) -> impl Iterator<Item = Rectangle> {
        let [_, height, width, all_channels] = shape;
        let count = self.operands.terms_per_word();
        let first_image = chunk.images.start * count;
        let images = chunk.images.len();
        let pixels = ((images - 1) * height + rows.len()) * width;
        (0..count).map(move |index| {
            let first_pixel = ((first_image + index * images) * height + rows.start) * width;
            Rectangle {
                rows: first_pixel..first_pixel + pixels,
                columns: channels.clone(),
                width: all_channels,
            }
        })
    }
}
