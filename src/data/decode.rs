//! Encoded bytes to RGB pixels, as Pillow's `open(...).convert("RGB")` gives them.

use std::panic::catch_unwind;

use anyhow::{Result, anyhow, bail, ensure};
use image::{ImageError, ImageFormat, RgbImage};

pub const MAX_PIXELS: u64 = 1 << 27;
pub const MAX_FILE_BYTES: u64 = 1 << 29;

/// The format of a file that starts like this, if it is one that we decode.
fn format_of(start: &[u8]) -> Option<ImageFormat> {
    // The signatures of BMP and of Netpbm are two letters, with which a text may also begin.
    match image::guess_format(start).ok().filter(ImageFormat::reading_enabled)? {
        ImageFormat::Pnm if !start.get(2)?.is_ascii_whitespace() => None,
        ImageFormat::Bmp if !start.iter().take(18).any(|&byte| byte == 0) => None,
        format => Some(format),
    }
}

pub fn looks_like_image(start: &[u8]) -> bool {
    format_of(start).is_some()
}

/// Refuses an encoded image that is too large to read.
pub fn check_file_size(bytes: u64) -> Result<()> {
    ensure!(bytes <= MAX_FILE_BYTES, "it is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20);
    Ok(())
}

/// Decodes by content. Transparency is dropped, and EXIF rotation is not applied.
pub fn decode(bytes: &[u8]) -> Result<RgbImage> {
    ensure!(!bytes.is_empty(), "it is empty");
    let Some(format) = format_of(bytes) else {
        bail!("it is not a JPEG, PNG, WebP, BMP, TIFF, GIF, PPM or PGM image");
    };
    if let Ok(Ok(size)) = catch_unwind(|| imagesize::blob_size(bytes)) {
        check_pixels(size.width as u64, size.height as u64)?;
    }
    ensure!(format != ImageFormat::Jpeg || jpeg_is_whole(bytes), "the JPEG is cut off");
    // One damaged file in a million must not end a run of days, even if it trips the decoder.
    let image = match catch_unwind(|| image::load_from_memory_with_format(bytes, format)) {
        Ok(Ok(image)) => image,
        Ok(Err(ImageError::Limits(_))) => bail!("its pixels are beyond the limit of 512 MiB"),
        Ok(Err(error)) => return Err(anyhow!("{}", error.to_string().trim())),
        Err(_) => bail!("it is damaged"),
    };
    check_pixels(image.width().into(), image.height().into())?;
    Ok(image.into_rgb8())
}

fn check_pixels(width: u64, height: u64) -> Result<()> {
    let pixels = width.saturating_mul(height);
    ensure!(pixels > 0, "it has no pixels");
    ensure!(pixels <= MAX_PIXELS, "its {width}×{height} pixels are beyond the limit of {MAX_PIXELS}");
    Ok(())
}

/// Whether an end marker follows the first scan. The decoder would paint a missing part grey in silence.
fn jpeg_is_whole(mut bytes: &[u8]) -> bool {
    // Segments are stepped over, because an EXIF thumbnail has markers of its own.
    loop {
        bytes = match bytes {
            [0xff, 0xda, scans @ ..] => return scans.windows(2).rev().any(|pair| pair == [0xff, 0xd9]),
            [0xff, 0xc0..=0xcf | 0xdb..=0xfe, high, low, ..] => {
                bytes.get(2 + usize::from(u16::from_be_bytes([*high, *low]))..).unwrap_or_default()
            }
            [_, rest @ ..] => rest,
            [] => return false,
        };
    }
}
