//! Running the members of a sweep.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;

use super::folder::{Existing, Folder, refuse_conflicts, stored_config};
use super::record::{Record, Status};
use super::run::{Job, run};
use super::{checkpoint, runtime};
use crate::config::Config;
use crate::config::sweep::Member;
use crate::support::{interrupt, machine, name_of, note};

/// How the folder's run ended, if it has these very settings and nothing is left to do.
fn outcome(folder: &Path, config: &Config) -> Option<Status> {
    let (status, earlier) = (Record::read(folder)?.status, stored_config(folder).ok()??);
    let same = config.conflicts(&earlier).ok()?.is_empty()
        && (config.epochs, config.max_steps, &config.data)
            == (earlier.epochs, earlier.max_steps, &earlier.data);
    Some(status).filter(|status| same && matches!(status, Status::Finished | Status::Diverged))
}

/// What keeps the folder's checkpoint from being resumed with `config`.
fn conflicts(folder: &Path, config: &Config, existing: Existing) -> Vec<String> {
    let resumes = existing == Existing::Resume && folder.join(checkpoint::FILE).exists();
    let earlier = stored_config(folder).ok().flatten().filter(|_| resumes);
    earlier.and_then(|earlier| config.conflicts(&earlier).ok()).unwrap_or_default()
}

/// Refuses a sweep with a run that this machine cannot take.
pub fn check_machine(members: &[Member]) -> Result<()> {
    members
        .iter()
        .try_for_each(|member| member.config.check_memory(1).and(runtime::engine(&member.config)).map(drop))
}

/// Refuses a sweep whose folder holds runs with other settings: its report would mix the two.
pub fn check_folder(sweep: &Path, members: &[Member], existing: Existing) -> Result<()> {
    members.iter().try_for_each(|member| {
        let folder = sweep.join(&member.folder);
        refuse_conflicts(&folder, &conflicts(&folder, &member.config, existing))
    })
}

/// What running the sweep would do with a member.
pub fn intention(sweep: &Path, member: &Member, existing: Existing) -> String {
    let folder = sweep.join(&member.folder);
    match outcome(&folder, &member.config) {
        _ if existing == Existing::Overwrite || Record::read(&folder).is_none() => "start".into(),
        _ if !conflicts(&folder, &member.config, existing).is_empty() => "conflict".into(),
        Some(status) => format!("skip ({})", name_of(&status)),
        None => "resume".into(),
    }
}

/// Leaves a record of a run that failed before it had a checkpoint, and so has nothing to lose.
fn record_failure(job: &Job, error: &anyhow::Error) -> Result<()> {
    let folder = Folder::claim(job.folder, Existing::Resume)?;
    if !folder.has_checkpoint() {
        folder.write_config(job.config)?;
        Record { status: Status::Failed, message: Some(format!("{error:#}")), ..Record::default() }
            .write(job.folder)?;
    }
    Ok(())
}

/// Returns whether the member failed. Diverging is a result, not a failure.
fn attend(job: &Job) -> bool {
    if let Some(status) = outcome(job.folder, job.config).filter(|_| job.existing != Existing::Overwrite) {
        note(format_args!("{}: already {}", job.label, name_of(&status)));
        return false;
    }
    let outcome = run(job);
    let failed = Status::after(&outcome) == Status::Failed;
    if let Err(error) = &outcome {
        note(format_args!("{}: {}{error:#}", job.label, if failed { "failed: " } else { "" }));
        if failed {
            // The folder may be the very cause, and the failure has been reported.
            let _ = record_failure(job, error);
        }
    }
    failed
}

/// Runs `jobs` members at a time, and returns how many failed.
pub fn run_all(
    sweep: &Path,
    members: &[Member],
    jobs: usize,
    existing: Existing,
    draw: fn(&Path) -> Result<()>,
) -> usize {
    let (next, failures, jobs) = (AtomicUsize::new(0), AtomicUsize::new(0), jobs.min(members.len()));
    let work = || {
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(member) = members.get(index).filter(|_| interrupt::check().is_ok()) else { return };
            let mut config = member.config.clone();
            if jobs > 1 {
                config.threads = Some((config.threads.unwrap_or_else(machine::cores) / jobs).max(1));
            }
            let label = format!("[{}/{}] {}", index + 1, members.len(), member.folder);
            let failed =
                attend(&Job { config: &config, folder: &sweep.join(&member.folder), existing, label, draw });
            failures.fetch_add(failed.into(), Ordering::Relaxed);
        }
    };
    std::thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(work))));
    failures.into_inner()
}
