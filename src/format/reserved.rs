//! Reading definitions, none of which may take a name that means something already.

use std::collections::BTreeMap;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::definitions::Definitions;
use super::names::built_in;
use super::{Accumulator, AnyFormat, Element, Format, ScaleKind};

fn is_taken(name: &str) -> bool {
    Definitions::default().scope(|| {
        name == "none"
            || built_in(name).is_some()
            || name.parse::<Accumulator>().is_ok()
            || name.parse::<ScaleKind>().is_ok()
    })
}

impl<'de> Deserialize<'de> for Definitions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(BTreeMap::deserialize(deserializer)?, is_taken).map_err(D::Error::custom)
    }
}

impl AnyFormat {
    /// Those without which its name cannot be read.
    pub fn definitions(self) -> Definitions {
        let mut parts = vec![self.stored()];
        if let Some(block) = self.block() {
            parts.extend(
                (!matches!(block.element, Element::Integer(_))).then(|| block.element.code_format().0),
            );
            if let ScaleKind::TwoLevel { float, .. } = block.scale {
                parts.push(Format::Float(float));
            }
        }
        parts.retain(|format| built_in(&format.to_string().replace('-', "_")).is_none());
        parts.dedup();
        Definitions(parts)
    }
}
