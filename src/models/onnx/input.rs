//! Filling in the `[input]` of a network from elsewhere: from the user, else from its files, else as is usual.

use std::fmt::Debug;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::data::{CustomView, Interpolation};
use crate::models::input::{IMAGENET_DIVISOR, IMAGENET_MEAN, Input};
use crate::onnx::{OnnxFile, Pixels, Preprocessing};
use crate::support::ranges::within;

/// torchvision keeps the central 224 of 256 pixels.
const USUAL_CROP: f64 = 0.875;
/// Images as small as CIFAR's and Tiny ImageNet's are taken whole.
const LARGEST_UNCROPPED_SIDE: usize = 64;
const MAX_SIDE: usize = 4096;
const SMALLEST_CROP: f64 = 0.1;

pub struct InputChoices<'a> {
    input: &'a mut Input,
    file: &'a OnnxFile,
    stated: Preprocessing,
    /// Each setting so far, with its value and where that comes from.
    choices: Vec<String>,
}

/// Fills in `setting`, and adds a line on it to `choices`.
fn choose<T: Copy + Debug>(
    choices: &mut Vec<String>,
    key: &str,
    setting: &mut Option<T>,
    stated: Option<T>,
    usual: T,
) -> T {
    let origin = match (*setting, stated) {
        (Some(_), _) => "",
        (None, Some(_)) => " (the network's)",
        (None, None) => " (assumed)",
    };
    let value = *setting.insert(setting.or(stated).unwrap_or(usual));
    choices.push(format!("input.{key} = {}{origin}", format!("{value:?}").to_lowercase()));
    value
}

impl<'a> InputChoices<'a> {
    pub fn new(input: &'a mut Input, file: &'a OnnxFile) -> Self {
        Self { input, file, stated: file.preprocessing(), choices: Vec::new() }
    }

    pub fn view(&mut self, path: &Path) -> Result<CustomView> {
        let Self { input, file, stated, choices } = self;
        let stated_side = file.input()?.side.or(stated.side);
        let side = input.side.or(stated_side).with_context(|| {
            format!(
                "{} leaves the size of its images open: give it, as in --set input.side=224",
                path.display()
            )
        })?;
        choose(choices, "side", &mut input.side, stated_side, side);
        within("input.side", side, 1, MAX_SIDE)?;

        let usual_crop = if side <= LARGEST_UNCROPPED_SIDE { 1.0 } else { USUAL_CROP };
        let crop = choose(choices, "crop", &mut input.crop, stated.crop, usual_crop);
        within("input.crop", crop, SMALLEST_CROP, 1.0)?;

        let filter = |is_bicubic| if is_bicubic { Interpolation::Bicubic } else { Interpolation::Bilinear };
        let stated_filter = stated.is_bicubic.map(filter);
        let interpolation = choose(
            choices,
            "interpolation",
            &mut input.interpolation,
            stated_filter,
            Interpolation::Bilinear,
        );
        Ok(CustomView { side, crop, interpolation })
    }

    /// Chooses the mean and the divisor, and gives all choices as a line for the user.
    pub fn finish(self, pixels: Pixels, path: &Path) -> Result<String> {
        let Self { input, stated, mut choices, .. } = self;
        let of_graph = match pixels {
            Pixels::UpTo(largest) => Some(([0.0; 3], [255.0 / f64::from(largest); 3])),
            Pixels::Untold | Pixels::Unclear => None,
        };
        let (mean, divisor) = of_graph.or(stated.mean.zip(stated.divisor)).unzip();
        ensure!(
            pixels != Pixels::Unclear || mean.or(input.mean).or(input.divisor).is_some(),
            "{} begins by scaling or shifting its images, and does not say what pixels it takes; give `input.mean` \
             and `input.divisor`, as in --set input.mean=0 --set input.divisor=255 for pixels from 0 to 1",
            path.display()
        );
        choose(&mut choices, "mean", &mut input.mean, mean, IMAGENET_MEAN);
        choose(&mut choices, "divisor", &mut input.divisor, divisor, IMAGENET_DIVISOR);
        input.check()?;
        Ok(format!("the network gets RGB bytes as (byte − mean) / divisor, with {}", choices.join(", ")))
    }
}
