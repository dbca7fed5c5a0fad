//! The operands of a filter gradient, as the words that one block reads of one chunk.
//!
//! For integers, a [`Chunk`] counts groups of images. With two terms to a word, its image `i` stands for images `2i` and
//! `2i + 1` of the batch.
//!
//! A pair of bfloat16 must be neighbours in their chain. The batch is then seen as one image for each chain, in which a
//! pixel has the channels of two.

use std::ops::Range;

use super::blocking::{Block, FilterBlocking};
use crate::engine::cpu::conv::chunks::{Chunk, Chunks};
use crate::engine::cpu::conv::geometry::{ConvShape, Direction, PixelMap};
use crate::engine::cpu::conv::microkernel::Row;
use crate::engine::cpu::conv::operands::Operands;
use crate::engine::cpu::conv::panels::{PanelMut, Panels};
use crate::engine::cpu::conv::words::RowCopy;
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::{MAX_LANES, Packing, Simd};
use crate::engine::{Window, order};
use crate::support::parallel;

/// Packed deltas serve only one block's rows, so a quick search for runs is worth more than the longest runs.
const RUN_CHECK_INTERVAL: usize = 4;

/// A pass of int8 is one run, which holds 2^16 terms of any size. Its words are the pixels of a few rows.
const WIDEST_INT8_ROW: usize = 1 << 12;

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

/// The pixels in each chain of a pointwise layer, if all chains have the same even number.
fn even_chain_pixels(shape: &ConvShape) -> Option<usize> {
    let [height, width] = shape.output_size;
    let chain = order::filter_gradient_chain(shape.output_size);
    let images = chain.images.min(shape.images);
    let pixels = images * chain.rows * width;
    let are_equal = shape.images.is_multiple_of(images) && height.is_multiple_of(chain.rows);
    (shape.window == Window::POINT && are_equal && pixels.is_multiple_of(2)).then_some(pixels)
}

impl<'a> BatchStager<'a> {
    /// Whether it can stage a layer's operands as such words.
    pub fn takes(packing: Packing, shape: &ConvShape) -> bool {
        match packing {
            Packing::BfloatPairs => shape.input_channels >= MAX_LANES && even_chain_pixels(shape).is_some(),
            Packing::Quads => shape.output_size[1] <= WIDEST_INT8_ROW,
            Packing::Floats | Packing::Pairs => true,
        }
    }

    pub fn new<S: Simd>(operands: Operands<'a>, mut shape: ConvShape) -> Self {
        let mut chunks =
            Chunks::of_chains(shape.images.div_ceil(operands.terms_per_word()), shape.output_size);
        if let Some(pixels) = even_chain_pixels(&shape).filter(|_| operands.packing() == Packing::BfloatPairs)
        {
            let [height, width] = shape.output_size;
            shape = ConvShape {
                images: shape.images * height * width / pixels,
                input_size: [1, pixels / 2],
                output_size: [1, pixels / 2],
                input_channels: 2 * shape.input_channels,
                output_channels: 2 * shape.output_channels,
                ..shape
            };
            chunks = Chunks::of_rows(shape.images, pixels / 2);
        }
        let map = PixelMap::new(&shape, Direction::Forward);
        let PixelMap { vertical, horizontal } = map;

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

    /// The copy of one vector at the start of a chunk's `image`, in a tensor of `shape`. Zeros stand for images beyond
    /// the batch.
    fn image_start(&self, image: usize, [images, height, width, channels]: [usize; 4]) -> RowCopy {
        let image_len = height * width * channels;
        let terms = self.operands.terms_per_word();
        let (start, term_pitch, terms) = match self.operands.packing() {
            Packing::BfloatPairs => (image * image_len, channels / 2, terms),
            _ => (image * terms * image_len, image_len, terms.min(images - image * terms)),
        };
        RowCopy {
            start,
            term_pitch,
            terms,
            rows: 1,
            vectors_per_row: 1,
            source_pitch: channels,
            target_pitch: 0,
        }
    }

    /// Whether images have one pixel each, and fill their words. One copy then takes all those of a chunk.
    fn has_whole_points(&self) -> bool {
        let ConvShape { images, input_size, window, .. } = self.shape;
        let terms = self.operands.terms_per_word();
        input_size == [1, 1]
            && window == Window::POINT
            && self.operands.packing() != Packing::BfloatPairs
            && images.is_multiple_of(terms)
    }

    /// Copies the input that a block reads of a chunk into `buffer`, with zeros for padding.
    pub fn stage_input<S: Simd>(&self, simd: S, chunk: &Chunk, block: &Block, buffer: &mut [u32]) {
        let planes = buffer.chunks_mut(self.pitch.plane);
        for (target, first_channel) in planes.zip(block.inputs.clone().step_by(self.pitch.pixel)) {
            self.stage_plane(simd, chunk, first_channel, target);
            self.operands.finish_left(simd, target);
        }
    }

    fn stage_plane<S: Simd>(&self, simd: S, chunk: &Chunk, first_channel: usize, plane: &mut [u32]) {
        let PixelMap { vertical, horizontal } = self.map;
        let pitch = self.pitch;
        let channels = self.shape.input_channels;
        let copy_pixels = |image, first_pixel: usize, pixels: usize, target: &mut [u32]| {
            let at_image = self.image_start(image, self.shape.input());
            // Each pixel takes one vector to copy. If a pixel is shorter than a vector, there is only one plane
            // and a row is contiguous, so it is copied in whole vectors without regard to its pixels.
            let copy = RowCopy {
                start: at_image.start + first_pixel * channels + first_channel,
                rows: (pixels * pitch.pixel).div_ceil(S::LANES),
                source_pitch: channels.max(S::LANES),
                target_pitch: S::LANES,
                ..at_image
            };
            self.operands.left.copy_rows(simd, copy, target);
        };
        if self.has_whole_points() && channels >= S::LANES {
            let at_image = self.image_start(chunk.images.start, self.shape.input());
            let start = at_image.start + first_channel;
            let source_pitch = at_image.terms * channels;
            let copy =
                RowCopy { start, rows: chunk.images.len(), source_pitch, target_pitch: S::LANES, ..at_image };
            return self.operands.left.copy_rows(simd, copy, plane);
        }
        let rows = vertical.span(chunk.rows.clone());
        let columns = horizontal.clip(horizontal.whole_span()).len();
        let pixels_start = horizontal.leading_padding() * pitch.pixel;
        let pixels_end = pixels_start + columns * pitch.pixel;
        let has_whole_rows = !self.map.reads_padding() && columns == horizontal.source_len;
        for (staged_image, image) in chunk.images.clone().enumerate() {
            let target = &mut plane[staged_image * pitch.image..];
            if has_whole_rows {
                copy_pixels(image, rows.start as usize * columns, rows.len() * columns, target);
                continue;
            }
            for (staged_row, row) in rows.clone().enumerate() {
                let target = &mut target[staged_row * pitch.row..];
                if vertical.is_padding(row) {
                    target[..pitch.row].fill(0);
                    continue;
                }
                target[..pixels_start].fill(0);
                copy_pixels(
                    image,
                    row as usize * horizontal.source_len,
                    columns,
                    &mut target[pixels_start..],
                );
                target[pixels_end..pitch.row].fill(0);
            }
        }
    }

    /// Fills `panels` with a chunk's deltas: a row for each pixel, and a column for each output channel of a
    /// block.
    pub fn pack_deltas<S: Simd>(&self, simd: S, chunk: &Chunk, block: &Block, panels: &mut Panels) {
        let channels = self.shape.output_channels;
        let row_pixels = self.map.horizontal.result_len;
        let depth = self.chunks.pixels_in(chunk);
        let (rows, source_pitch) = match self.has_whole_points() {
            true => (depth, self.operands.terms_per_word() * channels),
            false => (chunk.rows.len() * row_pixels, channels),
        };
        panels.reshape::<S>(depth, block.outputs.len());
        for PanelMut { first_column, width, words } in panels.iter_mut::<S>() {
            let in_image = chunk.rows.start * row_pixels * channels + block.outputs.start + first_column;
            for (image, target) in chunk.images.clone().zip(words.chunks_exact_mut(rows * width)) {
                let at_image = self.image_start(image, self.shape.output());
                let copy = RowCopy {
                    start: at_image.start + in_image,
                    rows,
                    vectors_per_row: width / S::LANES,
                    source_pitch,
                    target_pitch: width,
                    ..at_image
                };
                self.operands.right.copy_rows(simd, copy, target);
            }
        }
        panels.finish(simd, self.operands.packing(), self.operands.bound, RUN_CHECK_INTERVAL);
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
    /// There is one rectangle for each of a word's terms. For a chunk of a few rows, these are the rows in each image of
    /// the group. For a chunk of whole images, they are equal shares of the images.
    fn rectangles(
        &self,
        shape: [usize; 4],
        chunk: &Chunk,
        rows: Range<usize>,
        channels: Range<usize>,
    ) -> impl Iterator<Item = Rectangle> {
        let [_, height, width, all_channels] = shape;
        let count = self.operands.terms_per_word();
        let images = chunk.images.len();
        let pixels = ((images - 1) * height + rows.len()) * width;
        let (first_image, image_step, channel_step) = match self.operands.packing() {
            Packing::BfloatPairs => (chunk.images.start, 0, all_channels / 2),
            _ => (chunk.images.start * count, images, 0),
        };
        (0..count).map(move |term| {
            let first_pixel = ((first_image + term * image_step) * height + rows.start) * width;
            let columns = channels.start + term * channel_step..channels.end + term * channel_step;
            Rectangle { rows: first_pixel..first_pixel + pixels, columns, width: all_channels }
        })
    }
}
