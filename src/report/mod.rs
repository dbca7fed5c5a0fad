//! Run folders in, plots and tables out. Nothing here needs more than the files of a run.

mod chart;
mod counts;
mod diagnosis;
mod exports;
mod figures;
mod html;
mod latex;
pub mod narrowing;
mod outputs;
mod runs;
mod style;
mod table;
mod terminal;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rayon::prelude::*;

use crate::config::sweep::Member;
use crate::support::files;
pub use counts::{describe_counts, write_counts};
pub use diagnosis::{check_diagnosis_folder, write_diagnosis};
use figures::{Figure, SiteChoice};
use html::Section;
use outputs::{CURVES, FIGURE_FORMS, FileNames, REPORT, SUMMARY, TABLE};
pub use outputs::{check_run_folder, check_sweep_folder};
pub use runs::Baseline;
use runs::{Experiment, Run, Sites, experiments, find_runs};
use table::Table;

/// Writes curves.svg in a run's folder, from however many rows it has so far.
pub fn write_curves(run: &Path) -> Result<()> {
    check_run_folder(run)?;
    let runs = [Run::read(run, String::new())?];
    outputs::write_sealed(
        &run.join(CURVES),
        &figures::curves::of_one_run(&experiments(&runs, &Baseline::default())[0]).svg(),
    )
}

/// Writes summary.csv in a sweep's folder: one row for each run, however it ended. Variants are in the order of the
/// `members`, and reports follow that.
pub fn write_summary(sweep: &Path, members: &[Member]) -> Result<()> {
    outputs::check(sweep, [SUMMARY])?;
    let mut runs = find_runs(&[sweep.to_owned()])?;
    runs.sort_by_cached_key(|run| {
        let has_variant =
            |member: &Member| member.config.variant.as_deref().unwrap_or_default() == run.setting("variant");
        members.iter().position(has_variant).unwrap_or(usize::MAX)
    });
    exports::summary(&sweep.join(SUMMARY), &runs)
}

/// How a report is to differ from the usual one.
#[derive(Default)]
pub struct Options {
    /// Patterns of the sites to draw traces and histograms of.
    pub sites: Vec<String>,
    pub baseline: Baseline,
    /// Whether it is an error if no run is the baseline. A sweep's may be another shard's, and have yet to begin.
    pub needs_baseline: bool,
    /// Whether figures go without titles and captions.
    pub is_bare: bool,
    /// HTML that opens the page.
    pub preface: String,
}

impl Options {
    /// With differences from the format, preset or variant of this name, which a run must then have, or else from float32.
    pub fn against(name: Option<&str>) -> Self {
        let baseline = name.map_or_else(Baseline::default, Baseline::named);
        Self { baseline, needs_baseline: name.is_some(), ..Self::default() }
    }

    /// For a report on these runs, once they have been made. The baseline is looked for among them now.
    pub fn for_members(self, members: &[Member]) -> Result<Self> {
        if self.needs_baseline {
            self.baseline.check_members(members)?;
        }
        Ok(Self { needs_baseline: false, ..self })
    }
}

/// Where a report on these folders goes, if it is given no place.
pub fn usual_folder(folders: &[PathBuf]) -> PathBuf {
    if let [only] = folders { only.join("plots") } else { "plots".into() }
}

/// Writes a figure as SVG, PNG and PDF.
fn write_figure(out: &Path, Figure { name, canvas }: &Figure) -> Result<()> {
    outputs::write_sealed(&out.join(format!("{name}.svg")), &canvas.svg())?;
    let png = chart::to_png(canvas).with_context(|| format!("cannot draw {name}.png"))?;
    files::replace(&out.join(format!("{name}.png")), png)?;
    let pdf = chart::to_pdf(canvas).with_context(|| format!("cannot draw {name}.pdf"))?;
    files::replace(&out.join(format!("{name}.pdf")), pdf)
}

/// Writes every figure, table.tex and report.html for the runs in or below `dirs`, and returns the closing table.
pub fn write_report(dirs: &[PathBuf], out: &Path, options: &Options) -> Result<String> {
    let runs = find_runs(dirs)?;
    if options.needs_baseline {
        options.baseline.check(&Vec::from_iter(runs.iter().map(|run| &run.settings)))?;
    }
    let mut experiments = experiments(&runs, &options.baseline);
    experiments.iter_mut().for_each(|experiment| experiment.is_bare = options.is_bare);
    let mut choice = SiteChoice::new(&options.sites);
    let mut names = FileNames::default();
    let sections: Result<Vec<_>> = experiments.iter().map(|e| section(e, &mut choice, &mut names)).collect();
    let sections = sections?;
    choice.check()?;

    let figures: Vec<_> =
        sections.iter().flat_map(|s| [&s.results, &s.health, &s.tensors]).flatten().collect();
    let with_sites = || sections.iter().filter(|section| !section.health.is_empty());
    for Figure { name, .. } in &figures {
        outputs::check(out, FIGURE_FORMS.map(|form| format!("{name}.{form}")))?;
    }
    outputs::check(out, with_sites().map(|section| section.sites_file.as_str()).chain([REPORT, TABLE]))?;

    fs::create_dir_all(out).with_context(|| format!("cannot create the folder {}", out.display()))?;
    figures.par_iter().try_for_each(|figure| write_figure(out, figure))?;
    for section in with_sites() {
        exports::sites(&out.join(&section.sites_file), section.experiment, &section.sites)?;
    }
    outputs::write_sealed(&out.join(REPORT), &html::page(&options.preface, &sections))?;

    let tables: String =
        sections.iter().map(|section| latex::table(section.experiment, &section.table)).collect();
    outputs::write_sealed(&out.join(TABLE), &format!("{}{tables}% ", latex::HEADING))?;

    let text = |Section { experiment, table, .. }: &Section| table.text(&experiment.heading());
    Ok(sections.iter().map(text).collect::<Vec<_>>().join("\n"))
}

fn section<'a>(
    experiment: &'a Experiment,
    choice: &mut SiteChoice,
    names: &mut FileNames,
) -> Result<Section<'a>> {
    let sites: Vec<_> =
        experiment.groups.par_iter().map(|group| Sites::read(group.runs.iter().copied())).collect();
    let sites = sites.into_iter().collect::<Result<Vec<_>>>()?;
    let mut results = figures::curves::figures(experiment);
    results.extend(figures::gap::figure(experiment));
    results.extend(figures::widths::figures(experiment));
    results.extend(figures::sizing::bits_moved(experiment));
    results.extend(figures::sizing::accumulator_bits(experiment)?);
    results.extend(figures::samples::figure(experiment)?);
    let mut health = figures::health::figures(experiment, &sites);
    let mut tensors = figures::autoflex::figures(experiment, choice)?;
    tensors.extend(figures::histograms::figures(experiment, choice)?);
    for figure in results.iter_mut().chain(&mut health).chain(&mut tensors) {
        figure.name = names.fresh(experiment.model(), &figure.name);
    }
    let sites_file = names.fresh(experiment.model(), "sites") + ".csv";
    Ok(Section {
        experiment,
        table: Table::new(experiment, &sites)?,
        sites,
        results,
        health,
        tensors,
        sites_file,
    })
}
