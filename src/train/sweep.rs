//! Running the members of a sweep.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use anyhow::Result;

use super::arithmetic::Arithmetic;
use super::folder::{Existing, Folder, check_files, refuse_conflicts, stored_config};
use super::pins::Pins;
use super::record::{Record, Status};
use super::run::{Job, run};
use super::spread::Spread;
use super::{checkpoint, runtime};
use crate::config::sweep::Member;
use crate::config::{Config, Device};
use crate::support::events::Monitor;
use crate::support::{interrupt, name_of, note};

/// What a sweep has to do about one folder.
enum Action {
    Start,
    Resume,
    /// Its run has these very settings, and ended so.
    Over(Status),
    /// What keeps its checkpoint from being resumed.
    Conflicts(Vec<String>),
}

/// A folder that cannot be read is left for the run itself to explain.
fn action_for(folder: &Path, config: &Config, existing: Existing) -> Action {
    if existing.in_folder(folder).overwrites() {
        return Action::Start;
    }
    let status =
        Record::read(folder).map(|record| if record.is_evaluation { Status::Failed } else { record.status });
    if let Ok(Some(earlier)) = stored_config(folder)
        && let Ok(conflicts) = config.conflicts(&earlier)
    {
        let same = conflicts.is_empty()
            && (config.epochs, config.max_steps, &config.data, &config.classes)
                == (earlier.epochs, earlier.max_steps, &earlier.data, &earlier.classes);
        if !conflicts.is_empty() && folder.join(checkpoint::FILE).exists() {
            return Action::Conflicts(conflicts);
        }
        if same && let Some(status @ (Status::Finished | Status::Diverged)) = status {
            return Action::Over(status);
        }
    }
    if status.is_some() { Action::Resume } else { Action::Start }
}

/// How a sweep's runs share the machine.
#[derive(Clone, Copy)]
pub struct Sharing<'a> {
    /// Runs at a time.
    pub jobs: usize,
    /// The devices to spread them over. With none, each run has the device of its own settings.
    pub devices: &'a [Device],
}

/// A member's settings on the `device` that it was given, if any.
fn placed(member: &Member, device: Option<Device>) -> Config {
    let mut config = member.config.clone();
    config.device = device.unwrap_or(config.device);
    config
}

/// Refuses `runs` of which any cannot run alone, or whose `first` ones do not fit together on their devices.
fn check_engines(mut runs: Vec<Config>, first: &[&Config]) -> Result<()> {
    let choice = |run: &Config| (run.device, run.engine, run.isa);
    // Opening a GPU is slow, so each engine is opened once. It is closed before any run begins.
    while let Some(example) = runs.first().cloned() {
        let engine = runtime::engine(&example)?;
        for run in runs.extract_if(.., |run| choice(run) == choice(&example)) {
            run.check_memory(run.model.usual_classes())?;
            runtime::check_room(&run, &*engine, run.model.usual_classes(), true)?;
        }
        let neighbours = Vec::from_iter(first.iter().copied().filter(|run| run.device == example.device));
        runtime::check_shared_room(&neighbours, &*engine)?;
    }
    Ok(())
}

/// Refuses a sweep with a run that some device cannot take, or whose first runs do not fit together.
pub fn check_machine(members: &[Member], Sharing { jobs, devices }: Sharing) -> Result<()> {
    let spread = Spread::new(devices);
    let places = Vec::from_iter((0..jobs).map(|_| spread.place()));
    let first_devices = places.iter().map(|place| place.as_ref().map(|place| place.device));
    let first =
        Vec::from_iter(members.iter().zip(first_devices).map(|(member, device)| placed(member, device)));
    let first = Vec::from_iter(&first);

    let choices = if devices.is_empty() { vec![None] } else { devices.iter().copied().map(Some).collect() };
    for device in choices {
        check_engines(members.iter().map(|member| placed(member, device)).collect(), &first)?;
    }
    if first.len() > 1 { Config::check_shared_memory(&first) } else { Ok(()) }
}

/// Refuses a sweep whose folder holds runs with other settings, or users' files that are in the way.
pub fn check_folder(sweep: &Path, members: &[Member], existing: Existing) -> Result<()> {
    members.iter().try_for_each(|member| {
        let folder = sweep.join(&member.folder);
        match action_for(&folder, &member.config, existing) {
            Action::Conflicts(conflicts) => refuse_conflicts(&folder, &conflicts),
            Action::Over(_) => Ok(()),
            action @ (Action::Start | Action::Resume) => {
                if matches!(action, Action::Start) {
                    member.config.model.check_trainable()?;
                }
                check_files(&folder, &member.config, existing.in_folder(&folder))
            }
        }
    })
}

/// Whether running the sweep would skip a member.
pub fn is_over(sweep: &Path, member: &Member, existing: Existing) -> bool {
    matches!(action_for(&sweep.join(&member.folder), &member.config, existing), Action::Over(_))
}

/// What running the sweep would do with a member.
pub fn intention(sweep: &Path, member: &Member, existing: Existing) -> String {
    match action_for(&sweep.join(&member.folder), &member.config, existing) {
        Action::Start => "start".into(),
        Action::Resume => "resume".into(),
        Action::Over(status) => format!("skip ({})", name_of(&status)),
        Action::Conflicts(_) => "conflict".into(),
    }
}

/// Leaves a record of a run that failed before it had a checkpoint, and so has nothing to lose.
fn record_failure(job: &Job, error: &anyhow::Error) -> Result<()> {
    let folder = Folder::claim(job.folder, job.config, Existing::Resume)?;
    if !folder.has_checkpoint() {
        folder.write_config(job.config)?;
        let message = Some(format!("{error:#}"));
        Record { status: Status::Failed, message, arithmetic: Arithmetic::current(), ..Record::default() }
            .write(job.folder)?;
    }
    Ok(())
}

/// Adds the cause to `failures` if the member fails. Diverging is a result, not a failure.
fn attend(job: &Job, failures: &Mutex<Vec<String>>) {
    if let Action::Over(status) = action_for(job.folder, job.config, job.existing) {
        let version = Record::read(job.folder).and_then(|record| record.arithmetic.other_version());
        let caveat = version.map_or(String::new(), |version| format!(", in arithmetic version {version}"));
        return note(format_args!("{}: already {}{caveat}", job.label, name_of(&status)));
    }
    let outcome = run(job);
    let Err(error) = &outcome else { return };
    let cause = format!("{error:#}");
    if Status::after(&outcome) != Status::Failed {
        return note(format_args!("{}: {cause}", job.label));
    }
    // The folder may be the very cause, and the failure is reported anyway.
    let _ = record_failure(job, error);
    let mut failures = failures.lock().unwrap_or_else(PoisonError::into_inner);
    let said = if failures.last() == Some(&cause) { "the same cause" } else { &cause };
    note(format_args!("{}: failed: {said}", job.label));
    failures.push(cause);
}

/// Runs `jobs` members at a time, and returns the cause of each failure.
pub fn run_all(
    sweep: &Path,
    members: &[Member],
    Sharing { jobs, devices }: Sharing,
    existing: Existing,
    pins: &Pins,
    draw: fn(&Path) -> Result<()>,
) -> Vec<String> {
    let next = AtomicUsize::new(0);
    let failures = Mutex::default();
    let jobs = jobs.min(members.len());
    let spread = Spread::new(devices);
    let monitor = Monitor::current();
    let work = || {
        monitor.adopt_thread();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(member) = members.get(index).filter(|_| interrupt::check().is_ok()) else { return };
            let place = spread.place();
            let mut config = placed(member, place.as_ref().map(|place| place.device));
            if jobs > 1 {
                config.threads = Some(config.threads_among(jobs));
            }
            let label = format!("[{}/{}] {}", index + 1, members.len(), member.folder);
            let folder = &sweep.join(&member.folder);
            let existing = existing.in_folder(folder);
            let parent_copy = config.from.as_deref().and_then(|from| pins.copy_of(from));
            let job = Job { config: &config, folder, existing, is_in_sweep: true, parent_copy, label, draw };
            monitor.for_member(&member.folder).during(|| attend(&job, &failures));
        }
    };
    std::thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(work))));
    failures.into_inner().unwrap_or_else(PoisonError::into_inner)
}
