//! Keeping every tensor that one step stores.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use crate::engine::QTensor;
use crate::quant::{Role, SiteName};

/// A tensor that a site stored.
pub struct Dumped {
    pub tensor: QTensor,
    pub layout: DumpLayout,
}

pub enum DumpLayout {
    /// That of an activation or a delta.
    Batch,
    /// That of the parameter with this name.
    Parameter(String),
    /// That of a parameter to which PyTorch gives so many dimensions.
    Rank(usize),
}

/// Tensors are never changed once stored, so keeping one copies nothing and changes no result.
#[derive(Default)]
pub struct Dump(Mutex<BTreeMap<String, Dumped>>);

impl Dump {
    pub(super) fn keep(&self, site: SiteName, tensor: &QTensor) {
        let layout = match site.role {
            Role::Activation | Role::Delta => DumpLayout::Batch,
            _ => DumpLayout::Parameter(format!("{}.{}", site.layer, site.tensor)),
        };
        self.insert(site, Dumped { tensor: tensor.clone(), layout });
    }

    pub(super) fn keep_operand(&self, site: SiteName, values: QTensor, filter_rank: Option<usize>) {
        self.insert(
            site,
            Dumped { tensor: values, layout: filter_rank.map_or(DumpLayout::Batch, DumpLayout::Rank) },
        );
    }

    /// Keeps a write under its site's name. A WGAN's generator runs for the critic and again for itself,
    /// so the first of two writes to one site moves to `NAME.earlier`.
    fn insert(&self, site: SiteName, dumped: Dumped) {
        let mut tensors = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(earlier) = tensors.insert(site.text(), dumped) {
            tensors.insert(format!("{}.earlier", site.text()), earlier);
        }
    }

    pub fn into_tensors(self) -> BTreeMap<String, Dumped> {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}
