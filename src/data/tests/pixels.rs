//! Decoding and views against Pillow and numpy.

use std::collections::BTreeSet;
use std::fs;

use image::imageops::{crop_imm, flip_horizontal};

use super::*;
use crate::data::decode::decode;

fn load(name: &str) -> RgbImage {
    decode(&fs::read(fixture(name)).unwrap()).unwrap()
}

fn seen(view: View, image: &RgbImage, chance: Option<u64>) -> RgbImage {
    let mut out = RgbImage::new(view.side() as u32, view.side() as u32);
    view.render(image, chance, &mut out).unwrap();
    out
}

fn largest_gap(ours: &RgbImage, theirs: &RgbImage) -> u8 {
    assert_eq!(ours.dimensions(), theirs.dimensions());
    ours.iter().zip(theirs.iter()).map(|(a, b)| a.abs_diff(*b)).max().unwrap()
}

#[test]
fn colours_agree_with_pillow() {
    // JPEG leaves the rounding of its transforms to the decoder.
    for (name, allowed) in [
        ("cmyk", 2),
        ("ycck", 3),
        ("subsampled-ycck", 4),
        ("grey", 1),
        ("progressive", 4),
        ("rgba", 0),
        ("palette", 0),
        ("webp", 0),
        ("ppm", 0),
        ("pgm", 0),
        ("gif", 0),
        ("tiff", 0),
        ("lzw-tiff", 0),
        ("grey-tiff", 0),
        ("cmyk-tiff", 1),
        ("bilevel-tiff", 0),
    ] {
        let gap = largest_gap(&load(&format!("colours/{name}.JPEG")), &load(&format!("colours/{name}.png")));
        println!("{name}: {gap}");
        assert!(gap <= allowed, "{name} is off by {gap}");
    }
}

#[test]
fn a_cut_off_or_enormous_image_is_refused() {
    for name in ["cmyk", "grey", "progressive", "webp"] {
        let bytes = fs::read(fixture(&format!("colours/{name}.JPEG"))).unwrap();
        for len in 0..bytes.len() - 2 {
            assert!(decode(&bytes[..len]).is_err(), "{name} at {len} bytes");
        }
    }
    let mut bytes = fs::read(fixture("colours/grey.JPEG")).unwrap();
    let frame = bytes.windows(2).position(|pair| pair == [0xff, 0xc0]).unwrap();
    bytes[frame + 5..frame + 9].fill(0x40);
    assert!(decode(&bytes).unwrap_err().to_string().contains("16448×16448 pixels are beyond the limit"));
}

#[test]
fn cifar_augmentation_gives_every_crop_of_numpys_padding_and_nothing_else() {
    let (image, padded) = (picture(0, 32, 32), load("views/padded.png"));
    let crops = (0..81).map(|place| crop_imm(&padded, place % 9, place / 9, 32, 32).to_image());
    let expected: BTreeSet<_> =
        crops.flat_map(|crop| [flip_horizontal(&crop).into_raw(), crop.into_raw()]).collect();
    let chances = (0..3000).map(|draw| Some(crate::support::seed::key(0, "test", draw)));
    let ours: BTreeSet<_> = chances.map(|chance| seen(View::Cifar, &image, chance).into_raw()).collect();
    assert!(ours == expected && ours.len() == 162);
    assert_eq!(seen(View::Cifar, &image, None), image);
    assert_eq!(seen(View::Plain, &image, Some(u64::MAX)), image);
}

#[test]
fn scaling_agrees_with_pillow() {
    let wide = picture(0, 500, 375);
    let crop = seen(View::ImageNet, &wide, None);
    let sampled = RgbImage::from_fn(28, 28, |x, y| crop[(8 * x, 8 * y)]);
    assert!(largest_gap(&sampled, &load("views/imagenet-every-8th.png")) <= 1);
    assert!(largest_gap(&seen(View::Square(24), &wide, None), &load("views/square.png")) <= 1);
}

#[test]
fn any_shape_fills_any_view() {
    for (width, height) in [(1, 1), (1, 300), (300, 2), (20, 17), (224, 224), (256, 256), (333, 257)] {
        let flat = RgbImage::from_pixel(width, height, [9, 99, 199].into());
        for view in [View::Cifar, View::ImageNet, View::Square(64)] {
            for chance in (0..12).map(|draw| (draw > 0).then(|| crate::support::seed::key(1, "test", draw))) {
                let out = seen(view, &flat, chance);
                assert!(out.pixels().all(|pixel| pixel.0 == [9, 99, 199]), "{width}×{height} in {view:?}");
            }
        }
    }
}
