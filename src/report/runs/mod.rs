//! Reading run folders, and grouping them for comparison.

mod baseline;
mod group;
mod identity;
mod labels;
mod metric;
mod noise;
mod overflows;
mod run;
mod search;
mod sheet;
mod sites;

pub use crate::train::record::Status;
pub use baseline::Baseline;
pub use group::{Experiment, Group, experiments};
pub use identity::{differing, identities, obstacles, rounds};
pub use metric::{Metric, Spread, student_t};
pub use noise::check_comparable;
pub use overflows::Overflows;
pub use run::{Evaluation, Run};
pub use search::find_runs;
pub use sheet::{ROLES, Row};
pub use sites::{Measure, Site, Sites};
