//! `--baseline`, which the commands that compare share.

use anyhow::Result;
use flextrain::internal::config::sweep::Member;
use flextrain::internal::report::{Baseline, Options};

#[derive(clap::Args)]
pub struct BaselineFlag {
    /// The format, preset or variant that differences are taken from [default: float32]
    #[arg(long = "baseline", value_name = "NAME")]
    pub name: Option<String>,
}

impl BaselineFlag {
    /// The options of a report on runs that are there.
    pub fn options(&self) -> Options {
        let baseline = self.name.as_deref().map_or_else(Baseline::default, Baseline::named);
        Options { baseline, needs_baseline: self.name.is_some(), ..Options::default() }
    }

    /// The options of a report on these runs, once they have been made.
    pub fn options_for(&self, members: &[Member]) -> Result<Options> {
        let options = self.options();
        if options.needs_baseline {
            options.baseline.check_members(members)?;
        }
        Ok(Options { needs_baseline: false, ..options })
    }
}
