//! A canvas as PNG.

use anyhow::{Context, Result};
use image::codecs::png::{CompressionType, FilterType as RowFilter, PngEncoder};
use image::imageops::{self, FilterType};
use image::{DynamicImage, RgbaImage};
use resvg::tiny_skia;

use super::Canvas;

/// Pixels for each SVG unit: over 300 dots per inch for a figure as wide as a paper's text.
const ZOOM: f64 = 2.5;

/// The bytes of a PNG file.
pub fn to_png(canvas: &Canvas) -> Result<Vec<u8>> {
    let tree = canvas.shapes()?;
    let pixels = |units: f64| (units * ZOOM).round() as u32;
    let width = pixels(canvas.width);
    let height = pixels(canvas.height);
    let mut pixmap = tiny_skia::Pixmap::new(width, height).context("the figure is too large")?;
    pixmap.fill(tiny_skia::Color::WHITE);
    resvg::render(&tree, tiny_skia::Transform::from_scale(ZOOM as f32, ZOOM as f32), &mut pixmap.as_mut());
    let opaque = RgbaImage::from_raw(width, height, pixmap.take()).context("the figure is too large")?;
    let mut page = DynamicImage::from(opaque).into_rgb8();
    // Pasted here because resvg would need three more image decoders to draw them.
    for picture in &canvas.pictures {
        let width = pixels(picture.size.0).max(1);
        let height = pixels(picture.size.1).max(1);
        let filter = if width >= picture.pixels.width() { FilterType::Nearest } else { FilterType::Triangle };
        let scaled = imageops::resize(&picture.pixels, width, height, filter);
        imageops::replace(&mut page, &scaled, pixels(picture.at.0).into(), pixels(picture.at.1).into());
    }
    let mut bytes = Vec::new();
    page.write_with_encoder(PngEncoder::new_with_quality(
        &mut bytes,
        CompressionType::Default,
        RowFilter::Up,
    ))?;
    Ok(bytes)
}
