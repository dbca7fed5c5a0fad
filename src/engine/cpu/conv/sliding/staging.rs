//! The source of a sliding convolution, as the words that one chunk reads.

use crate::engine::cpu::conv::chunks::{Chunk, Chunks};
use crate::engine::cpu::conv::geometry::PixelMap;
use crate::engine::cpu::conv::operands::Operands;
use crate::engine::cpu::conv::words::Patch;
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::{MAX_WIDE_LANES, Simd};

/// Words from one pixel, row and image to the next.
#[derive(Clone, Copy)]
pub struct Pitch {
    pub pixel: usize,
    pub row: usize,
    pub image: usize,
}

/// Presents each chunk's part of the source as `[images, rows, columns, words of a pixel]`, padding included.
pub struct SourceStager<'a> {
    operands: Operands<'a>,
    channels: usize,
    map: PixelMap,
    /// The whole source, if it needs neither padding nor conversion. Nothing is copied then.
    in_place: Option<&'a [u32]>,
    /// The layout of what [`Self::stage`] returns.
    pub pitch: Pitch,
    /// The length of the buffer that [`Self::stage`] needs.
    pub buffer_len: usize,
}

impl<'a> SourceStager<'a> {
    /// The source is the left operand, and has `channels` channels.
    pub fn new(operands: &Operands<'a>, channels: usize, map: PixelMap, chunks: &Chunks) -> Self {
        let in_place = operands.left.in_place(channels).filter(|_| !map.reads_padding());
        let [height, width] = match in_place {
            Some(_) => [map.vertical.source_len, map.horizontal.source_len],
            None => [map.vertical.span(0..chunks.rows_per_chunk).len(), map.horizontal.whole_span().len()],
        };
        let pixel = channels.div_ceil(operands.terms_per_word());
        let pitch = Pitch { pixel, row: width * pixel, image: height * width * pixel };
        // A copy can overrun its end by up to a vector.
        let buffer_len =
            if in_place.is_some() { 0 } else { chunks.images_per_chunk * pitch.image + MAX_WIDE_LANES };
        Self { operands: *operands, channels, map, in_place, pitch, buffer_len }
    }

    /// The words that `chunk` reads, starting at the origin of its first pixel.
    pub fn stage<'b, S: Simd>(&'b self, simd: S, chunk: &Chunk, buffer: &'b mut [u32]) -> &'b [u32] {
        if let Some(words) = self.in_place {
            let row = self.map.vertical.origin(chunk.rows.start) as usize;
            let column = self.map.horizontal.origin(0) as usize;
            return &words
                [chunk.images.start * self.pitch.image + row * self.pitch.row + column * self.pitch.pixel..];
        }
        self.copy(simd, chunk, buffer);
        self.operands.finish_left(simd, &mut buffer[..chunk.images.len() * self.pitch.image]);
        buffer
    }

    /// Copies what `chunk` reads into `buffer`, with zeros for padding.
    fn copy<S: Simd>(&self, simd: S, chunk: &Chunk, buffer: &mut [u32]) {
        let Self { channels, map, pitch, .. } = *self;
        let copy_pixels = |first: usize, pixels, target: &mut [u32]| {
            let patch = Patch { start: first * channels, rows: pixels, columns: channels, pitch: channels };
            self.operands.left.copy_along_rows(simd, patch, target, pitch.pixel);
        };
        let PixelMap { vertical, horizontal } = map;
        if map.source_pixels() == 1 && !map.reads_padding() {
            // Images of one pixel follow one another in the buffer as in the tensor, so one copy takes them
            // all.
            return copy_pixels(chunk.images.start, chunk.images.len(), buffer);
        }
        let columns = horizontal.clip(horizontal.whole_span());
        let pixels_start = horizontal.leading_padding() * pitch.pixel;
        let pixels_end = pixels_start + columns.len() * pitch.pixel;
        for (staged_image, image) in chunk.images.clone().enumerate() {
            for (staged_row, row) in vertical.span(chunk.rows.clone()).enumerate() {
                let target = &mut buffer[staged_image * pitch.image + staged_row * pitch.row..];
                if vertical.is_padding(row) {
                    target[..pitch.row].fill(0);
                    continue;
                }
                let first_pixel =
                    (image * vertical.source_len + row as usize) * horizontal.source_len + columns.start;
                target[..pixels_start].fill(0);
                copy_pixels(first_pixel, columns.len(), &mut target[pixels_start..]);
                target[pixels_end..pitch.row].fill(0);
            }
        }
    }

    /// The memory of the source that `chunk` reads.
    pub fn footprint(&self, chunk: &Chunk) -> Footprint {
        let PixelMap { vertical, horizontal } = &self.map;
        let rows = vertical.clip(vertical.span(chunk.rows.clone()));
        let first_row = chunk.images.start * vertical.source_len + rows.start;
        let row_count = chunk.images.len().saturating_sub(1) * vertical.source_len + rows.len();
        let width = horizontal.source_len * self.channels;
        self.operands.left.footprint(Rectangle {
            rows: first_row..first_row + row_count,
            columns: 0..width,
            width,
        })
    }
}
