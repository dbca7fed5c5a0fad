//! What a command uses its settings for, which decides the tensors and products that they apply to.

use super::Config;
use crate::nn::Architecture;
use crate::quant::{LayerKind, OperandId, ProductKind, ProductLayer, Role, Workload};

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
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
}

impl Purpose {
    pub(super) fn has_network(self) -> bool {
        !matches!(self, Self::Site { .. } | Self::Product { .. })
    }
}

impl Config {
    pub fn workload<'a>(&self, purpose: Purpose, architectures: &'a [Architecture]) -> Workload<'a> {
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
