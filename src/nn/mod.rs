//! Networks as graphs of operations, with their forward and backward passes, the loss and the optimizers.
//!
//! ```text
//! GraphBuilder ──finish──▶ Graph ──fuse──▶ Architecture ──with parameters──▶ Network
//!   nodes, each one          checked          layers, each of which             runs forward and
//!   plain operation                           stores one tensor                 backward
//! ```
//!
//! An operation is one file in `operations`. Nothing here knows which format it runs in: every tensor is
//! stored through [`Pass::store`], which asks the tensor's site. Nothing here waits for the engine either, but
//! [`Pass::read`] and the exchanges of a divided run.

mod architecture;
mod backward;
mod division;
mod dump;
mod dumping;
mod float32;
mod forward;
mod fusion;
mod gradients;
mod graph;
mod loss;
mod loss_scaling;
mod loss_total;
mod network;
mod operation;
pub mod operations;
mod optimizer;
mod parameter;
mod parameter_spec;
mod pass;
mod past;
mod product_layers;
mod products;
mod reads;
mod recomputation;
mod repetition;
mod routine;
mod shape;
mod sites;
mod statistics;
mod store;
#[cfg(test)]
mod tests;

pub use architecture::Architecture;
pub use backward::Wanted;
pub use dump::{Dump, DumpLayout, Dumped, DumpedBlocks, DumpedProduct, DumpedWrite};
pub use float32::Float32Network;
pub use forward::{Mode, Tape};
pub use graph::{Graph, GraphBuilder, ValueId};
#[cfg(test)]
pub use loss::{Loss, softmax_cross_entropy};
pub use loss::{Scores, upload_labels};
pub use loss_scaling::{LossScaler, LossScaling, LossScalingMode};
pub use loss_total::{check_loss, total_loss};
pub use network::Network;
pub use optimizer::{
    Method, Optimizer, SLOTS, SchedulePosition, SecondMoment, Update, gradient_norm, queue_gradient_squares,
};
pub use parameter::Parameter;
pub use parameter_spec::{Init, ParameterId, ParameterSpec};
pub use pass::Pass;
pub use past::Past;
pub use products::{ConvMultiplier, Factor, Multiplier, matrix_product};
pub use shape::Shape;
pub use sites::Sites;
pub use statistics::Calibration;
