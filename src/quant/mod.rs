//! The quantization layer, which decides the format and the scale of every tensor that a kernel stores.
//!
//! A [`Site`] is one use of one tensor, such as a layer's output. A *write* is one storing of that tensor, and
//! takes these steps:
//!
//! ```text
//! 1. Site::measure        Only if the site has to see the tensor's extremes first: the kernel runs once without
//!                         storing, and the site chooses a scale from what it reports.
//! 2. Site::begin_write    The site gives the kernel a StoreRequest: format, scale and rounding.
//! 3. (the kernel)         The kernel rounds and stores its result, and answers with a StoreReport.
//! 4. Site::record         Once that has been read, the site updates its statistics, and its Policy chooses the
//!                         next write's scale.
//! ```
//!
//! A [`QuantRules`] holds the user's rules, from which each site gets its format, rounding and policy. A [`Quantizer`]
//! owns all the sites of a run. A product's operand is a site too, if a [`ProductRule`] casts it.
//!
//! The symbols are those of the Flexpoint paper (Köster et al., 2017):
//!
//! | Term | Means |
//! | --- | --- |
//! | code | A stored number before it is multiplied by the scale. In a flex format, an N-bit integer mantissa. |
//! | κ, scale | The power of two that all codes of a tensor share: value = code · κ. |
//! | shift | log2 κ. A larger shift gives a wider range and coarser steps. |
//! | e, exponent | The shift as the format encodes it, which grows as κ shrinks. |
//! | Γ | The largest magnitude among a tensor's codes. |
//! | Φ | Γκ, the largest magnitude among its stored values. |
//! | χ | A policy's prediction of the next write's Φ. |

mod autoflex;
mod exchange;
mod idle;
mod incidents;
pub mod log2;
mod noise;
mod operand;
mod policy;
mod product_plan;
mod product_rules;
mod quantizer;
mod rules;
mod site;
mod tally;
#[cfg(test)]
mod tests;
mod validate;
mod validate_products;

pub use autoflex::Autoflex;
pub use exchange::{CastReport, Counts, StoreReport, StoreRequest};
pub use idle::{Idle, Outcome, Workload};
pub use incidents::Incident;
pub use operand::{LayerKind, OperandId, OperandKind, ProductKind};
pub use policy::{Delayed, Dfxp, Policy, Scaling};
pub use product_plan::{ProductLayer, ProductPlan};
pub use product_rules::{Cast, ProductRule};
pub use quantizer::{LogOptions, ProductTallies, ProductTally, Quantizer, SavedSite, SharedSite, SiteName};
pub use rules::{Choice, LayerRule, QuantRules, Role, Rule};
pub use site::{Measurement, PastWrite, Sampling, Site, TracedWrite};
pub use tally::{SiteStatistics, SumStatistics, bins_of};
