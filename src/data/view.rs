//! How a model sees an image: scaling, cropping and augmentation.

use anyhow::Result;
use fast_image_resize::images::{TypedImage, TypedImageRef};
use fast_image_resize::pixels::U8x3;
use fast_image_resize::{FilterType, ResizeAlg, ResizeOptions, Resizer};
use image::RgbImage;
use serde::{Deserialize, Serialize};

use crate::support::error::usage;

const CIFAR_SIDE: usize = 32;
const IMAGENET: CustomView = CustomView { side: 224, crop: 0.875, interpolation: Interpolation::Bilinear };
/// The side is this many times the padding, as in CIFAR's usual 4 pixels around 32.
const SIDE_PER_PADDING: usize = 8;
/// A generated image is drawn with the resized short side, and takes 192 MiB at this length.
const MAX_SHORT_SIDE: usize = 8192;
/// The bicubic filter reaches this many pixels to each side, counted in the coarser of the two images.
const BICUBIC_SUPPORT: f64 = 2.0;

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
    /// The preprocessing of a user's own network.
    Custom(CustomView),
}

/// torchvision's `Resize(floor(side / crop))`, followed by `CenterCrop(side)`.
///
/// Training takes a random crop instead, and flips it. If `crop` is 1, training pads the central square by
/// an eighth of its side before it crops, as [`View::Cifar`] does.
#[derive(Clone, Copy, PartialEq, Debug)]
pub struct CustomView {
    pub side: usize,
    /// The share of the image's short side that is kept, in (0, 1].
    pub crop: f64,
    pub interpolation: Interpolation,
}

/// Pillow's antialiased filters of the same names.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Interpolation {
    Bilinear,
    Bicubic,
}

impl View {
    /// The height and width of what the model gets.
    pub fn side(self) -> usize {
        match self {
            Self::Cifar | Self::Plain => CIFAR_SIDE,
            Self::ImageNet => IMAGENET.side,
            Self::Square(side) => side,
            Self::Custom(custom) => custom.side,
        }
    }

    pub(super) fn needs_labels(self) -> bool {
        !matches!(self, Self::Square(_))
    }

    /// The length to which an image's short side is scaled.
    pub(super) fn short_side(self) -> usize {
        self.as_custom().map_or(self.side(), CustomView::short_side)
    }

    pub(super) fn validate(self) -> Result<()> {
        self.as_custom().map_or(Ok(()), CustomView::validate)
    }

    /// The settings of a view that resizes and then crops. The other views crop first.
    fn as_custom(self) -> Option<CustomView> {
        match self {
            Self::ImageNet => Some(IMAGENET),
            Self::Custom(custom) => Some(custom),
            Self::Cifar | Self::Plain | Self::Square(_) => None,
        }
    }

    /// Fills `out` (side, side, RGB). Training passes `chance`, the random bits for this use of the image.
    pub fn render(self, image: &RgbImage, chance: Option<u64>, out: &mut [u8]) -> Result<()> {
        let side = self.side();
        let is_augmented = !matches!(self, Self::Plain | Self::Square(_));
        let augmentation = chance.filter(|_| is_augmented).map(Augmentation::from_bits);
        // A view that keeps the whole central square has no room for a random crop until it is padded.
        let pads = self.as_custom().is_none_or(|custom| custom.crop == 1.0);

        match self.as_custom() {
            Some(custom) => custom.resize_and_crop(image, augmentation.filter(|_| !pads), out)?,
            None => resize_central_square(image, side, out)?,
        }
        let Some(augmentation) = augmentation else { return Ok(()) };
        let pixels = out.as_chunks_mut::<3>().0;
        if pads {
            pad_and_crop(pixels, side, augmentation);
        }
        if augmentation.flips {
            pixels.chunks_exact_mut(side).for_each(<[_]>::reverse);
        }
        Ok(())
    }
}

impl CustomView {
    fn short_side(self) -> usize {
        (self.side as f64 / self.crop).floor() as usize
    }

    fn validate(self) -> Result<()> {
        let Self { side, crop, .. } = self;
        let is_share = crop > 0.0 && crop <= 1.0;
        if !is_share {
            return Err(usage(format!("the input's crop is {crop}; give a share above 0 and at most 1")));
        }
        if side == 0 || self.short_side() > MAX_SHORT_SIDE {
            return Err(usage(format!(
                "the input's side is {side} and its crop {crop}; choose them so that side / crop is from 1 to \
                 {MAX_SHORT_SIDE} pixels"
            )));
        }
        Ok(())
    }

    /// The crop is mapped back onto the source, so that only the pixels kept are computed.
    fn resize_and_crop(self, image: &RgbImage, random: Option<Augmentation>, out: &mut [u8]) -> Result<()> {
        let short = image.width().min(image.height()) as usize;
        let span = |length: u32, draw: Option<u32>| {
            let length = length as usize;
            let resized = length * self.short_side() / short;
            let room = resized - self.side;
            let central = (room as f64 / 2.0).round_ties_even() as usize;
            let start = draw.map_or(central, |draw| offset(draw, room));
            let in_source = |edge: usize| (edge * length) as f64 / resized as f64;
            Span { start: in_source(start), end: in_source(start + self.side) }
        };
        let columns = span(image.width(), random.map(|random| random.horizontal));
        let rows = span(image.height(), random.map(|random| random.vertical));
        match self.interpolation {
            Interpolation::Bilinear => resize(image, columns, rows, FilterType::Bilinear, self.side, out),
            Interpolation::Bicubic => resize_bicubic(image, columns, rows, self.side, out),
        }
    }
}

/// The random choices for one use of an image in training.
#[derive(Clone, Copy)]
struct Augmentation {
    flips: bool,
    /// The random number that places the crop from left to right.
    horizontal: u32,
    /// The random number that places the crop from top to bottom.
    vertical: u32,
}

impl Augmentation {
    fn from_bits(bits: u64) -> Self {
        Self { flips: bits & 1 == 1, horizontal: (bits >> 1) as u32, vertical: (bits >> 32) as u32 }
    }
}

/// An offset from 0 to `room`, chosen by the random number `draw`.
fn offset(draw: u32, room: usize) -> usize {
    draw as usize % (room + 1)
}

/// A part of an image's width or height, in pixels. Its ends may lie inside a pixel.
#[derive(Clone, Copy)]
struct Span {
    start: f64,
    end: f64,
}

impl Span {
    fn whole(length: usize) -> Self {
        Self { start: 0.0, end: length as f64 }
    }

    /// Rounding must not carry `start + length` past the end, which may be the image's edge.
    fn length(self) -> f64 {
        let length = self.end - self.start;
        if self.start + length > self.end { length.next_down() } else { length }
    }
}

fn resize_central_square(image: &RgbImage, side: usize, out: &mut [u8]) -> Result<()> {
    let short = image.width().min(image.height());
    let span = |length: u32| {
        let start = (length - short) / 2;
        Span { start: start.into(), end: (start + short).into() }
    };
    resize(image, span(image.width()), span(image.height()), FilterType::Bilinear, side, out)
}

/// Resizes the width first and the height second, as Pillow does. The order matters for this filter, because
/// it overshoots at edges and each pass clips its result to 0..=255.
fn resize_bicubic(image: &RgbImage, columns: Span, rows: Span, side: usize, out: &mut [u8]) -> Result<()> {
    // Pillow's bicubic filter is the Catmull-Rom spline.
    let filter = FilterType::CatmullRom;
    let reach = BICUBIC_SUPPORT * (rows.length() / side as f64).max(1.0);
    let needed_rows = Span {
        start: (rows.start - reach).floor().max(0.0),
        end: (rows.end + reach).ceil().min(image.height().into()),
    };
    let mut narrowed = RgbImage::new(side as u32, needed_rows.length() as u32);
    resize(image, columns, needed_rows, filter, side, &mut narrowed)?;
    let rows = Span { start: rows.start - needed_rows.start, end: rows.end - needed_rows.start };
    resize(&narrowed, Span::whole(side), rows, filter, side, out)
}

/// Resizes a box of `image` to fill `out`, whose rows have `width` pixels.
fn resize(
    image: &RgbImage,
    columns: Span,
    rows: Span,
    filter: FilterType,
    width: usize,
    out: &mut [u8],
) -> Result<()> {
    let height = out.len() / (3 * width);
    let has_same_size = image.dimensions() == (width as u32, height as u32);
    if has_same_size && columns.length() == width as f64 && rows.length() == height as f64 {
        out.copy_from_slice(image);
        return Ok(());
    }
    let source = TypedImageRef::<U8x3>::from_buffer(image.width(), image.height(), image)?;
    let mut target = TypedImage::<U8x3>::from_buffer(width as u32, height as u32, out)?;
    let options = ResizeOptions::new().resize_alg(ResizeAlg::Convolution(filter));
    let options = options.crop(columns.start, rows.start, columns.length(), rows.length());
    Ok(Resizer::new().resize_typed(&source, &mut target, &options)?)
}

/// Pads a square as numpy's `mean` mode does, and replaces it by a random crop of the result. numpy pads one
/// axis after the other: each column with its mean, then each row, the new ones included, with its own.
fn pad_and_crop(pixels: &mut [[u8; 3]], side: usize, augmentation: Augmentation) {
    let padding = side / SIDE_PER_PADDING;
    let left = offset(augmentation.horizontal, 2 * padding);
    let top = offset(augmentation.vertical, 2 * padding);
    let source = pixels.to_vec();
    let column_means: Vec<_> = (0..side).map(|x| mean(source[x..].iter().step_by(side))).collect();
    let mut padded_row = vec![[0; 3]; side + 2 * padding];
    for (y, out) in pixels.chunks_exact_mut(side).enumerate() {
        let source_y = (y + top).checked_sub(padding);
        let row = source_y.and_then(|y| source.chunks_exact(side).nth(y)).unwrap_or(&column_means);
        padded_row.fill(mean(row.iter()));
        padded_row[padding..][..side].copy_from_slice(row);
        out.copy_from_slice(&padded_row[left..][..side]);
    }
}

/// The mean of one row or column, with ties to even as in numpy.
fn mean<'a>(line: impl ExactSizeIterator<Item = &'a [u8; 3]>) -> [u8; 3] {
    let count = line.len() as u32;
    let sums = line.fold([0; 3], |sums, pixel| std::array::from_fn(|c| sums[c] + u32::from(pixel[c])));
    sums.map(|sum| {
        let floor = sum / count;
        let rounds_up = 2 * (sum % count) + floor % 2 > count;
        (floor + u32::from(rounds_up)) as u8
    })
}
