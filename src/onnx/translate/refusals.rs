//! One error for all the nodes that are refused.

use std::collections::BTreeMap;

use anyhow::{Error, Result, anyhow, bail};

use crate::onnx::exporter::module_of;
use crate::onnx::printable::printable;
use crate::onnx::proto::NodeProto;
use crate::onnx::steps::{Kind, Step, StepId, needed_for};

/// The nodes' names, by operation and reason.
#[derive(Default)]
pub struct Refusals(BTreeMap<String, Vec<String>>);

impl Refusals {
    pub fn add(&mut self, node: &NodeProto, reason: &Error) {
        let module = module_of(node);
        // The older exporter's names show the module already.
        let name = match module.is_empty() || node.name.starts_with('/') {
            true => node.label(),
            false => format!("{} in {module}", node.label()),
        };
        self.0.entry(format!("{} ({reason:#})", printable(&node.op_type))).or_default().push(name);
    }

    /// Refuses the steps that are supported only as part of something, if `ends` still need them on their own.
    pub fn add_leftovers(&mut self, steps: &[Step], ends: &[StepId]) {
        for id in needed_for(steps, ends) {
            let reason = match steps[id].kind {
                Kind::Pad(_) => anyhow!("it is supported only just before a convolution or a pooling"),
                Kind::Erf | Kind::Cube => anyhow!("it is supported only as part of a GELU"),
                _ => continue,
            };
            if let Some(node) = steps[id].node {
                self.add(node, &reason);
            }
        }
    }

    pub fn into_result(self) -> Result<()> {
        let count: usize = self.0.values().map(Vec::len).sum();
        if count == 0 {
            return Ok(());
        }
        let lines =
            Vec::from_iter(self.0.iter().map(|(reason, nodes)| format!("  {reason}: {}", nodes.join(", "))));
        bail!(
            "{count} of its nodes cannot be used; change the network to do without them (docs/onnx-operations.md \
             lists what is supported):\n{}",
            lines.join("\n")
        )
    }
}
