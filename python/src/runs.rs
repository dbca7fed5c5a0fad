//! `train`, `sweep` and `plot`. Each tells a listener its kind of event and what it holds.

use std::path::PathBuf;

use anyhow::bail;
use flextrain::internal::config::Settings;
use flextrain::internal::support::interrupt;
use flextrain::internal::train::sweep::{Sharing, check_machine};
use flextrain::internal::{batch, report};
use flextrain::{Event, Existing, Monitor, Number, Run};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::settings::from_json;
use crate::threads::{OnException, patiently};

fn tell(listener: &Bound<PyAny>, event: Event, member: Option<String>) -> PyResult<()> {
    let columns = match event {
        Event::Step(metrics) => metrics.columns(),
        Event::Evaluation(metrics) => metrics.columns(),
        Event::Note(text) => return listener.call1(("note", text)).map(drop),
        Event::Warning { text, .. } => return listener.call1(("warning", text)).map(drop),
        _ => return Ok(()),
    };
    let row = PyDict::new(listener.py());
    member.map(|member| row.set_item("run", member)).transpose()?;
    for (name, number) in columns {
        match number {
            Number::Count(count) => row.set_item(name, count)?,
            // The callback gets the number that the CSV holds.
            Number::Real(_) => row.set_item(name, number.to_string().parse::<f64>()?)?,
        }
    }
    listener.call1(("row", row)).map(drop)
}

fn listening<T: Send + 'static>(
    listener: &Bound<PyAny>,
    work: impl FnOnce(&Monitor) -> anyhow::Result<T> + Send + 'static,
) -> PyResult<T> {
    patiently(listener.py(), OnException::Stop, |event, member| tell(listener, event, member), work)
}

/// Returns the run's folder.
#[pyfunction]
pub fn train(
    config: String,
    settings: String,
    out: Option<PathBuf>,
    resume: bool,
    overwrite: bool,
    listener: &Bound<PyAny>,
) -> PyResult<PathBuf> {
    let existing = match (resume, overwrite) {
        (true, _) => Existing::Resume,
        (_, true) => Existing::Overwrite,
        _ => Existing::Refuse,
    };
    listening(listener, move |monitor| {
        let given = from_json(&settings)?;
        let resolve = if Settings::names_model(&config) { Run::new } else { Run::from_config };
        let settings = batch::one_run_of(&config, given)?;
        let run = resolve(settings.into(), out.as_deref(), existing, monitor)?;
        let folder = run.folder().to_owned();
        run.train()?;
        Ok(folder)
    })
}

/// Returns the sweep's folder, the names of its runs, and the table.
#[pyfunction]
pub fn sweep(
    config: String,
    settings: String,
    out: Option<PathBuf>,
    jobs: Option<usize>,
    overwrite: bool,
    baseline: Option<String>,
    listener: &Bound<PyAny>,
) -> PyResult<(PathBuf, Vec<String>, String)> {
    listening(listener, move |_| {
        let mut given = from_json(&settings)?;
        let devices = given.take_device_list()?;
        let out = out.unwrap_or_else(|| batch::usual_folder(&config));
        let members = batch::members_of(&config, &given, &out)?;
        let options = report::Options::against(baseline.as_deref()).for_members(&members)?;
        let sharing = Sharing { jobs: jobs.unwrap_or(devices.len().max(1)), devices: &devices };
        check_machine(&members, sharing)?;
        let existing = if overwrite { Existing::Overwrite } else { Existing::Resume };
        let failures = batch::run(&out, &members, &members, sharing, existing)?;
        interrupt::check()?;
        let table = batch::write_results(&out, &members, &options)?;
        if let Some(first) = failures.first() {
            bail!("{} of {} runs failed. The first: {first}", failures.len(), members.len());
        }
        Ok((out, members.into_iter().map(|member| member.folder).collect(), table))
    })
}

/// Returns the table.
#[pyfunction]
pub fn plot(
    folders: Vec<PathBuf>,
    out: Option<PathBuf>,
    baseline: Option<String>,
    sites: Vec<String>,
    is_bare: bool,
    listener: &Bound<PyAny>,
) -> PyResult<String> {
    listening(listener, move |_| {
        let out = out.unwrap_or_else(|| report::usual_folder(&folders));
        let options = report::Options { sites, is_bare, ..report::Options::against(baseline.as_deref()) };
        report::write_report(&folders, &out, &options)
    })
}
