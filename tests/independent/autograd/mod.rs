//! Every element of every gradient of a float32 step, against candle's autograd.
//!
//! Each network is written here from its recipe, with candle-nn's layers. It takes only its inputs and its parameters
//! from the dump. It computes in float64, so that what differs is flextrain's rounding alone.

mod classifiers;
mod gpt;
mod layers;
mod wgan;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use candle_core::{DType, Device, Result, Tensor, Var};

use crate::dump::Dump;

/// The most by which an element may differ, as a share of its tensor's largest magnitude.
const TOLERANCE: f64 = 1e-4;

impl Dump {
    fn tensor(&self, name: &str) -> Result<Tensor> {
        let entry = self.entry(name);
        Tensor::from_vec(entry.values(), &entry.shape[..], &Device::Cpu)
    }
}

/// One network's parameters, which autograd follows from when a layer first asks for them.
struct Parameters<'a> {
    dump: &'a Dump,
    /// What all their names begin with.
    prefix: &'a str,
    /// What the names of their values in the dump end with, such as `.before`.
    suffix: &'a str,
    variables: RefCell<BTreeMap<String, Var>>,
}

impl<'a> Parameters<'a> {
    fn new(dump: &'a Dump, prefix: &'a str, suffix: &'a str) -> Self {
        Self { dump, prefix, suffix, variables: RefCell::default() }
    }

    fn get(&self, layer: &str, tensor: &str) -> Result<Tensor> {
        let name = format!("{}{layer}.{tensor}", self.prefix);
        let initial = Var::from_tensor(&self.dump.tensor(&format!("{name}{}", self.suffix))?)?;
        Ok(self.variables.borrow_mut().entry(name).or_insert(initial).as_tensor().clone())
    }

    /// Holds all the dump's entries that end in `site` to the gradients of `loss`.
    fn check_gradients(&self, loss: &Tensor, site: &str) -> Result<()> {
        let variables = self.variables.borrow();
        let names = self.dump.entries.keys().filter_map(|name| name.strip_suffix(site));
        let in_dump = BTreeSet::from_iter(names.filter(|name| name.starts_with(self.prefix)));
        assert_eq!(in_dump, variables.keys().map(String::as_str).collect());

        let gradients = loss.backward()?;
        for (name, variable) in variables.iter() {
            let name = format!("{name}{site}");
            assert_close(&name, &self.dump.tensor(&name)?, gradients.get(variable).unwrap())?;
        }
        Ok(())
    }

    /// Checks the logged loss and the gradients of a network that gave these logits, a row for each label.
    fn check_cross_entropy(&self, logits: &Tensor) -> Result<()> {
        let labels = Tensor::new(self.dump.labels(), &Device::Cpu)?;
        let mean = candle_nn::loss::cross_entropy(logits, &labels)?;
        assert_close("the loss", &Tensor::new(self.dump.logged["loss"], &Device::Cpu)?, &mean)?;
        // Stored gradients are sums over the batch.
        self.check_gradients(&(mean * labels.elem_count() as f64)?, ".gradient")
    }
}

fn assert_close(name: &str, found: &Tensor, expected: &Tensor) -> Result<()> {
    assert_eq!(found.dims(), expected.dims(), "{name}");
    let found = found.flatten_all()?.to_vec1::<f64>()?;
    let expected = expected.to_dtype(DType::F64)?.flatten_all()?.to_vec1::<f64>()?;
    let largest = expected.iter().map(|value| value.abs()).fold(0.0, f64::max);
    assert!(largest > 0.0, "{name} is all zero, which checks nothing");
    for (at, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= TOLERANCE * largest, "{name}[{at}] is {found}, not {expected}");
    }
    Ok(())
}
