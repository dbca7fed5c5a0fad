//! The built-in image set: a lit shape and some clutter on a shaded ground, drawn on demand at any size.
//!
//! A class is one of five shapes in a range of hues. The ranges overlap widely, so colour gives a
//! network a quick start and only the shape gets it further. Mirroring keeps the class. Nothing here
//! needs more than a square root, so every platform draws the same pixels.

use anyhow::Result;
use image::RgbImage;
use rand::Rng;
use sha2::{Digest, Sha256};

use crate::data::store::{Found, Images, StoredSplit};
use crate::support::seed;

/// The size of an image when no view asks for another.
pub const NATIVE_SIDE: usize = 64;
const CLASSES: usize = 10;
const SHAPES: usize = 5;
const CLUTTER: usize = 3;

pub fn open() -> Found {
    let split = |purpose, len| StoredSplit {
        images: Box::new(Scenes { purpose, len }),
        labels: Some((0..len).map(|index| (index % CLASSES) as u32).collect()),
        faults: Vec::new(),
    };
    let train = split("synthetic training", 5000);
    let val = split("synthetic validation", 1000);
    let class_names = (0..CLASSES).map(|class| format!("scene{class}")).collect();
    Found::new("synthetic (generated images)", train, Some(Ok(val))).with_classes(class_names)
}

struct Scenes {
    purpose: &'static str,
    len: usize,
}

impl Images for Scenes {
    fn len(&self) -> usize {
        self.len
    }

    fn name(&self, index: usize) -> String {
        format!("{} image {}", self.purpose, index + 1)
    }

    fn load(&self, index: usize) -> Result<RgbImage> {
        self.load_for(index, NATIVE_SIDE)
    }

    fn load_for(&self, index: usize, side: usize) -> Result<RgbImage> {
        Ok(draw(index % CLASSES, side, &mut seed::rng(0, self.purpose, index as u64)))
    }

    fn identify(&self, hash: &mut Sha256) {
        // A change to the drawing then changes the fingerprint too.
        (0..CLASSES).filter_map(|index| self.load(index).ok()).for_each(|image| hash.update(&*image));
    }
}

type Colour = [f32; 3];

/// The image spans -1..1 on both axes.
fn draw(class: usize, side: usize, rng: &mut impl Rng) -> RgbImage {
    let mut between = |low: f32, high: f32| low + (high - low) * rng.random::<f32>();
    let mut ground = || colour(between(0.0, 1.0), between(0.0, 0.5), between(0.1, 0.6));
    let above = ground();
    let below = ground();
    let mut image = RgbImage::new(side as u32, side as u32);
    for (y, row) in image.as_chunks_mut::<3>().0.chunks_exact_mut(side).enumerate() {
        row.fill(blend(above, below, (y as f32 + 0.5) / side as f32).map(|value| value as u8));
    }

    let hue = class as f32 / CLASSES as f32 + between(-0.17, 0.17) + between(-0.17, 0.17);
    let subject = Figure {
        shape: class % SHAPES,
        centre: [between(-0.3, 0.3), between(-0.3, 0.3)],
        radius: between(0.38, 0.65),
        tilt: between(-0.3, 0.3),
        colour: colour(hue, between(0.5, 1.0), between(0.65, 1.0)),
    };
    for place in 0..CLUTTER {
        // The last piece of clutter may cover part of the subject.
        if place == CLUTTER - 1 {
            subject.paint(&mut image);
        }
        let clutter = Figure {
            shape: between(0.0, SHAPES as f32) as usize,
            centre: [between(-0.9, 0.9), between(-0.9, 0.9)],
            radius: between(0.12, 0.3),
            tilt: between(-1.0, 1.0),
            colour: colour(between(0.0, 1.0), between(0.2, 1.0), between(0.4, 1.0)),
        };
        clutter.paint(&mut image);
    }
    image
}

struct Figure {
    shape: usize,
    centre: [f32; 2],
    radius: f32,
    /// The tangent of the angle by which it is turned.
    tilt: f32,
    colour: Colour,
}

impl Figure {
    fn paint(&self, image: &mut RgbImage) {
        let side = image.width() as usize;
        let pixel = 2.0 / side as f32;
        let cos = 1.0 / (1.0 + self.tilt * self.tilt).sqrt();
        let sin = self.tilt * cos;
        let reach = 1.25 * self.radius + pixel;
        let span = |centre: f32| {
            ((centre + 1.0 - reach) / pixel) as usize..side.min(((centre + 1.0 + reach) / pixel) as usize + 1)
        };
        let local = |at: usize, centre: f32| ((at as f32 + 0.5) * pixel - 1.0 - centre) / self.radius;
        let pixels = image.as_chunks_mut::<3>().0;
        for row in span(self.centre[1]) {
            let y = local(row, self.centre[1]);
            let lit = self.colour.map(|value| value * (0.85 - 0.15 * y));
            for column in span(self.centre[0]) {
                let x = local(column, self.centre[0]);
                let cover = 0.5 - self.distance(cos * x + sin * y, cos * y - sin * x) * self.radius / pixel;
                if cover > 0.0 {
                    let target = &mut pixels[row * side + column];
                    *target = blend(target.map(f32::from), lit, cover.min(1.0)).map(|value| value as u8);
                }
            }
        }
    }

    /// Roughly the distance to the outline at radius 1, negative inside.
    fn distance(&self, x: f32, y: f32) -> f32 {
        let far = x.abs().max(y.abs());
        let near = x.abs().min(y.abs());
        match self.shape {
            0 => (x * x + y * y).sqrt() - 0.9,                 // disc
            1 => (far - 1.0).max(near - 0.3),                  // cross
            2 => far - 0.8,                                    // square
            3 => ((x * x + y * y).sqrt() - 0.75).abs() - 0.25, // ring
            _ => (0.866 * x.abs() - 0.5 * y).max(y) - 0.6,     // triangle
        }
    }
}

/// From hue (in turns), saturation and value.
fn colour(hue: f32, saturation: f32, value: f32) -> Colour {
    [0.0, 4.0, 2.0].map(|shift| {
        let pure = (((hue * 6.0 + shift).rem_euclid(6.0) - 3.0).abs() - 1.0).clamp(0.0, 1.0);
        255.0 * value * (1.0 - saturation * (1.0 - pure))
    })
}

fn blend(from: Colour, to: Colour, share: f32) -> Colour {
    std::array::from_fn(|c| from[c] + (to[c] - from[c]) * share)
}
