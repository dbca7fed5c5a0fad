//! The constant inputs of a node, and the attributes that may take their place.

use anyhow::{Context, Result, ensure};

use super::{Budget, Constant, ElementType, dims};
use crate::onnx::proto::NodeProto;

/// A node with those of its inputs that are constant.
#[derive(Clone)]
pub struct Operands<'a> {
    pub node: &'a NodeProto,
    /// None for an input that is left out, or that is an activation.
    pub constants: Vec<Option<Constant>>,
}

impl Operands<'_> {
    pub fn optional(&self, index: usize) -> Option<&Constant> {
        self.constants.get(index)?.as_ref()
    }

    pub fn required(&self, index: usize) -> Result<&Constant> {
        self.optional(index).with_context(|| format!("its input {} must be a constant", index + 1))
    }

    /// A short list of integers, which older operator sets have as an attribute and newer ones as an input.
    pub fn list(&self, attribute: &str, index: usize) -> Result<Option<Vec<i64>>> {
        match self.node.integers(attribute) {
            Some(list) => {
                ensure!(list.len() <= 2 * dims::MAX_RANK, "its {attribute} has {} entries", list.len());
                Ok(Some(list.into()))
            }
            None => self.optional(index).map(Constant::integers).transpose(),
        }
    }

    /// As [`Self::list`], for one number.
    pub fn number(&self, attribute: &str, index: usize) -> Result<Option<f32>> {
        Ok(self.optional(index).map(Constant::scalar).transpose()?.or(self.node.float(attribute)))
    }

    /// What a `Shape` or a `Size` gives for a tensor of `dims`.
    pub fn measure(&self, dims: &[usize], budget: &Budget) -> Result<Constant> {
        if self.node.op_type == "Size" {
            let count = dims::count(dims)?;
            return Constant::computed(Vec::new(), true, budget, |_| count as f64);
        }
        let rank = dims.len() as i64;
        let place = |axis: i64| (if axis < 0 { axis + rank } else { axis }).clamp(0, rank) as usize;
        let start = place(self.node.integer("start").unwrap_or(0));
        let end = place(self.node.integer("end").unwrap_or(rank)).max(start);
        Constant::computed(vec![end - start], true, budget, |axis| dims[start + axis] as f64)
    }

    /// The type that a `Cast` asks for.
    pub fn cast_type(&self) -> Result<ElementType> {
        ElementType::of(i32::try_from(self.node.integer("to").unwrap_or(0))?)
    }
}
