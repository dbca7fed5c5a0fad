//! Cutting a batch of images into chunks whose data fit a cache.

use std::ops::Range;

use super::geometry::PixelMap;
use crate::engine::order;
use crate::support::parallel;

/// Pixels of a result that are computed together: a few whole images, or a few whole rows of one image.
#[derive(Clone)]
pub struct Chunk {
    pub images: Range<usize>,
    pub rows: Range<usize>,
}

/// All the chunks of a result, numbered in the order of its memory. They are *full*, except that the last
/// chunk of an image can have fewer rows, and the last chunk of the batch fewer images.
#[derive(Clone, Copy)]
pub struct Chunks {
    pub images_per_chunk: usize,
    pub rows_per_chunk: usize,
    images: usize,
    height: usize,
    width: usize,
}

impl Chunks {
    /// Cuts `images` images of the result into chunks of about `target_pixels` pixels. Every chunk starts in
    /// the same phase, so that one table of offsets serves them all.
    pub fn new(images: usize, map: &PixelMap, target_pixels: usize) -> Self {
        let height = map.vertical.result_len;
        let chunks_per_image = (map.result_pixels() / target_pixels).clamp(1, height);
        Self {
            images_per_chunk: (target_pixels / map.result_pixels()).clamp(1, images),
            rows_per_chunk: height
                .div_ceil(chunks_per_image)
                .next_multiple_of(map.vertical.phases())
                .min(height),
            images,
            height,
            width: map.horizontal.result_len,
        }
    }

    /// Cuts a filter gradient's delta into one chunk for each chain.
    pub fn of_chains(images: usize, size @ [height, width]: [usize; 2]) -> Self {
        let chain = order::filter_gradient_chain(size);
        Self { images_per_chunk: chain.images.min(images), rows_per_chunk: chain.rows, images, height, width }
    }

    /// Makes each image, which is one row of pixels, a chunk.
    pub fn of_rows(images: usize, width: usize) -> Self {
        Self { images_per_chunk: 1, rows_per_chunk: 1, images, height: 1, width }
    }

    fn chunks_per_image(&self) -> usize {
        self.height.div_ceil(self.rows_per_chunk)
    }

    pub fn count(&self) -> usize {
        self.images.div_ceil(self.images_per_chunk) * self.chunks_per_image()
    }

    /// The chunk with this index. The one after the last has no images.
    pub fn get(&self, index: usize) -> Chunk {
        Chunk {
            images: parallel::block(index / self.chunks_per_image(), self.images_per_chunk, self.images),
            rows: parallel::block(index % self.chunks_per_image(), self.rows_per_chunk, self.height),
        }
    }

    pub fn pixels_per_chunk(&self) -> usize {
        self.images_per_chunk * self.rows_per_chunk * self.width
    }

    pub fn pixels_in(&self, chunk: &Chunk) -> usize {
        chunk.images.len() * chunk.rows.len() * self.width
    }

    /// The number of pixels in all the chunks before the one with this index.
    pub fn pixels_before(&self, index: usize) -> usize {
        let chunk = self.get(index);
        (chunk.images.start * self.height + chunk.rows.start) * self.width
    }
}
