//! Many runs in one folder, from their config to their report: what a sweep and a diagnosis do.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::config::Settings;
use crate::config::sweep::{Member, expand};
use crate::report::{self, Options};
use crate::support::error::usage;
use crate::support::note;
use crate::train::Existing;
use crate::train::inheritance::settings_for_branch;
use crate::train::pins::Pins;
use crate::train::sweep::{Sharing, check_folder, run_all};

/// A sweep's folder, if it is given none.
pub fn usual_folder(config: &str) -> PathBuf {
    Path::new("runs").join(Path::new(config).file_stem().unwrap_or_default())
}

/// Lets the copies that the runs in `out` keep stand in for files that are missing.
pub fn with_spare_copies(file: Settings, out: &Path) -> Settings {
    let runs = std::fs::read_dir(out).into_iter().flatten().flatten();
    runs.fold(file, |file, run| file.with_spare_copies_in(&run.path()))
}

/// The settings of one run of a `config`, with `flags` on top. Any `[sweep]` table is set aside.
pub fn one_run_of(config: &str, flags: Settings) -> Result<Settings> {
    let mut file = Settings::load_or_model(config)?;
    if file.remove("sweep").is_some() {
        // The table would have no effect, and the run would have a format that nobody named.
        ensure!(
            flags.has("format") || flags.has("preset"),
            usage(format!(
                "{config} has a [sweep] table: `flextrain sweep {config}` makes its runs. For one run without that \
                 table, name its --format or --preset"
            ))
        );
        note("note: this is one run, without the [sweep] table");
    }
    Ok(file.under(flags))
}

/// The runs of a sweep into `out`. `config` is a file, a built-in config or a model, and `flags` lie on top of it.
pub fn members_of(config: &str, flags: &Settings, out: &Path) -> Result<Vec<Member>> {
    let file = with_spare_copies(Settings::load_or_model(config)?, out);
    expand(settings_for_branch(file, flags)?, flags)
}

/// Runs the `members` that are this process's share of `all`, and returns the cause of each failure.
pub fn run(
    out: &Path,
    all: &[Member],
    members: &[Member],
    sharing: Sharing,
    existing: Existing,
) -> Result<Vec<String>> {
    check_folder(out, members, existing)?;
    report::check_sweep_folder(out, all)?;
    let pins = Pins::settle(out, all, existing)?;
    let members = members.iter().map(|member| pins.apply(member.clone())).collect::<Result<Vec<_>>>()?;
    Ok(run_all(out, &members, sharing, existing, &pins, report::write_curves))
}

/// Writes summary.csv and the report, and returns the table.
pub fn write_results(out: &Path, members: &[Member], options: &Options) -> Result<String> {
    report::write_summary(out, members)?;
    report::write_report(&[out.to_owned()], out, options)
}
