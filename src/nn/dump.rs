//! Keeping every tensor that one step stores.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use crate::engine::QTensor;
use crate::quant::{Role, SiteName};

/// A tensor that a site stored.
pub struct Dumped {
    pub tensor: QTensor,
    /// The parameter that it belongs to. Activations and deltas have none.
    pub parameter: Option<String>,
}

/// Tensors are never changed once stored, so keeping one copies nothing and changes no result.
#[derive(Default)]
pub struct Dump(Mutex<BTreeMap<String, Dumped>>);

impl Dump {
    /// Keeps a write under its site's name. A WGAN's generator runs for the critic and again for itself,
    /// so the first of two writes to one site moves to `NAME.earlier`.
    pub(super) fn keep(&self, site: SiteName, tensor: &QTensor) {
        let own_name = site.tensor.split('.').next().unwrap_or(site.tensor);
        let is_parameter = !matches!(site.role, Role::Activation | Role::Delta);
        let parameter = is_parameter.then(|| format!("{}.{own_name}", site.layer));
        let mut tensors = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(earlier) = tensors.insert(site.text(), Dumped { tensor: tensor.clone(), parameter }) {
            tensors.insert(format!("{}.earlier", site.text()), earlier);
        }
    }

    pub fn into_tensors(self) -> BTreeMap<String, Dumped> {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}
