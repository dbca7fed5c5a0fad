//! Layers' names. They follow PyTorch's modules, and are the same from either exporter wherever both name the module.

use std::collections::{HashMap, HashSet};

use super::steps::{Kind, Step, StepId};
use crate::engine::{Activation, Pooling};

/// The layer in the name of the image's own site.
const RESERVED: &str = "input";

/// Keeps a name clear of what means something in a `[layers]` pattern, a site's name or a CSV file.
fn plain(name: &str) -> String {
    let is_plain = |letter: char| letter.is_alphanumeric() || matches!(letter, '.' | '_' | '-');
    name.chars().map(|letter| if is_plain(letter) { letter } else { '_' }).collect()
}

/// What a step is called if it has no module of its own.
fn word(kind: &Kind) -> &'static str {
    match kind {
        Kind::Conv(..) => "conv",
        Kind::Linear(_) => "linear",
        Kind::BatchNorm(_) => "batch_norm",
        Kind::Activation(Activation::Relu) => "relu",
        Kind::Activation(_) | Kind::Erf | Kind::Cube => "activation",
        Kind::Pool(Pooling::Max, _) => "maxpool",
        Kind::Pool(..) => "avgpool",
        Kind::ScalarAffine(_) | Kind::ChannelGain(_) | Kind::ChannelOffset(_) => "affine",
        Kind::Add => "add",
        Kind::Multiply => "mul",
        Kind::Concat => "concat",
        Kind::Broadcast => "broadcast",
        Kind::Reshape => "reshape",
        Kind::Dropout { .. } => "dropout",
        Kind::Pad(_) => "pad",
        Kind::Image => RESERVED,
    }
}

/// A name for each of the `needed` steps. No two are the same.
pub fn name_steps(steps: &[Step], needed: &[StepId]) -> HashMap<StepId, String> {
    let modules = || needed.iter().map(|&id| steps[id].module.as_str());
    let parents = modules().flat_map(|module| module.match_indices('.').map(|(end, _)| &module[..end]));
    let parents: HashSet<&str> = parents.collect();
    let has_weights = |id: StepId| steps[id].kind.has_parameters();
    let owned: HashSet<&str> =
        needed.iter().filter(|&&id| has_weights(id)).map(|&id| &*steps[id].module).collect();

    let wanted_name = |id: StepId| {
        let Step { kind, module, .. } = &steps[id];
        let is_shared = parents.contains(module.as_str()) || owned.contains(module.as_str());
        if module.is_empty() {
            word(kind).into()
        } else if is_shared && !has_weights(id) {
            plain(&format!("{module}.{}", word(kind)))
        } else {
            plain(module)
        }
    };

    // Layers with weights choose first, so that their names do not depend on what stands between them.
    let mut order = needed.to_vec();
    order.sort_by_key(|&id| !has_weights(id));
    let mut taken = HashSet::from([RESERVED.to_owned()]);
    let mut repeats: HashMap<String, usize> = HashMap::new();
    let mut names = HashMap::new();
    for id in order {
        let wanted = wanted_name(id);
        let mut name = wanted.clone();
        while !taken.insert(name.clone()) {
            let repeat = repeats.entry(wanted.clone()).or_default();
            *repeat += 1;
            name = format!("{wanted}_{repeat}");
        }
        names.insert(id, name);
    }
    names
}
