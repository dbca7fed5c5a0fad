//! What an evaluation rounds, layer by layer.

use anyhow::Result;

use crate::config::{Config, Purpose};
use crate::quant::{OperandKind, ProductKind, Role};
use crate::support::counted;

/// A list of layers ends after so many kinds, but for the last.
const MOST_NAMES: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Stored(Role),
    Operand(OperandKind),
}

/// A layer's tensors of one role, or one operand of its product.
pub struct Rounded {
    pub layer: String,
    pub part: Part,
    pub format: String,
}

/// All that is not left in float32, with the layers in the order of the network.
pub fn all(config: &Config, classes: usize) -> Result<Vec<Rounded>> {
    let architectures = config.architectures(classes)?;
    let work = config.workload(Purpose::Evaluation, &architectures);
    let rules = config.rules();
    let stored =
        work.tensors.iter().map(|&(layer, role)| (layer, Part::Stored(role), rules.choose(layer, role)));
    let operands = work.products.iter().flat_map(|layer| {
        let plan = rules.plan_product(layer.name, layer.kind, ProductKind::Forward);
        let operands = ProductKind::Forward.operands().into_iter();
        operands.filter_map(move |operand| Some((layer.name, Part::Operand(operand), plan.cast(operand)?)))
    });
    let rounded = stored.chain(operands).filter(|(.., choice)| choice.is_rounded());
    let mut all = Vec::from_iter(rounded.map(|(layer, part, choice)| Rounded {
        layer: layer.to_owned(),
        part,
        format: choice.named_format().to_string(),
    }));
    let lists = config.sites(&architectures);
    all.sort_by_cached_key(|rounded| lists.iter().position(|list| list.layer == rounded.layer));
    Ok(all)
}

/// The names of some layers, of which those that differ only in their numbers are said once, as in `block*.mlp.up`.
fn brief_list(layers: &[&str]) -> String {
    let pattern = |layer: &str| {
        let letters = Vec::from_iter(layer.chars());
        let pieces = letters.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
        pieces.map(|piece| if piece[0].is_ascii_digit() { '*' } else { piece[0] }).collect::<String>()
    };
    let patterns = Vec::from_iter(layers.iter().map(|layer| pattern(layer)));
    let mut names = Vec::new();
    for (index, (&layer, own)) in layers.iter().zip(&patterns).enumerate() {
        if !patterns[..index].contains(own) {
            names.push(if patterns[index + 1..].contains(own) { own } else { layer });
        }
    }
    if names.len() > MOST_NAMES + 1 {
        names.splice(MOST_NAMES - 1..names.len() - 1, ["..."]);
    }
    names.join(", ")
}

/// A line for each format in which some layers are stored, or to which their operands are cast.
pub fn describe(config: &Config, classes: usize) -> Result<Vec<String>> {
    let all = all(config, classes)?;
    let mut groups = Vec::<((bool, &str), Vec<&str>)>::new();
    for Rounded { layer, part, format } in &all {
        let key = (matches!(part, Part::Operand(_)), format.as_str());
        match groups.iter_mut().find(|group| group.0 == key) {
            Some((_, layers)) => {
                layers.extend((layers.last() != Some(&layer.as_str())).then_some(layer.as_str()))
            }
            None => groups.push((key, vec![layer])),
        }
    }
    let line = |((is_cast, format), layers): &((bool, &str), Vec<&str>)| {
        let what = if *is_cast { "operands are cast to" } else { "tensors are stored in" };
        format!("{what} {format} in {}: {}", counted(layers.len(), "layer"), brief_list(layers))
    };
    Ok(groups.iter().map(line).collect())
}
