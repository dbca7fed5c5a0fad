//! What a resume, a branch (the setting `from`) and an evaluation take over from a stored run.
//!
//! | | Resume | Branch | Evaluation |
//! | --- | --- | --- | --- |
//! | Settings | All but `threads` | All but those that belong to one run alone | All but `threads` |
//! | A new format or preset | Is a conflict | Sets the run's numerics aside | Sets them aside |
//! | Weights | As stored | Rounded again if their format changes | The same |
//! | Optimizer state | As stored | Converted to the new optimizer and format | Not used |
//! | Sites | All, with their statistics | Those whose rules are unchanged | None |
//! | Counters | All | All but those of what has changed | All |
//!
//! All three open the data as the stored run did.

pub mod parent;
mod settings;
mod state;

pub use settings::{settings_for_branch, settings_for_evaluation, settings_for_resume};
