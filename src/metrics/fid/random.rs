//! A small network with fixed random filters, for a quality curve when Inception is not to be had.
//! Its distance is never called FID.

use anyhow::Result;
use candle_core::Device;

use super::features::{Network, spatial_means};
use crate::engine::{Activation, Engine, Epilogue, QTensor, Window};
use crate::support::seed;

const SIDE: usize = 64;
const WINDOW: Window = Window::square(4, 2, 1);
const WIDTHS: [usize; 3] = [16, 32, 64];

pub struct RandomNetwork {
    filters: Vec<QTensor>,
}

impl RandomNetwork {
    pub fn new(device: &Device) -> Result<Self> {
        let filter = |(inputs, outputs): (usize, usize)| {
            // He's uniform range keeps the three layers' features of one size. The values come from our
            // own hash, so that no library's update can change the scale of the curves.
            let (fan_in, [height, width]) = (WINDOW.taps() * inputs, WINDOW.size);
            let range = (6.0 / fan_in as f32).sqrt();
            // Hashing the purpose inside the loop makes LLVM's vectorizer take exponential time.
            let layer = seed::key(0, "random features", outputs as u64);
            let values = (0..(fan_in * outputs) as u64)
                .map(|index| seed::key(layer, "", index) as i16)
                .map(|draw| range * f32::from(draw) / 32768.0);
            QTensor::from_values(values.collect(), [height, width, inputs, outputs], device)
        };
        let filters = std::iter::once(3).chain(WIDTHS).zip(WIDTHS).map(filter).collect::<Result<_>>()?;
        Ok(Self { filters })
    }
}

impl Network for RandomNetwork {
    fn identity(&self) -> String {
        format!("random-{}", self.dims())
    }

    fn side(&self) -> usize {
        SIDE
    }

    fn dims(&self) -> usize {
        WIDTHS.iter().sum()
    }

    /// Every layer counts: the first sees colour and grain, the last larger shapes.
    fn features(&self, engine: &dyn Engine, images: &QTensor) -> Result<Vec<f64>> {
        let epilogue = Epilogue { activation: Activation::Relu, ..Epilogue::default() };
        let (mut x, mut features) = (images.clone(), vec![Vec::new(); images.shape()?[0]]);
        for filter in &self.filters {
            x = engine.conv(&x, filter, WINDOW, &epilogue)?.tensor()?;
            features.iter_mut().zip(spatial_means(&x)?).for_each(|(image, means)| image.extend(means));
        }
        Ok(features.concat())
    }
}
