//! The quantization layer: every stored tensor passes through a site, which tells the kernel how to
//! store it and learns from what the kernel saw.

mod autoflex;
mod exchange;
mod plan;
mod policy;
mod quantizer;
mod site;
mod tally;
#[cfg(test)]
mod tests;

pub use autoflex::Autoflex;
pub use exchange::{Counts, StoreReport, StoreRequest};
pub use plan::{LayerRule, Plan, Role, Rule};
pub use policy::{Delayed, Dfxp, Policy, Scaling};
pub use quantizer::{Quantizer, SavedSite, SiteName, Watch};
pub use site::{Need, Site};
pub use tally::Tally;
