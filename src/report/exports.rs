//! The CSVs that the report writes: summary.csv and sites.csv.

use std::path::Path;

use anyhow::Result;

use super::runs::{
    Evaluation, Experiment, Measure, Metric, Overflows, Run, Sites, Status, differing, identities, rounds,
};
use crate::support::files;

/// The settings that summary.csv always has. Others get a column if the sweep varies them, or they round something.
const SETTINGS: [&str; 6] = ["model", "variant", "format", "rounding", "scaling", "seed"];

const RESULTS: [&str; 9] = [
    "train_loss",
    "val_loss",
    "top1_error",
    "top5_error",
    "fid",
    "fid_dims",
    "random_feature_distance",
    "wasserstein_median",
    "perplexity",
];

const COUNTS: [&str; 4] = ["writes", "overflows", "sums", "sum_overflows"];
const SITE_COLUMNS: [&str; 7] = ["group", "synthetic", "site", "role", "format", "writes", "overflows"];
pub const DIAGNOSIS_COLUMNS: [&str; 7] = ["trial", "kind", "role", "flags", "status", "metric", "recovered"];

pub const COUNT_COLUMNS: [&str; 19] = [
    "kind",
    "name",
    "layer",
    "role",
    "times",
    "multiply_adds",
    "masked",
    "terms",
    "a_format",
    "b_format",
    "a_bits",
    "b_bits",
    "accumulator",
    "format",
    "values",
    "bits",
    "bits_written",
    "bits_read",
    "bits_held",
];
pub const NARROWING_COLUMNS: [&str; 11] =
    ["trial", "stage", "part", "format", "bits", "seeds", "metric", "gap", "passes", "bits_moved", "flags"];

/// Whether a CSV's first line is that of one of these, with no column added at its end.
pub fn is_own_header(line: &str) -> bool {
    let columns = Vec::from_iter(line.split(','));
    let last = columns[columns.len() - 1];
    let ends_sites = last == "thinned" || Measure::ALL.map(Measure::column).contains(&last);
    (columns[0] == "run" && columns[1..].starts_with(&SETTINGS) && COUNTS.contains(&last))
        || (columns.starts_with(&SITE_COLUMNS) && ends_sites)
        || [&DIAGNOSIS_COLUMNS[..], &COUNT_COLUMNS, &NARROWING_COLUMNS].contains(&&columns[..])
}

/// Puts an apostrophe before text that a spreadsheet would run as a formula.
pub fn defuse(cell: &str) -> String {
    let formula = cell.trim_start().starts_with(['=', '+', '-', '@']) && cell.parse::<f64>().is_err();
    if formula || cell.starts_with(['\t', '\r']) { format!("'{cell}") } else { cell.to_owned() }
}

fn number(value: Option<f64>) -> String {
    value.map_or(String::new(), |value| value.to_string())
}

pub fn write_verbatim(path: &Path, header: &[impl AsRef<[u8]>], rows: &[Vec<String>]) -> Result<()> {
    files::replace_with(path, |file| {
        let mut writer = csv::Writer::from_writer(file);
        writer.write_record(header)?;
        rows.iter().try_for_each(|row| writer.write_record(row))?;
        Ok(writer.flush()?)
    })
}

pub fn write(path: &Path, header: &[&str], rows: &[Vec<String>]) -> Result<()> {
    let rows = Vec::from_iter(rows.iter().map(|row| row.iter().map(|cell| defuse(cell)).collect()));
    write_verbatim(path, &Vec::from_iter(header.iter().map(|name| defuse(name))), &rows)
}

/// Empty unless the run finished, so that a script which averages a column averages final values.
fn results(run: &Run) -> [Option<f64>; RESULTS.len()] {
    if run.status() != Status::Finished {
        return Default::default();
    }
    let last = run.evaluations.last();
    let evaluated = |column: fn(&Evaluation) -> Option<f64>| last.and_then(column);
    [
        evaluated(|row| row.train_loss),
        evaluated(|row| row.val_loss),
        evaluated(|row| row.top1_error),
        evaluated(|row| row.top5_error),
        evaluated(|row| row.fid),
        evaluated(|row| row.fid_dims),
        evaluated(|row| row.random_feature_distance),
        Metric::Wasserstein.last(run),
        evaluated(|row| row.perplexity),
    ]
}

/// One row for each run.
pub fn summary(path: &Path, runs: &[Run]) -> Result<()> {
    let identities = identities(runs);
    let mut extra = differing(&Vec::from_iter(&identities));
    let all_settings = identities.iter().flatten();
    extra.extend(all_settings.filter(|(key, value)| rounds(key, value)).map(|(key, _)| key.as_str()));
    let settings =
        Vec::from_iter(SETTINGS.into_iter().chain(extra.into_iter().filter(|key| !SETTINGS.contains(key))));
    let header = [&["run"][..], &settings, &["synthetic", "status", "step"], &RESULTS, &COUNTS];
    let mut rows = Vec::new();
    for (run, identity) in runs.iter().zip(&identities) {
        let mut row = vec![run.name.clone()];
        row.extend(
            settings.iter().map(|&key| identity.get(key).map_or(run.setting(key), String::as_str).to_owned()),
        );
        row.extend([
            run.is_synthetic().to_string(),
            run.status().name().to_owned(),
            run.last_step().to_string(),
        ]);
        row.extend(results(run).map(number));
        let sites = Sites::read([run])?;
        for overflows in [sites.overflows.filter(|_| !sites.are_overflows_partial), Overflows::of_sums(run)?]
        {
            row.extend([overflows.map(|all| all.out_of), overflows.map(|all| all.count)].map(number));
        }
        rows.push(row);
    }
    write(path, &header.concat(), &rows)
}

/// One row for each site of each group.
pub fn sites(path: &Path, experiment: &Experiment, sites: &[Sites]) -> Result<()> {
    let mut rows = Vec::new();
    for (group, sites) in experiment.groups.iter().zip(sites) {
        let synthetic = group.runs[0].is_synthetic().to_string();
        for site in &sites.all {
            let mut row =
                [&group.label, &synthetic, &site.name, site.role, &site.format].map(str::to_owned).to_vec();
            row.extend([site.writes, site.overflows].map(|count| count.to_string()));
            // Seven digits are more than a mean of sampled shares has.
            row.extend(
                Measure::ALL.map(|m| site.mean(m).map_or(String::new(), |mean| (mean as f32).to_string())),
            );
            row.push(sites.is_thinned.to_string());
            rows.push(row);
        }
    }
    write(path, &[&SITE_COLUMNS[..], &Measure::ALL.map(Measure::column), &["thinned"]].concat(), &rows)
}

#[cfg(test)]
mod tests {
    use super::defuse;

    #[test]
    fn only_formulas_are_changed() {
        for plain in ["flex16+5", "-0.25", "-1e-5", "-inf", "critic.conv1.output@real", ""] {
            assert_eq!(defuse(plain), plain);
        }
        for formula in ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\tx"] {
            assert_eq!(defuse(formula), format!("'{formula}"));
        }
    }
}
