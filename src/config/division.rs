//! Whether a run can be divided among ranks.

use anyhow::{Result, ensure};

use super::{Config, Device};
use crate::engine::HADAMARD_LENGTH;
use crate::format::Accumulator;
use crate::models::Examples;
use crate::quant::{LayerKind, OperandKind, ProductKind, ProductPlan};
use crate::support::error::usage;

/// How many of the batch's rows one block or one run of the Hadamard transform takes together, for each operand of
/// the batch that has such.
fn rows_taken_together(plan: &ProductPlan) -> Vec<usize> {
    let sums_over_batch = plan.product == ProductKind::WeightGradient;
    let blocks =
        [OperandKind::Input, OperandKind::Delta].into_iter().filter_map(|operand| plan.cast(operand)?.block);
    let of_blocks = blocks.map(|block| if sums_over_batch { block.length } else { block.breadth });
    of_blocks.chain((plan.hadamard && sums_over_batch).then_some(HADAMARD_LENGTH)).collect()
}

impl Config {
    /// Refuses a run whose result would change if so many ranks divided its batches.
    pub fn check_division(&self, ranks: usize) -> Result<()> {
        if ranks == 1 {
            return Ok(());
        }
        ensure!(
            self.device == Device::Cpu,
            usage(format!(
                "ranks divide a run only among CPUs, and `device` is {}; use one process, or --device cpu",
                self.device
            ))
        );
        let batch_size = self.batch_size;
        ensure!(
            batch_size.is_multiple_of(ranks),
            usage(format!(
                "{ranks} ranks cannot share a batch of {batch_size} equally; start a number of ranks that divides \
                 `batch_size`"
            ))
        );
        let refusal =
            |reason: String| usage(format!("{reason}, so ranks cannot divide the batch; use one process"));
        ensure!(
            !self.log.accumulator_bits,
            refusal("--accumulator-bits follows each weight gradient's sum from image to image".into())
        );
        let examples = self.model.examples();
        let rows_per_example = if let Examples::Text { context } = examples { context } else { 1 };
        let rules = self.rules();
        let architectures = self.architectures(self.model.usual_classes())?;
        for layer in
            self.product_layers(&architectures).iter().filter(|layer| layer.kind != LayerKind::Attention)
        {
            for &product in &layer.products {
                let name = format!("{}.{}", layer.name, product.name());
                let plan = rules.plan_product(layer.name, layer.kind, product);
                let accumulator =
                    plan.accumulator(plan.formats(layer.stored_formats(product))).map_err(usage)?;
                ensure!(
                    product != ProductKind::WeightGradient || accumulator == Accumulator::AUTO,
                    refusal(format!(
                        "the accumulator {accumulator} sums {name} in order across {}",
                        examples.plural()
                    ))
                );
                ensure!(
                    rows_taken_together(&plan).into_iter().all(|rows| rows_per_example.is_multiple_of(rows)),
                    refusal(format!("the blocks of {name} run across {}", examples.plural()))
                );
            }
        }
        Ok(())
    }
}
