//! The committed results: small, free of any machine's paths, redrawn by `flextrain plot`, and quoted truly.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const MOST_BYTES: u64 = 15_000_000;

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    entries(folder)
        .into_iter()
        .flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] })
        .collect()
}

fn results() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("results")
}

fn figures(folder: &Path) -> BTreeSet<OsString> {
    let names = entries(folder).into_iter().map(|path| path.file_name().unwrap().to_owned());
    names.filter(|name| name.to_str().unwrap().ends_with(".svg")).collect()
}

#[test]
fn results_are_small_and_hold_no_checkpoint_or_path() {
    let files = files(&results());
    let bytes: u64 = files.iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!(bytes < MOST_BYTES, "results/ holds {bytes} bytes");
    for file in files {
        match file.extension().unwrap().to_str().unwrap() {
            "toml" | "json" => {
                // A path may be a whole value, or stand inside a run's message.
                let text = fs::read_to_string(&file).unwrap();
                assert!(!text.contains("\"/") && !text.contains(" /"), "{file:?}");
            }
            kind => assert!(["csv", "svg", "png", "md"].contains(&kind), "{file:?}"),
        }
    }
}

#[test]
fn every_experiment_has_a_config_and_is_redrawn_from_its_files() {
    let experiments: Vec<_> = entries(&results()).into_iter().filter(|path| path.is_dir()).collect();
    assert!(!experiments.is_empty());
    for experiment in experiments {
        let out = tempfile::tempdir().unwrap();
        let is_search = experiment.join("narrow.csv").exists();
        let flextrain = |arguments: [&Path; 2], flags: &[&str]| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_flextrain"));
            command.env("FLEXTRAIN_OFFLINE", "1").args(arguments).args(flags).arg("--out").arg(out.path());
            let output = command.output().unwrap();
            assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
        };
        let command = if is_search { "narrow" } else { "sweep" };
        flextrain([command.as_ref(), &experiment.with_extension("toml")], &["--dry-run"]);
        if !is_search {
            flextrain(["plot".as_ref(), &experiment], &[]);
            assert!(figures(out.path()).is_superset(&figures(&experiment)), "{experiment:?}");
        }
    }
}

fn pages(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    entries(folder).into_iter().filter(|path| path.extension() == Some("md".as_ref()))
}

/// The files of this repository that a page links, each with the anchor, if the link has one.
fn links(page: &Path) -> Vec<(PathBuf, String)> {
    let text = fs::read_to_string(page).unwrap();
    let targets = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
    let resolve = |target: &str| {
        let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
        (if file.is_empty() { page.to_owned() } else { page.with_file_name(file) }, anchor.to_owned())
    };
    targets.filter(|target| !target.starts_with("https://")).map(resolve).collect()
}

fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let kept = heading.replace(|symbol: char| !symbol.is_alphanumeric() && !" -_".contains(symbol), "");
        kept.trim().to_lowercase().replace(' ', "-")
    };
    fs::read_to_string(page).unwrap().lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn no_page_links_a_missing_file_or_heading() {
    for page in ["", "docs", "results"].into_iter().flat_map(|folder| pages(&in_repository(folder))) {
        for (file, anchor) in links(&page) {
            assert!(file.exists(), "{page:?} links {file:?}");
            assert!(
                anchor.is_empty() || anchors(&file).contains(&anchor),
                "{page:?} links {file:?}#{anchor}"
            );
        }
    }
}

#[test]
fn the_results_pages_link_every_figure() {
    let links = BTreeSet::from_iter(pages(&results()).flat_map(|page| links(&page)).map(|(file, _)| file));
    for file in files(&results()) {
        match file.extension().unwrap().to_str().unwrap() {
            "svg" => assert!(links.contains(&file), "{file:?}"),
            "png" => assert!(links.contains(file.parent().unwrap()), "{file:?}"),
            _ => {}
        }
    }
}

/// How each row of results in README.md begins, its experiment, its column of eval.csv, and the seeds of each format.
const RESULT_ROWS: [(&str, &str, &str, usize); 3] = [
    ("ResNet-110's", "resnet110-full", "top1_error", 1),
    ("ResNet-20's, likewise", "resnet20-full", "top1_error", 1),
    ("The GPT's", "gpt", "val_loss", 3),
];

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A page's tables as rows of cells, each with its header first.
fn tables(page: &str) -> Vec<Vec<Vec<String>>> {
    let cells = |line: &str| {
        line.trim_end().split_terminator('|').skip(1).map(|cell| cell.trim().to_owned()).collect()
    };
    let text = fs::read_to_string(in_repository(page)).unwrap();
    let lines = Vec::from_iter(text.lines());
    let tables = lines.split(|line| !line.starts_with('|')).filter(|lines| !lines.is_empty());
    tables
        .map(|lines| lines.iter().filter(|line| !line.starts_with("| ---")).copied().map(cells).collect())
        .collect()
}

/// The last value of a column of eval.csv, for each seed that has finished.
fn final_values(experiment: &str, format: &str, column: &str) -> Vec<f64> {
    let logs = (0..).map(|seed| in_repository(&format!("results/{experiment}/{format}_seed{seed}/eval.csv")));
    let has_finished = |log: &PathBuf| {
        fs::read_to_string(log.with_file_name("run.json")).is_ok_and(|record| record.contains("\"finished\""))
    };
    let last_value = |log: PathBuf| {
        let row: BTreeMap<String, String> =
            csv::Reader::from_path(log).unwrap().deserialize().last().unwrap().unwrap();
        row[column].parse().unwrap()
    };
    logs.take_while(has_finished).map(last_value).collect()
}

/// The mean of some values, and the standard deviation of several, written as `cell` writes its own.
fn written_like(cell: &str, values: &[f64]) -> String {
    let (factor, unit) = if cell.ends_with('%') { (100.0, "%") } else { (1.0, "") };
    let decimals =
        cell.chars().skip_while(|&symbol| symbol != '.').skip(1).take_while(char::is_ascii_digit).count();
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let deviation = (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt();
    match values.len() {
        0 => "unfinished".into(),
        1 => format!("{:.decimals$}{unit}", factor * mean),
        _ => format!("{:.decimals$} ± {:.decimals$}{unit}", factor * mean, factor * deviation),
    }
}

/// A model's speed against PyTorch, from the first table of docs/speed.md. No CSV holds timings.
fn speed(model: &str, format: &str) -> f64 {
    let table = tables("docs/speed.md").remove(0);
    let mut from_model = table.iter().skip_while(|row| row[0] != model);
    let row =
        from_model.find(|row| row[1] == format).unwrap_or_else(|| panic!("{model} has no speed in {format}"));
    row.iter().find_map(|cell| cell.split_once('×')).unwrap().0.parse().unwrap()
}

#[test]
fn every_figure_in_the_readmes_tables_is_a_result() {
    let mut checked = Vec::new();
    for table in tables("README.md").iter().filter(|table| table[0].contains(&"float32".into())) {
        for row in &table[1..] {
            let label = &row[0];
            for (format, cell) in table[0].iter().zip(row).skip(1) {
                if let Some(ratio) = cell.strip_suffix('×') {
                    let model = label.split(',').next().unwrap();
                    assert_eq!(ratio, written_like(ratio, &[speed(model, format)]), "{label}, {format}");
                    continue;
                }
                let source = RESULT_ROWS.iter().find(|(start, ..)| label.starts_with(start));
                let &(start, experiment, column, seeds) =
                    source.unwrap_or_else(|| panic!("RESULT_ROWS lacks: {label}"));
                let values = final_values(experiment, format, column);
                assert!([0, seeds].contains(&values.len()), "{label}, {format}: {} seeds", values.len());
                assert_eq!(*cell, written_like(cell, &values), "{label}, {format}");
                checked.push(start);
            }
        }
    }
    for (start, ..) in RESULT_ROWS {
        assert!(checked.contains(&start), "README.md has no row that begins with {start}");
    }
}
