//! Which of a file's constants are trained, and where that differs from the network that was exported.

use std::sync::Arc;

use super::{Call, Features, Translator};
use crate::onnx::constants::Constant;
use crate::onnx::exporter::{EXPORT_AGAIN, Kept};

impl<'a> Translator<'a> {
    /// The initializer, if it may be a parameter, that `constant` is or is computed from.
    pub(super) fn parameter_behind(&self, constant: &Constant) -> Option<Arc<str>> {
        let may_be_parameter = |name: &Arc<str>| match self.exporter.kept_as(name) {
            Kept::Parameter | Kept::Unknown => true,
            Kept::Fixed => false,
        };
        let name = constant.name.clone().filter(may_be_parameter).or(constant.source.clone());
        name.filter(|_| !constant.is_integer)
    }

    /// Notes that training changes `constant`, which is the `tensor` of `module`, as what `key` stands for.
    pub(super) fn note_use(&mut self, constant: &Constant, key: &str, module: &str, tensor: &str) {
        let Some(name) = &constant.name else { return };
        let key = format!("{key} {tensor}");
        let is_split = *self.uses.first_keys.entry(name.clone()).or_insert(key.clone()) != key;
        let in_module = self.uses.first_keys_in_modules.entry(format!("{module}.{tensor} {name}"));
        let is_called_twice = *in_module.or_insert(key.clone()) != key && !module.is_empty();
        let was_merged = || self.exporter.merges_equal_tensors() && constant.is_uniform();
        if is_called_twice || (is_split && !was_merged()) {
            self.obstacles.push(format!(
                "{name} is used twice, and each use would be trained apart; only the filters of like layers, \
                 and their biases, can be shared{}",
                if self.exporter.is_optimized { ", in an export with optimize=False" } else { "" }
            ));
        }
    }

    /// As [`Self::note_use`], for the `tensor` of a layer with weights, which is trained whatever it was.
    pub(super) fn note_weight(&mut self, constant: &Constant, key: &str, module: &str, tensor: &str) {
        self.note_use(constant, key, module, tensor);
        let name = constant.name.as_deref();
        // PyTorch's own layers call their parameters `weight` and `bias`.
        let is_unusual = |name: &&str| {
            self.exporter.kept_as(name) == Kept::Unknown && !name.ends_with(tensor) && !is_generated(name)
        };
        if constant.source.is_none() && self.exporter.is_fixed_weight(constant, module, tensor) {
            self.obstacles.push(format!(
                "{}, a layer's {tensor}, is no parameter of the network, but would be trained; make it an \
                 nn.Parameter",
                name.unwrap_or("a constant")
            ));
        } else if let Some(name) = name.filter(|_| self.exporter.is_pytorch).filter(is_unusual) {
            self.obstacles.push(may_be_a_buffer(name));
        }
    }

    /// Whether to train a constant that is applied to `x`, where that can be done.
    pub(super) fn is_trained(&mut self, call: &Call, constant: &Constant, x: &Features) -> bool {
        let Some(name) = constant.name.as_deref() else { return false };
        // A constant that comes before every layer is taken for the images' normalisation.
        let is_likely = self.follows_parameters[x.step] && !is_generated(name);
        let kept = self.exporter.kept_as(name);
        if kept == Kept::Fixed || (kept == Kept::Unknown && !is_likely) {
            return false;
        }
        let is_bias = call.node.op_type == "Add" && self.steps[x.step].kind.lacks_bias();
        if kept == Kept::Unknown && !is_bias {
            self.obstacles.push(may_be_a_buffer(name));
        }
        self.note_use(constant, &self.steps.len().to_string(), "", "");
        true
    }

    /// Notes each of a node's constants that stands for a parameter which would not be trained.
    pub(super) fn check_constants(&mut self, call: &Call) {
        let operation = call.node.op_type.as_str();
        let has_weights = matches!(operation, "Conv" | "Gemm" | "MatMul" | "BatchNormalization");
        let follows_parameters = call.features.iter().flatten().any(|x| self.follows_parameters[x.step]);
        for constant in call.operands.constants.iter().flatten().filter(|_| operation != "CastLike") {
            let Some(name) = self.parameter_behind(constant) else { continue };
            let is_listed = self.exporter.kept_as(&name) == Kept::Parameter;
            // The images' mean and deviation may be parameters that need no gradient.
            let is_normalisation = !follows_parameters && (!is_listed || matches!(operation, "Sub" | "Div"));
            // Other exporters keep plain numbers as initializers too.
            let is_number = constant.count() == 1 && !self.exporter.is_pytorch && !is_listed;
            if !has_weights && (is_normalisation || is_number) {
                continue;
            }
            let is_untrained = !has_weights && !self.uses.first_keys.contains_key(&name);
            let obstacle = match (&constant.source, is_untrained) {
                (None, false) => continue,
                _ if !is_listed => may_be_a_buffer(&name),
                (Some(_), _) => format!(
                    "{} uses a value that is computed from the parameter {name}, which would get no gradient; use \
                     the parameter as it is",
                    call.node.label()
                ),
                (None, true) => format!(
                    "the parameter {name} would keep its value; outside a layer, only a factor or an addend with \
                     one value for each channel can be trained"
                ),
            };
            self.obstacles.push(obstacle);
        }
    }
}

fn may_be_a_buffer(name: &str) -> String {
    format!("the file does not say whether {name} is a parameter or is fixed; from PyTorch, {EXPORT_AGAIN}")
}

/// Whether an exporter has made this name up for a constant.
fn is_generated(name: &str) -> bool {
    ["onnx::", "val_", "/"].iter().any(|start| name.starts_with(start))
}
