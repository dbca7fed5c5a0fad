//! A ResNet's step as a sequence of stores. A layer's `delta` is the one that it passes back to its input.

use super::kernels::{Conv, Norm, average, average_delta, cross_entropy};
use super::sites::Sites;
use super::tensor::{Number, Stored, Unstored};

const LEARNING_RATE: f64 = 0.1;
const MOMENTUM: f64 = 0.9;
const WEIGHT_DECAY: f64 = 1e-4;

/// A stage and a block, both from 1. Each stage has a projection and then an identity shortcut.
type Block = (usize, usize);
const BLOCKS: [Block; 6] = [(1, 1), (1, 2), (2, 1), (2, 2), (3, 1), (3, 2)];

fn layer_of((stage, block): Block, layer: &str) -> String {
    format!("stage{stage}.block{block}.{layer}")
}

fn entry_stride((stage, block): Block) -> usize {
    if stage > 1 && block == 1 { 2 } else { 1 }
}

pub struct Resnet {
    pub sites: Sites,
    parameters: Vec<String>,
}

impl Resnet {
    /// Stores the first parameters. Only the weights, which are random, are taken from the first step's dump.
    pub fn new(mut sites: Sites) -> Self {
        let names = sites.dump.entries.keys().filter_map(|name| name.strip_suffix(".gradient"));
        let parameters = Vec::from_iter(names.map(str::to_owned));
        for name in &parameters {
            let entry_name = format!("{name}.before");
            let mut first = given(&sites, &entry_name);
            if !name.ends_with(".weight") {
                first.numbers.fill(Number::exactly(if name.ends_with(".gamma") { 1.0 } else { 0.0 }));
            }
            sites.store_against(name, &entry_name, first);
        }
        Self { sites, parameters }
    }

    /// Trains on the dump's batch, and returns the loss.
    pub fn step(&mut self) -> f64 {
        let images = self.store("input", "output", given(&self.sites, "input.output"));
        let stem = self.conv("stem.conv", &images, 1, None);
        let mut stream = vec![self.norm_and_relu("stem.bn", &stem)];
        for (index, block) in BLOCKS.into_iter().enumerate() {
            let output = self.block(block, &stream[index]);
            stream.push(output);
        }
        let (loss, mut delta) = self.head_and_back(&stream[BLOCKS.len()]);
        for (index, block) in BLOCKS.into_iter().enumerate().rev() {
            delta = self.block_back(block, &stream[index], &delta);
        }
        let delta = self.norm_back("stem.bn", &stem, &delta, None);
        // The images need no delta.
        self.store_filter_gradient("stem.conv", &images, 1, &delta);

        for name in self.parameters.clone() {
            self.update(&name, images.shape[0] as f64);
        }
        loss
    }

    fn block(&mut self, block: Block, input: &Stored) -> Stored {
        let name = |layer| layer_of(block, layer);
        let stride = entry_stride(block);
        let activated = if block == (1, 1) { input.clone() } else { self.norm_and_relu(&name("bn1"), input) };
        let shortcut = if block.1 == 1 {
            self.conv(&name("projection"), &activated, stride, None)
        } else {
            input.clone()
        };
        let x = self.conv(&name("conv1"), &activated, stride, None);
        let x = self.norm_and_relu(&name("bn2"), &x);
        let x = self.conv(&name("conv2"), &x, 1, None);
        let x = self.norm_and_relu(&name("bn3"), &x);
        self.conv(&name("conv3"), &x, 1, Some(&shortcut))
    }

    fn block_back(&mut self, block: Block, input: &Stored, output_delta: &Stored) -> Stored {
        let name = |layer| layer_of(block, layer);
        let stride = entry_stride(block);
        let [conv1, bn2, conv2, bn3] =
            ["conv1", "bn2", "conv2", "bn3"].map(|layer| self.last(&name(layer), "output"));
        let activated = if block == (1, 1) { input.clone() } else { self.last(&name("bn1"), "output") };

        let delta = self.conv_back(&name("conv3"), &bn3, 1, output_delta, None);
        let delta = self.norm_back(&name("bn3"), &conv2, &delta, None);
        let delta = self.conv_back(&name("conv2"), &bn2, 1, &delta, None);
        let delta = self.norm_back(&name("bn2"), &conv1, &delta, None);
        let delta = self.conv_back(&name("conv1"), &activated, stride, &delta, None);
        if block.1 > 1 {
            // An identity shortcut meets the branch at the block's input.
            return self.norm_back(&name("bn1"), input, &delta, Some(output_delta));
        }
        // A projection meets it at the activated input.
        let delta = self.conv_back(&name("projection"), &activated, stride, output_delta, Some(&delta));
        if block == (1, 1) { delta } else { self.norm_back(&name("bn1"), input, &delta, None) }
    }

    /// Goes from the last block's output to the loss and back. Returns the loss, and the delta of that output.
    fn head_and_back(&mut self, input: &Stored) -> (f64, Stored) {
        let activated = self.norm_and_relu("head.bn", input);
        let features = self.store("head.pool", "output", average(&activated));
        let scores = self.conv("head.linear", &features, 1, None);
        let logits = self.store("head.logits", "output", self.normalized("head.logits", &scores));

        let (loss, delta) = cross_entropy(&logits, &self.sites.dump.labels());
        let delta = self.store("loss", "delta", delta);
        let delta = self.norm_back("head.logits", &scores, &delta, None);
        self.store_filter_gradient("head.linear", &features, 1, &delta);
        let linear = Conv { input: &features, filters: &self.last("head.linear", "weight"), stride: 1 };
        let delta = self.store("head.linear", "delta", linear.input_delta(&delta));
        let delta =
            self.store("head.pool", "delta", average_delta(&activated, &delta).through_relu(&activated));
        (loss, self.norm_back("head.bn", input, &delta, None))
    }

    fn conv(&mut self, layer: &str, input: &Stored, stride: usize, shortcut: Option<&Stored>) -> Stored {
        let conv = Conv { input, filters: &self.last(layer, "weight"), stride };
        self.store(layer, "output", conv.output().plus(shortcut))
    }

    fn store_filter_gradient(&mut self, layer: &str, input: &Stored, stride: usize, delta: &Stored) {
        let conv = Conv { input, filters: &self.last(layer, "weight"), stride };
        self.store(layer, "weight.gradient", conv.filter_gradient(delta));
    }

    /// For a convolution whose input comes from a ReLU. `earlier` is the delta of another path to that input.
    fn conv_back(
        &mut self,
        layer: &str,
        input: &Stored,
        stride: usize,
        delta: &Stored,
        earlier: Option<&Stored>,
    ) -> Stored {
        self.store_filter_gradient(layer, input, stride, delta);
        let conv = Conv { input, filters: &self.last(layer, "weight"), stride };
        self.store(layer, "delta", conv.input_delta(delta).plus(earlier).through_relu(input))
    }

    fn normalized(&self, layer: &str, input: &Stored) -> Unstored {
        Norm::new(input, &self.last(layer, "gamma")).output(&self.last(layer, "beta"))
    }

    fn norm_and_relu(&mut self, layer: &str, input: &Stored) -> Stored {
        self.store(layer, "output", self.normalized(layer, input).relu())
    }

    fn norm_back(&mut self, layer: &str, input: &Stored, delta: &Stored, earlier: Option<&Stored>) -> Stored {
        let gamma = self.last(layer, "gamma");
        let norm = Norm::new(input, &gamma);
        self.store(layer, "gamma.gradient", norm.gamma_gradient(delta));
        self.store(layer, "beta.gradient", norm.beta_gradient(delta));
        self.store(layer, "delta", norm.input_delta(delta).plus(earlier))
    }

    /// SGD stores the velocity, and then the parameter from that stored velocity.
    fn update(&mut self, name: &str, batch_size: f64) {
        let parameter = self.sites.last(name).unwrap();
        let gradient = self.last(name, "gradient");
        let earlier = self.sites.last(&format!("{name}.state"));
        let velocity = Unstored::from_fn(parameter.shape, |at| {
            Number::from_terms(&[
                MOMENTUM * earlier.as_ref().map_or(0.0, |velocity| velocity.value(at)),
                -LEARNING_RATE * gradient.value(at) / batch_size,
                -LEARNING_RATE * WEIGHT_DECAY * parameter.value(at),
            ])
        });
        let velocity = self.store(name, "state", velocity);
        let unmoved = Unstored::from_fn(parameter.shape, |at| Number::exactly(parameter.value(at)));
        self.sites.store(name, unmoved.plus(Some(&velocity)));
    }

    fn last(&self, layer: &str, tensor: &str) -> Stored {
        self.sites.last(&format!("{layer}.{tensor}")).unwrap()
    }

    fn store(&mut self, layer: &str, tensor: &str, result: Unstored) -> Stored {
        self.sites.store(&format!("{layer}.{tensor}"), result)
    }
}

/// Values that no kernel computes, and that so have to come from the dump.
fn given(sites: &Sites, entry_name: &str) -> Unstored {
    let entry = sites.dump.entry(entry_name);
    let values = entry.values();
    let shape = std::array::from_fn(|axis| entry.shape.get(axis).copied().unwrap_or(1));
    Unstored::from_fn(shape, |at| Number::exactly(values[at]))
}
