//! Decoding and resizing. `tests/oracles/selftest_images.py` drew the images.

use anyhow::Result;

use super::case::Case;
use super::digest::Digest;
use crate::data::{View, decode};
use crate::support::seed;

/// The lossy encodings, whose decoders compute. A lossless one has only one right answer.
const IMAGES: [(&str, &[u8]); 6] = [
    ("JPEG 4:2:0", include_bytes!("images/420.jpg")),
    ("JPEG 4:2:2", include_bytes!("images/422.jpg")),
    ("progressive JPEG 4:4:4", include_bytes!("images/progressive.jpg")),
    ("grey JPEG", include_bytes!("images/grey.jpg")),
    ("CMYK JPEG", include_bytes!("images/cmyk.jpg")),
    ("WebP", include_bytes!("images/lossy.webp")),
];

/// These shrink the images and enlarge them.
const VIEWS: [View; 3] = [View::Cifar, View::Square(64), View::ImageNet];

fn load(bytes: &[u8], digest: &mut Digest) -> Result<()> {
    let image = decode(bytes)?;
    digest.bytes(image.as_raw());
    for view in VIEWS {
        let mut pixels = vec![0; view.side() * view.side() * 3];
        for chance in [None, Some(seed::key(0, "augment", 0))] {
            view.render(&image, chance, &mut pixels)?;
            digest.bytes(&pixels);
        }
    }
    Ok(())
}

pub fn cases() -> Vec<Case> {
    IMAGES
        .map(|(name, bytes)| Case::new(format!("loading a {name}"), move |_, digest| load(bytes, digest)))
        .into()
}
