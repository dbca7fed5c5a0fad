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
    let image = picture(0, 32, 32);
    let padded = load("views/padded.png");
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
        let bicubic = [(1, 1.0), (17, 1.0), (17, 0.3), (20, 0.99)];
        let bicubic = bicubic.map(|(side, crop)| custom(side, crop, Interpolation::Bicubic));
        for view in [View::Cifar, View::ImageNet, View::Square(64)].into_iter().chain(bicubic) {
            for chance in (0..12).map(|draw| (draw > 0).then(|| crate::support::seed::key(1, "test", draw))) {
                let out = seen(view, &flat, chance);
                assert!(out.pixels().all(|pixel| pixel.0 == [9, 99, 199]), "{width}×{height} in {view:?}");
            }
        }
    }
}

fn custom(side: usize, crop: f64, interpolation: Interpolation) -> View {
    View::Custom(CustomView { side, crop, interpolation })
}

#[test]
fn custom_views_agree_with_pillow() {
    let image = picture(0, 100, 75);
    let bicubic = seen(custom(20, 0.9, Interpolation::Bicubic), &image, None);
    assert!(largest_gap(&bicubic, &load("views/bicubic-crop.png")) <= 1);
    let whole = seen(custom(20, 1.0, Interpolation::Bilinear), &image, None);
    assert!(largest_gap(&whole, &load("views/bilinear-whole.png")) <= 1);
}

#[test]
fn custom_views_augment_as_the_built_in_ones_do() {
    let wide = picture(0, 300, 260);
    let small = picture(0, 32, 32);
    for chance in (0..8).map(|draw| Some(crate::support::seed::key(2, "test", draw))) {
        assert!(
            seen(custom(224, 0.875, Interpolation::Bilinear), &wide, chance)
                == seen(View::ImageNet, &wide, chance)
        );
        assert!(
            seen(custom(32, 1.0, Interpolation::Bicubic), &small, chance)
                == seen(View::Cifar, &small, chance)
        );
    }
}

#[test]
fn the_whole_square_is_padded_by_an_eighth_of_its_side() {
    let image = picture(0, 17, 17);
    let view = custom(17, 1.0, Interpolation::Bilinear);
    let chances = (0..1000).map(|draw| Some(crate::support::seed::key(3, "test", draw)));
    let crops: BTreeSet<_> = chances.map(|chance| seen(view, &image, chance).into_raw()).collect();
    // A padding of 2 gives five offsets along each axis, and each crop may be flipped.
    assert_eq!(crops.len(), 5 * 5 * 2);
    assert!(crops.contains(image.as_raw()));
}

#[test]
fn an_impossible_custom_view_is_refused() {
    for (side, crop) in [(32, 0.0), (32, 1.5), (32, f64::NAN), (32, 1e-300), (0, 1.0)] {
        assert_refused(
            &request(SYNTHETIC, custom(side, crop, Interpolation::Bilinear)),
            &["the input's", "crop"],
        );
    }
}
