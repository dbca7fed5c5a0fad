//! The committed results: small, free of any machine's paths, and redrawn by `flextrain plot`.

use std::collections::BTreeSet;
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
        let flextrain = |arguments: [&Path; 2], flags: &[&str]| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_flextrain"));
            command.env("FLEXTRAIN_OFFLINE", "1").args(arguments).args(flags).arg("--out").arg(out.path());
            let output = command.output().unwrap();
            assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
        };
        flextrain(["sweep".as_ref(), &experiment.with_extension("toml")], &["--dry-run"]);
        flextrain(["plot".as_ref(), &experiment], &[]);
        assert!(figures(out.path()).is_superset(&figures(&experiment)), "{experiment:?}");
    }
}

#[test]
fn the_page_links_every_figure_and_nothing_that_is_missing() {
    let page = fs::read_to_string(results().join("README.md")).unwrap();
    let targets = page.split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap());
    let links: BTreeSet<PathBuf> = targets.map(|target| results().join(target)).collect();
    for link in &links {
        assert!(link.exists(), "{link:?}");
    }
    for file in files(&results()) {
        match file.extension().unwrap().to_str().unwrap() {
            "svg" => assert!(links.contains(&file), "{file:?}"),
            "png" => assert!(links.contains(file.parent().unwrap()), "{file:?}"),
            _ => {}
        }
    }
}
