//! The names of a layer's three products, and of their operands.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProductKind {
    Forward,
    InputGradient,
    WeightGradient,
}

/// In attention's scores, the queries are the input and the keys the weight. In its weighted sum, the probabilities
/// are the input and the values the weight.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OperandKind {
    Input,
    Weight,
    Delta,
}

/// How the rules treat a layer that has products.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LayerKind {
    /// A convolution or a linear layer.
    #[default]
    Inner,
    /// Such a layer at either end of its network.
    FirstOrLast,
    /// Only a layer rule casts its operands.
    Attention,
}

impl ProductKind {
    pub const ALL: [Self; 3] = [Self::Forward, Self::InputGradient, Self::WeightGradient];

    pub fn name(self) -> &'static str {
        match self {
            Self::Forward => "forward",
            Self::InputGradient => "input_gradient",
            Self::WeightGradient => "weight_gradient",
        }
    }

    pub fn operands(self) -> [OperandKind; 2] {
        match self {
            Self::Forward => [OperandKind::Input, OperandKind::Weight],
            Self::InputGradient => [OperandKind::Delta, OperandKind::Weight],
            Self::WeightGradient => [OperandKind::Input, OperandKind::Delta],
        }
    }
}

impl OperandKind {
    pub const ALL: [Self; 3] = [Self::Input, Self::Weight, Self::Delta];

    pub fn name(self) -> &'static str {
        match self {
            Self::Input => "input",
            Self::Weight => "weight",
            Self::Delta => "delta",
        }
    }
}

/// All that the rules need to know of an operand beside its layer's name. Checkpoints hold it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct OperandId {
    pub layer_kind: LayerKind,
    pub product: ProductKind,
    pub operand: OperandKind,
}

impl OperandId {
    /// The tensor in its site's name.
    pub fn tensor_name(self) -> String {
        [self.product.name(), self.operand.name()].join(".")
    }
}
