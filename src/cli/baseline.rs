//! `--baseline`, which the commands that compare share.

use anyhow::Result;
use flextrain::internal::config::sweep::Member;
use flextrain::internal::report::Options;

#[derive(clap::Args)]
pub struct BaselineFlag {
    /// The format, preset or variant that differences are taken from [default: float32]
    #[arg(long = "baseline", value_name = "NAME")]
    pub name: Option<String>,
}

impl BaselineFlag {
    /// The options of a report on runs that are there.
    pub fn options(&self) -> Options {
        Options::against(self.name.as_deref())
    }

    /// The options of a report on these runs, once they have been made.
    pub fn options_for(&self, members: &[Member]) -> Result<Options> {
        self.options().for_members(members)
    }
}
