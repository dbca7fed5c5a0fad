//! The `[input]` table: how an image becomes a network's input.

use std::borrow::Cow;

use anyhow::{Result, ensure};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::data::Interpolation;
use crate::support::ranges::{positive, within};

/// ImageNet's mean and deviation for each channel, in bytes.
pub const IMAGENET_MEAN: [f64; 3] = [123.675, 116.28, 103.53];
pub const IMAGENET_DIVISOR: [f64; 3] = [58.395, 57.12, 57.375];

/// A pixel's byte becomes (byte − mean) / divisor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Input {
    /// Red, green, blue. Unset, each is ImageNet's.
    #[serde(default, deserialize_with = "one_or_three")]
    pub mean: Option<[f64; 3]>,
    #[serde(default, deserialize_with = "one_or_three", serialize_with = "as_one_if_equal")]
    pub divisor: Option<[f64; 3]>,
    /// Whether training crops and flips at random, where the model's view does so. Unset, it does.
    pub augment: Option<bool>,
    /// These three are only for models that do not fix their own view.
    pub side: Option<usize>,
    pub crop: Option<f64>,
    pub interpolation: Option<Interpolation>,
}

/// Reads one number for all channels, or one for each.
fn one_or_three<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<[f64; 3]>, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
    let number = |item: &toml::Value| {
        item.clone().try_into::<f64>().map_err(|error| D::Error::custom(error.message()))
    };
    match items.iter().map(number).collect::<Result<Vec<_>, _>>()?[..] {
        [all] => Ok(Some([all; 3])),
        [red, green, blue] => Ok(Some([red, green, blue])),
        _ => Err(D::Error::custom("give one number, or three for red, green and blue")),
    }
}

fn as_one_if_equal<S: Serializer>(values: &Option<[f64; 3]>, serializer: S) -> Result<S::Ok, S::Error> {
    match values {
        Some([red, green, blue]) if red == green && red == blue => red.serialize(serializer),
        _ => values.serialize(serializer),
    }
}

/// The weights of red, green and blue in ITU-R 601 luma, in units of 2^-16, as Pillow has them.
const LUMA_WEIGHTS: [u32; 3] = [19595, 38470, 7471];

fn luma(pixel: &[u8; 3]) -> u8 {
    let sum: u32 = pixel.iter().zip(LUMA_WEIGHTS).map(|(&byte, weight)| u32::from(byte) * weight).sum();
    ((sum + (1 << 15)) >> 16) as u8
}

impl Input {
    fn mean(&self) -> [f64; 3] {
        self.mean.unwrap_or(IMAGENET_MEAN)
    }

    fn divisor(&self) -> [f64; 3] {
        self.divisor.unwrap_or(IMAGENET_DIVISOR)
    }

    pub fn check(&self) -> Result<()> {
        self.divisor().iter().try_for_each(|&divisor| positive("input.divisor", divisor))?;
        self.mean().iter().try_for_each(|&mean| within("input.mean", mean, 0.0, 255.0))
    }

    /// Refuses values that are written for pixels from 0 to 1, as torchvision's are. A stored run may hold such.
    pub fn check_unit(&self) -> Result<()> {
        for (key, values) in [("input.mean", self.mean()), ("input.divisor", self.divisor())] {
            ensure!(
                !values.iter().any(|&value| 0.0 < value && value < 1.0),
                "`{key}` is {values:?}, which is for pixels from 0 to 1, but it applies to bytes from 0 to 255; \
                 multiply torchvision's mean and std by 255"
            );
        }
        Ok(())
    }

    /// RGB pixels as a network with so many input channels takes them: as they are, or grey.
    pub fn pixels_for(pixels: &[u8], channels: usize) -> Cow<'_, [u8]> {
        if channels == 1 { pixels.as_chunks().0.iter().map(luma).collect() } else { pixels.into() }
    }

    /// A byte becomes gain · (byte − centre). A single grey channel takes the average of the three settings.
    pub fn centre_and_gain(&self, channels: usize) -> [Vec<f32>; 2] {
        let for_channels = |values: [f64; 3]| match channels {
            1 => vec![values.iter().sum::<f64>() / 3.0],
            _ => values.to_vec(),
        };
        let centre = for_channels(self.mean()).into_iter().map(|mean| mean as f32).collect();
        [centre, for_channels(self.divisor()).into_iter().map(|divisor| divisor.recip() as f32).collect()]
    }

    /// The byte that would become this input value in this channel.
    pub fn byte_of(&self, value: f32, channel: usize) -> u8 {
        (f64::from(value) * self.divisor()[channel] + self.mean()[channel]).round() as u8
    }
}
