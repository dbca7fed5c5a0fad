//! Putting a graph's nodes in an order in which they can be computed. Converters may leave them in any.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use anyhow::{Result, bail};

use super::proto::NodeProto;

/// Each node after those whose outputs it reads. Nodes that are in such an order keep it.
pub fn in_order(nodes: &[NodeProto]) -> Result<Vec<&NodeProto>> {
    let mut writers = HashMap::new();
    for (index, node) in nodes.iter().enumerate().rev() {
        writers.extend(node.output.iter().filter(|name| !name.is_empty()).map(|name| (name, index)));
    }
    let mut readers = vec![Vec::new(); nodes.len()];
    let mut missing_inputs = vec![0; nodes.len()];
    for (index, node) in nodes.iter().enumerate() {
        for &writer in node.input.iter().filter_map(|name| writers.get(name)) {
            readers[writer].push(index);
            missing_inputs[index] += 1;
        }
    }

    let mut ready =
        BinaryHeap::from_iter((0..nodes.len()).filter(|&at| missing_inputs[at] == 0).map(Reverse));
    let mut ordered = Vec::new();
    while let Some(Reverse(index)) = ready.pop() {
        ordered.push(&nodes[index]);
        for &reader in &readers[index] {
            missing_inputs[reader] -= 1;
            if missing_inputs[reader] == 0 {
                ready.push(Reverse(reader));
            }
        }
    }
    if let Some(stuck) = missing_inputs.iter().position(|&count| count > 0) {
        bail!("its node {} depends on a circle of nodes; export it again", nodes[stuck].label());
    }
    Ok(ordered)
}
