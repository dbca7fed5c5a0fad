//! A small network with fixed random filters, for a quality curve when Inception is not to be had.
//! Its distance is never called FID.

use anyhow::Result;

use super::features::{FeatureExtractor, spatial_means};
use crate::engine::{Activation, Engine, QTensor, Window};
use crate::nn::{Float32Network, GraphBuilder, Init, Shape};
use crate::support::seed;

const SIDE: usize = 64;
const WINDOW: Window = Window::square(4, 2, 1);
const WIDTHS: [usize; 3] = [16, 32, 64];

pub struct RandomNetwork {
    /// Each layer is a network of its own, since every one's output is a feature.
    layers: Vec<Float32Network>,
}

/// A filter in PyTorch's order. The values come from our own hash, so that no library's update can change the
/// scale of the curves.
fn random_filter(inputs: usize, outputs: usize) -> Vec<f32> {
    // He's uniform range keeps the three layers' features of one size.
    let range = (6.0 / (WINDOW.taps() * inputs) as f32).sqrt();
    // Hashing the purpose inside the loop makes LLVM's vectorizer take exponential time.
    let key = seed::key(0, "random features", outputs as u64);
    let mut filter = Vec::new();
    for output in 0..outputs {
        for input in 0..inputs {
            for tap in 0..WINDOW.taps() {
                let position = (tap * inputs + input) * outputs + output;
                let draw = seed::key(key, "", position as u64) as i16;
                filter.push(range * f32::from(draw) / 32768.0);
            }
        }
    }
    filter
}

impl RandomNetwork {
    pub fn new(engine: &dyn Engine) -> Result<Self> {
        let mut layers = Vec::new();
        let mut input = Shape::image(SIDE);
        for outputs in WIDTHS {
            let filter = Init::values(random_filter(input.channels, outputs));
            let mut graph = GraphBuilder::new(input);
            let x = graph.conv("conv", GraphBuilder::INPUT, WINDOW, outputs, &filter)?;
            let x = graph.activate(x, Activation::Relu)?;
            input = graph.shape(x);
            layers.push(Float32Network::new(graph.finish(x)?, engine)?);
        }
        Ok(Self { layers })
    }
}

impl FeatureExtractor for RandomNetwork {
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
        let mut x = images.clone();
        let mut features = vec![Vec::new(); images.shape()[0]];
        for layer in &self.layers {
            x = layer.forward(engine, &x)?;
            features
                .iter_mut()
                .zip(spatial_means(engine, &x)?)
                .for_each(|(image, means)| image.extend(means));
        }
        Ok(features.concat())
    }
}
