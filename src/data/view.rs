//! How a model sees an image: scaling, cropping and augmentation.

use anyhow::Result;
use fast_image_resize::images::{TypedImage, TypedImageRef};
use fast_image_resize::pixels::U8x3;
use fast_image_resize::{FilterType, ResizeAlg, ResizeOptions, Resizer};
use image::RgbImage;

const CIFAR_SIDE: usize = 32;
const CIFAR_PAD: usize = 4;
const IMAGENET_SHORT_SIDE: usize = 256;
const IMAGENET_CROP: usize = 224;

/// The square that a model takes from each image.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum View {
    /// The central square at 32×32. In training it is padded with its own mean, cropped and flipped.
    Cifar,
    /// The central square at 32×32, never augmented.
    Plain,
    /// A 224×224 crop with the short side at 256: random and flipped in training, else central.
    ImageNet,
    /// The central square at this size, never augmented. It needs no labels.
    Square(usize),
}

impl View {
    /// The height and width of what the model gets.
    pub fn side(self) -> usize {
        match self {
            Self::Cifar | Self::Plain => CIFAR_SIDE,
            Self::ImageNet => IMAGENET_CROP,
            Self::Square(side) => side,
        }
    }

    pub(super) fn needs_labels(self) -> bool {
        !matches!(self, Self::Square(_))
    }

    /// The length to which an image's short side is scaled.
    pub(super) fn short_side(self) -> usize {
        if self == Self::ImageNet { IMAGENET_SHORT_SIDE } else { self.side() }
    }

    /// Fills `out` (side, side, RGB). Training passes `chance`, the random bits for this use of the image.
    pub fn render(self, image: &RgbImage, chance: Option<u64>, out: &mut [u8]) -> Result<()> {
        let size = [image.width() as usize, image.height() as usize];
        let short = size[0].min(size[1]);
        let chance = chance.filter(|_| matches!(self, Self::Cifar | Self::ImageNet));
        let offset =
            |bits: u64, axis: usize, room: usize| (bits >> (1 + 31 * axis)) as u32 as usize % (room + 1);

        if self == Self::ImageNet {
            // The crop is mapped back onto the source, so that only the pixels kept are computed.
            let span = |axis: usize| {
                let scaled = size[axis] * IMAGENET_SHORT_SIDE / short;
                let room = scaled - IMAGENET_CROP;
                let central = (room as f64 / 2.0).round_ties_even() as usize;
                let start = chance.map_or(central, |bits| offset(bits, axis, room));
                [start, start + IMAGENET_CROP].map(|edge| (edge * size[axis]) as f64 / scaled as f64)
            };
            scale(image, span(0), span(1), IMAGENET_CROP, out)?;
        } else {
            let span = |axis: usize| [size[axis] - short, size[axis] + short].map(|twice| (twice / 2) as f64);
            scale(image, span(0), span(1), self.side(), out)?;
            if let Some(bits) = chance {
                pad_and_crop(out, offset(bits, 0, 2 * CIFAR_PAD), offset(bits, 1, 2 * CIFAR_PAD));
            }
        }
        if chance.is_some_and(|bits| bits & 1 == 1) {
            out.as_chunks_mut::<3>().0.chunks_exact_mut(self.side()).for_each(<[_]>::reverse);
        }
        Ok(())
    }
}

/// Scales a box of `image` to a square with Pillow's antialiased bilinear filter.
fn scale(
    image: &RgbImage,
    [left, right]: [f64; 2],
    [top, bottom]: [f64; 2],
    side: usize,
    out: &mut [u8],
) -> Result<()> {
    if image.dimensions() == (side as u32, side as u32) && right - left == side as f64 {
        out.copy_from_slice(image);
        return Ok(());
    }
    // Rounding must not carry `start + length` past the image's edge.
    let length = |start: f64, end: f64| {
        if start + (end - start) > end { (end - start).next_down() } else { end - start }
    };
    let source = TypedImageRef::<U8x3>::from_buffer(image.width(), image.height(), image)?;
    let mut target = TypedImage::<U8x3>::from_buffer(side as u32, side as u32, out)?;
    let options = ResizeOptions::new().resize_alg(ResizeAlg::Convolution(FilterType::Bilinear)).crop(
        left,
        top,
        length(left, right),
        length(top, bottom),
    );
    Ok(Resizer::new().resize_typed(&source, &mut target, &options)?)
}

/// Pads as numpy's `mean` mode does, and crops at (`left`, `top`) of the padded image. numpy pads one
/// axis after the other: each column with its mean, then each row, the new ones included, with its own.
fn pad_and_crop(pixels: &mut [u8], left: usize, top: usize) {
    type Row = [[u8; 3]; CIFAR_SIDE];
    let rows = pixels.as_chunks_mut::<3>().0.as_chunks_mut::<CIFAR_SIDE>().0;
    let source: [Row; CIFAR_SIDE] = std::array::from_fn(|y| rows[y]);
    let column_means: Row = std::array::from_fn(|x| mean(source.iter().map(|row| &row[x])));
    for (y, out) in rows.iter_mut().enumerate() {
        let row = source.get((y + top).wrapping_sub(CIFAR_PAD)).unwrap_or(&column_means);
        let mut padded = [mean(row.iter()); CIFAR_SIDE + 2 * CIFAR_PAD];
        padded[CIFAR_PAD..][..CIFAR_SIDE].copy_from_slice(row);
        out.copy_from_slice(&padded[left..][..CIFAR_SIDE]);
    }
}

/// The mean of one row or column, with ties to even as in numpy.
fn mean<'a>(line: impl Iterator<Item = &'a [u8; 3]>) -> [u8; 3] {
    let sums = line.fold([0; 3], |sums, pixel| std::array::from_fn(|c| sums[c] + usize::from(pixel[c])));
    sums.map(|sum| ((sum + CIFAR_SIDE / 2 - 1 + sum / CIFAR_SIDE % 2) / CIFAR_SIDE) as u8)
}
