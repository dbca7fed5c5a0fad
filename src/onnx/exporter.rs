//! What PyTorch's two exporters leave in a file about the network that it came from.
//!
//! The newer one (`dynamo=True`) notes each node's module and lists the parameters. The older one puts the module
//! in each node's name. A file from anywhere else has neither.

use std::collections::{HashMap, HashSet};

use super::constants::Constant;
use super::names::printable;
use super::proto::{GraphProto, NodeProto, look_up};

/// A node's modules from the outermost in, and then its PyTorch operation: `['', 'layer1', 'layer1.0', 'add']`.
const SCOPES_KEY: &str = "pkg.torch.onnx.name_scopes";
/// Has a line such as `p_fc_bias: PARAMETER target='fc.bias'` for each parameter.
const SIGNATURE_KEY: &str = "pkg.torch.export.ExportedProgram.graph_signature";

/// The newer exporter's optimizer keeps only one of several equal initializers of up to this many values.
const MAX_MERGED_VALUES: usize = 1024;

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

/// What holds for a whole file.
pub struct Exporter<'a> {
    /// The names of the network's parameters, if the file lists them.
    parameters: Option<HashSet<&'a str>>,
    /// Whether the newer exporter's optimizer has run.
    is_optimized: bool,
}

impl<'a> Exporter<'a> {
    pub fn of(graph: &'a GraphProto) -> Self {
        let parameter = |line: &'a str| line.split_once("PARAMETER target='")?.1.split('\'').next();
        let signature = look_up(&graph.metadata_props, SIGNATURE_KEY);
        let is_newer = graph.node.iter().any(|node| scopes(node).is_some());
        // The optimizer turns every Constant node into an initializer.
        let has_constant_nodes = graph.node.iter().any(|node| node.op_type == "Constant");
        Self {
            parameters: signature.map(|signature| signature.lines().filter_map(parameter).collect()),
            is_optimized: is_newer && !has_constant_nodes,
        }
    }

    /// Whether the network had a parameter of this name, if the file tells.
    pub fn lists_parameter(&self, name: &str) -> Option<bool> {
        self.parameters.as_ref().map(|parameters| parameters.contains(name))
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
}

/// What the export has lost or changed.
pub fn warnings(graph: &GraphProto) -> Vec<String> {
    let mut warnings = Vec::new();
    let folded = graph.node.iter().filter(|node| has_folded_batch_norm(node)).count();
    if folded > 0 {
        warnings.push(format!(
            "the exporter folded batch norm into {folded} of this file's layers, which makes another network to \
             train; keep it with torch.onnx.export(model, (x,), \"net.onnx\", optimize=False), or with \
             do_constant_folding=False for the older exporter (dynamo=False)"
        ));
    }
    let was_traced_in_training = graph.node.iter().any(|node| node.flag("training_mode"));
    if was_traced_in_training {
        warnings.push(
            "this file's batch norms were exported in training mode, in which the older exporter moves their \
             running statistics toward the example batch; to keep them, export with dynamo=True and optimize=False"
                .into(),
        );
    }
    let shows_training =
        |node: &NodeProto| node.op_type == "Dropout" || comes_from(node, "batch_norm_legit_functional");
    if !was_traced_in_training && !graph.node.iter().any(shows_training) {
        warnings.push(
            "this file has no Dropout, which an export in evaluation mode leaves out; if the network has any, keep \
             it with torch.onnx.export(model.train(), (x,), \"net.onnx\", optimize=False)"
                .into(),
        );
    }
    warnings
}
