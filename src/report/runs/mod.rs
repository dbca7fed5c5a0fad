//! Reading run folders, and grouping them for comparison.

mod group;
mod labels;
mod metric;
mod run;
mod sheet;
mod sites;

pub use group::{Experiment, Group, experiments};
pub use metric::{Metric, Spread};
pub use run::{Evaluation, Run, Status, find_runs};
pub use sheet::{ROLES, Row};
pub use sites::{Measure, Site, Sites};
