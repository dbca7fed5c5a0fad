//! What a command uses its settings for, which decides the tensors and products that they apply to.

use serde::Deserialize;

use super::Config;
use crate::nn::Architecture;
use crate::quant::{LayerKind, OperandId, ProductKind, ProductLayer, Role, Workload};

/// A layer of a network that another program runs.
#[derive(Clone, PartialEq, Deserialize)]
pub struct ForeignLayer {
    pub name: String,
    /// Of the tensors that it stores.
    pub roles: Vec<Role>,
    /// Present if it has products.
    pub kind: Option<LayerKind>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose<'a> {
    Training,
    /// Training steps on generated data, of which only the time is kept.
    Benchmark,
    Evaluation,
    /// Writes to one site: this operand if a rule casts it, and else a stored tensor of this role.
    Site {
        layer: &'static str,
        role: Role,
        operand: OperandId,
    },
    /// One forward product of float32 arrays.
    Product {
        layer: &'static str,
    },
    /// The sites of a network that another program runs.
    Foreign(&'a [ForeignLayer]),
}

impl Purpose<'_> {
    pub(super) fn has_network(self) -> bool {
        !matches!(self, Self::Site { .. } | Self::Product { .. } | Self::Foreign(_))
    }
}

impl Config {
    pub fn workload<'a>(&self, purpose: Purpose<'a>, architectures: &'a [Architecture]) -> Workload<'a> {
        let rules = self.rules();
        let one_product = |name, product| {
            let stored = [rules.choose(name, Role::Activation); 3];
            vec![ProductLayer { name, kind: LayerKind::Inner, products: vec![product], stored }]
        };
        let mut work = Workload::default();
        match purpose {
            Purpose::Site { layer, operand, .. } if rules.choose_operand(layer, operand).is_some() => {
                work.products = one_product(layer, operand.product);
                work.only_operand = Some(operand.operand);
            }
            Purpose::Site { layer, role, .. } => work.tensors = vec![(layer, role)],
            Purpose::Product { layer } => work.products = one_product(layer, ProductKind::Forward),
            Purpose::Foreign(layers) => {
                for ForeignLayer { name, roles, kind } in layers {
                    work.tensors.extend(roles.iter().map(|&role| (name.as_str(), role)));
                    let stored =
                        [Role::Activation, Role::Weight, Role::Delta].map(|role| rules.choose(name, role));
                    let products = ProductKind::ALL.to_vec();
                    work.products.extend(kind.map(|kind| ProductLayer { name, kind, products, stored }));
                }
            }
            _ => {
                work.tensors =
                    architectures.iter().flat_map(Architecture::roles).chain(self.outer_layers()).collect();
                work.products = self.product_layers(architectures);
            }
        }
        if purpose == Purpose::Evaluation {
            work.tensors.retain(|(_, role)| matches!(role, Role::Activation | Role::Weight | Role::Norm));
            work.products.iter_mut().for_each(|layer| layer.products = vec![ProductKind::Forward]);
        }
        work
    }
}
