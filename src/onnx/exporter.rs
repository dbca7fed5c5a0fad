//! What PyTorch's two exporters leave in a file about the network that it came from.
//!
//! The newer one (`dynamo=True`) notes each node's module and lists the parameters. The older one puts the module
//! in each node's name. A file from anywhere else has neither.

use std::collections::{HashMap, HashSet};

use super::constants::Constant;
use super::metadata::is_from_ultralytics;
use super::printable::printable;
use super::proto::{GraphProto, ModelProto, NodeProto, look_up};
use super::steps::Steps;

/// A node's modules from the outermost in, and then its PyTorch operation: `['', 'layer1', 'layer1.0', 'add']`.
const SCOPES_KEY: &str = "pkg.torch.onnx.name_scopes";
/// Has a line such as `p_fc_bias: PARAMETER target='fc.bias'` for each parameter.
const SIGNATURE_KEY: &str = "pkg.torch.export.ExportedProgram.graph_signature";

/// The newer exporter's optimizer keeps only one of several equal initializers of up to this many values.
const MAX_MERGED_VALUES: usize = 1024;

/// The remedy for whatever an export has lost.
pub const EXPORT_AGAIN: &str =
    "export it with torch.onnx.export(model.train(), (x,), \"net.onnx\", optimize=False)";

/// Drops stack traces and the like, which hold the exporting machine's paths and would change the digest.
pub fn drop_unused_metadata(graph: &mut GraphProto) {
    graph.metadata_props.retain(|entry| entry.key == SIGNATURE_KEY);
    for node in &mut graph.node {
        node.metadata_props.retain(|entry| entry.key == SCOPES_KEY);
    }
}

/// Without its optimizer, the newer exporter may give a node's output the name of an initializer, as when a
/// network has a buffer called `mean` and later takes a mean. This renames such an output, and its later uses.
pub fn rename_clashing_outputs(graph: &mut GraphProto) {
    let initializers: HashSet<&str> = graph.initializer.iter().map(|tensor| tensor.name.as_str()).collect();
    let mut already_read = HashSet::new();
    let mut new_names: HashMap<String, String> = HashMap::new();
    for node in &mut graph.node {
        for input in &mut node.input {
            if let Some(new_name) = new_names.get(input) {
                input.clone_from(new_name);
            } else if let Some(&initializer) = initializers.get(input.as_str()) {
                already_read.insert(initializer);
            }
        }
        for output in node.output.iter_mut().filter(|output| already_read.contains(output.as_str())) {
            let new_name = format!("{output}_output");
            if !output.is_empty() && !initializers.contains(new_name.as_str()) {
                new_names.insert(std::mem::replace(output, new_name.clone()), new_name);
            }
        }
    }
    for output in &mut graph.output {
        if let Some(new_name) = new_names.get(&output.name) {
            output.name.clone_from(new_name);
        }
    }
}

/// The newer exporter's scopes of a node, from the operation outward.
fn scopes(node: &NodeProto) -> Option<impl Iterator<Item = &str>> {
    let list = look_up(&node.metadata_props, SCOPES_KEY)?;
    Some(list.rsplit(',').map(|scope| scope.trim_matches(['[', ']', '\'', ' '])))
}

/// Whether the newer exporter made this node from a PyTorch operation with `word` in its name.
fn comes_from(node: &NodeProto, word: &str) -> bool {
    scopes(node).and_then(|mut scopes| scopes.next()).is_some_and(|operation| operation.contains(word))
}

/// The path of the module that ran a node, such as `layer1.0.conv1`. It is empty for the network itself.
pub fn module_of(node: &NodeProto) -> String {
    if let Some(mut scopes) = scopes(node) {
        let module = scopes.nth(1).filter(|module| !module.starts_with("_empty_nn_module_stack"));
        return printable(module.unwrap_or_default());
    }
    // The older exporter writes `/layer1/layer1.0/conv1/Conv`: a numbered module repeats its parent's name.
    let Some((modules, _)) = node.name.strip_prefix('/').and_then(|name| name.rsplit_once('/')) else {
        return String::new();
    };
    let mut path = Vec::new();
    let mut parent = "";
    for module in modules.split('/') {
        path.push(module.strip_prefix(parent).and_then(|rest| rest.strip_prefix('.')).unwrap_or(module));
        parent = module;
    }
    printable(&path.join("."))
}

/// As [`module_of`], for a node with a weight, whose name may tell more.
pub fn module_with_weight(node: &NodeProto, weight: &Constant) -> String {
    let of_node = module_of(node);
    let of_weight = weight.name.as_deref().and_then(|name| name.strip_suffix(".weight"));
    // The newer exporter may have merged the weight with an equal one, so its note on the node comes first.
    let node_is_sure = scopes(node).is_some() && !of_node.is_empty() && !has_folded_batch_norm(node);
    match of_weight {
        Some(module) if !node_is_sure => module.into(),
        _ => of_node,
    }
}

/// Whether this is a convolution or a linear layer into which the exporter has folded a batch norm.
pub fn has_folded_batch_norm(node: &NodeProto) -> bool {
    let has_new_filter = node.input_name(1).is_some_and(|name| name.starts_with("onnx::Conv_"));
    matches!(node.op_type.as_str(), "Conv" | "Gemm") && (has_new_filter || comes_from(node, "batch_norm"))
}

/// Whether tf2onnx has folded a batch norm into this node, or spelt it out as a factor and an addend.
fn has_keras_batch_norm(node: &NodeProto) -> bool {
    let is_of_norm = |name: &String| name.contains("/batchnorm/") || name.ends_with("_fused_bn");
    node.op_type != "BatchNormalization" && node.input.iter().skip(1).any(is_of_norm)
}

/// Whether this is a Dropout or a batch norm that was exported in training mode.
pub fn is_training(node: &NodeProto) -> bool {
    node.op_type == "Dropout" || node.flag("training_mode") || comes_from(node, "batch_norm_legit_functional")
}

/// What an initializer was in the network.
#[derive(Clone, Copy, PartialEq)]
pub enum Kept {
    Parameter,
    /// A buffer, or a constant that the exporter made.
    Fixed,
    /// The file does not list its parameters.
    Unknown,
}

/// What holds for a whole file.
pub struct Exporter<'a> {
    model: &'a ModelProto,
    pub is_pytorch: bool,
    /// The names of the network's parameters, if the file lists them.
    parameters: Option<HashSet<&'a str>>,
    /// Whether the newer exporter's optimizer has run.
    pub is_optimized: bool,
}

impl<'a> Exporter<'a> {
    pub fn of(model: &'a ModelProto, graph: &'a GraphProto) -> Self {
        let parameter = |line: &'a str| line.split_once("PARAMETER target='")?.1.split('\'').next();
        let signature = look_up(&graph.metadata_props, SIGNATURE_KEY);
        let is_newer = graph.node.iter().any(|node| scopes(node).is_some());
        // The optimizer turns every Constant node into an initializer.
        let has_constant_nodes = graph.node.iter().any(|node| node.op_type == "Constant");
        Self {
            model,
            is_pytorch: model.producer_name == "pytorch",
            parameters: signature.map(|signature| signature.lines().filter_map(parameter).collect()),
            is_optimized: is_newer && !has_constant_nodes,
        }
    }

    /// Whether the network had a parameter of this name, if the file tells.
    pub fn lists_parameter(&self, name: &str) -> Option<bool> {
        self.parameters.as_ref().map(|parameters| parameters.contains(name))
    }

    pub fn kept_as(&self, name: &str) -> Kept {
        match self.lists_parameter(name) {
            Some(true) => Kept::Parameter,
            Some(false) => Kept::Fixed,
            None => Kept::Unknown,
        }
    }

    /// Whether one initializer may stand for several equal tensors.
    pub fn merges_equal_tensors(&self) -> bool {
        self.is_optimized || self.model.producer_name == "tf2onnx"
    }

    /// Whether `constant`, which `module` uses as its `tensor`, is known not to have been a parameter.
    pub fn is_fixed_weight(&self, constant: &Constant, module: &str, tensor: &str) -> bool {
        let is_of_module =
            self.is_optimized && self.kept_as(&format!("{module}.{tensor}")) == Kept::Parameter;
        // Other exporters may keep their weights in Constant nodes, which give them no name.
        !is_of_module
            && constant.name.as_ref().map_or(self.is_pytorch, |name| self.kept_as(name) == Kept::Fixed)
    }

    /// Whether `constant`, which `module` uses as its `tensor`, was a parameter and not made up by the exporter.
    pub fn is_parameter(&self, constant: &Constant, module: &str, tensor: &str) -> bool {
        // The optimizer may have put an equal tensor of another name in a parameter's place.
        let name = match &constant.name {
            None => return false,
            Some(_) if self.is_optimized => format!("{module}.{tensor}"),
            Some(name) => name.to_string(),
        };
        self.lists_parameter(&name).unwrap_or(true)
    }

    /// A key that two uses of a weight share only if the network had one tensor for both.
    pub fn tie_key(&self, weight: &Constant, module: &str) -> Option<String> {
        let may_be_merged = self.is_optimized && weight.count() <= MAX_MERGED_VALUES;
        let user = if may_be_merged { module } else { "" };
        let order = if weight.is_transposed() { "transposed" } else { "" };
        Some(format!("{}\n{user}\n{order}", weight.name.as_ref()?))
    }

    /// What the export has lost of the network, as far as the file shows it.
    pub fn losses(&self, nodes: &[&NodeProto], steps: &Steps) -> Vec<String> {
        let norms = Vec::from_iter(nodes.iter().filter(|node| node.op_type == "BatchNormalization"));
        if nodes.iter().any(|node| has_folded_batch_norm(node)) {
            return vec![format!(
                "the exporter has folded batch norm into the layers before it; {EXPORT_AGAIN}"
            )];
        }
        let is_fused = is_from_ultralytics(self.model)
            && norms.is_empty()
            && nodes.iter().any(|node| node.op_type == "Conv");
        if is_fused || nodes.iter().any(|node| has_keras_batch_norm(node)) {
            return vec![
                "the exporter has turned batch norm into fixed arithmetic, which only PyTorch's can be kept from doing".into(),
            ];
        }

        let mut losses = Vec::new();
        // Only the newer exporter marks a batch norm's mode in every operator set, and leaves out an idle Dropout.
        let is_sure = |node: &NodeProto| self.parameters.is_some() || node.flag("training_mode");
        if nodes.iter().any(|node| is_training(node) && is_sure(node)) {
            losses.extend(norms.iter().filter(|node| !is_training(node)).map(|node| {
                format!(
                    "the batch norm {} was frozen in evaluation mode, but would use each batch's statistics; put \
                     it in training mode, or make it torchvision's FrozenBatchNorm2d",
                    node.label()
                )
            }));
        }
        if self.is_optimized {
            let inputs = nodes.iter().flat_map(|node| &node.input).map(String::as_str);
            let layers = steps.list.iter().filter(|step| step.kind.has_parameters());
            let kept: HashSet<&str> = inputs.chain(layers.map(|step| step.module.as_str())).collect();
            let is_lost = |name: &&&str| {
                let module = name.strip_suffix(".weight").or(name.strip_suffix(".bias"));
                !kept.contains(**name) && !module.is_some_and(|module| kept.contains(module))
            };
            let lost = self.parameters.iter().flatten().filter(is_lost).min();
            losses.extend(lost.map(|name| {
                format!("the exporter has folded the parameter {} away; {EXPORT_AGAIN}", printable(name))
            }));
        }
        losses
    }
}
