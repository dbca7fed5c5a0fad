//! Reading a node's attributes.

use super::printable::printable;
use super::proto::{AttributeProto, NodeProto};

impl NodeProto {
    pub fn find(&self, name: &str) -> Option<&AttributeProto> {
        self.attribute.iter().find(|attribute| attribute.name == name)
    }

    /// Some writers leave out a value of zero, so an attribute without a value counts as zero.
    pub fn integer(&self, name: &str) -> Option<i64> {
        self.find(name).map(|attribute| attribute.i.unwrap_or(0))
    }

    pub fn flag(&self, name: &str) -> bool {
        self.integer(name).is_some_and(|value| value != 0)
    }

    /// As [`Self::integer`].
    pub fn float(&self, name: &str) -> Option<f32> {
        self.find(name).map(|attribute| attribute.f.unwrap_or(0.0))
    }

    pub fn integers(&self, name: &str) -> Option<&[i64]> {
        self.find(name).map(|attribute| &attribute.ints[..])
    }

    pub fn text(&self, name: &str) -> Option<&[u8]> {
        self.find(name)?.s.as_deref()
    }

    /// The name of an input, unless it is left out.
    pub fn input_name(&self, index: usize) -> Option<&str> {
        self.input.get(index).map(String::as_str).filter(|name| !name.is_empty())
    }

    /// The inputs whose values, and not only whose shapes or types, the output depends on.
    pub fn data_inputs(&self) -> &[String] {
        let count = match self.op_type.as_str() {
            "Shape" | "Size" => 0,
            "CastLike" => self.input.len().min(1),
            _ => self.input.len(),
        };
        &self.input[..count]
    }

    pub fn output_name(&self) -> &str {
        self.output.first().map_or("", String::as_str)
    }

    /// What messages call the node. Not all nodes have a name, but all have an output.
    pub fn label(&self) -> String {
        printable(if self.name.is_empty() { self.output_name() } else { &self.name })
    }
}
