//! Mapping a set's classes to a network's outputs.

use std::fs;

use super::*;
use crate::data::class_list::ClassList;

const SYNSETS: &str = "\
n01440764 tench, Tinca tinca
n02012849 crane
n02102040 English springer, English springer spaniel
n03126707 crane
n03590841 jack-o'-lantern
n03710637 maillot
n03710721 maillot, tank suit
";

/// Class folders with one image each, and a request to score them by `list`. The folder must outlive its use.
fn listed(classes: &[&str], list: &str) -> (TempDir, Request) {
    let images: Vec<_> = classes.iter().map(|class| format!("{class}/1.png")).collect();
    let root = tree(&images.iter().map(String::as_str).collect::<Vec<_>>());
    let path = root.path().join("outputs.txt");
    fs::write(&path, list).unwrap();
    let request = Request { classes: Some(path), ..for_evaluation(&root) };
    (root, request)
}

fn outputs(classes: &[&str], list: &str) -> Vec<u32> {
    let (_root, request) = listed(classes, list);
    labels_of(&open(&request).unwrap().val.unwrap())
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<String>> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, bytes)?;
    ClassList::read(file.path()).map(|list| list.names)
}

#[test]
fn a_class_matches_a_line_its_id_its_words_or_a_synonym() {
    assert_eq!(outputs(&["n01440764", "n03126707", "n03710721"], SYNSETS), [0, 3, 6]);
    assert_eq!(outputs(&["English_Springer", "jack_o'_lantern", "tinca-tinca"], SYNSETS), [2, 4, 0]);
    assert_eq!(outputs(&["maillot, tank suit", "n02012849 crane"], SYNSETS), [6, 1]);
    assert_eq!(outputs(&["missile", "projectile"], "projectile, missile\nmissile\n"), [1, 0]);
    assert_eq!(outputs(&["cafe\u{301}"], "tea\ncaf\u{e9}\n"), [1]);
}

#[test]
fn the_list_gives_the_classes_and_the_summary_counts_those_with_images() {
    let (_root, request) = listed(&["Tinca tinca", "tank suit", "tench"], SYNSETS);
    let dataset = open(&request).unwrap();
    assert_eq!(dataset.classes, 7);
    assert_eq!(dataset.class_names, SYNSETS.lines().collect::<Vec<_>>());
    assert!(dataset.summary().ends_with(", 2 of the list's 7 classes"), "{}", dataset.summary());
}

#[test]
fn a_missing_or_ambiguous_class_is_named() {
    let (_root, request) = listed(&["dog", "tench"], SYNSETS);
    assert_refused(&request, &["outputs.txt has no line for 1 class", "`dog`"]);
    let (_root, request) = listed(&["crane", "maillot"], SYNSETS);
    assert_refused(&request, &["outputs.txt", "`crane` (lines 2, 4), `maillot` (lines 6, 7)", "WordNet id"]);
}

#[test]
fn numbered_classes_need_a_list_of_numbers() {
    assert_eq!(outputs(&["02", "10"], "10\n1\n2\n"), [2, 0]);
    let (_root, request) = listed(&["0", "1"], SYNSETS);
    assert_refused(&request, &["only numbers", "outputs.txt"]);
    let tables =
        Request { source: fixture("parquet").display().to_string(), for_evaluation: false, ..request };
    assert_refused(&tables, &["only numbers"]);
    fs::write(tables.classes.as_ref().unwrap(), "9\n8\n7\n6\n5\n4\n3\n2\n1\n0\n").unwrap();
    assert_eq!(labels_of(&open(&tables).unwrap().train), [9, 8, 7, 6, 5, 4, 3, 2, 1, 0]);
}

#[test]
fn both_splits_and_the_fingerprint_follow_the_mapping() {
    let root = tree(&["train/a/1.png", "train/b/1.png", "val/b/1.png"]);
    let open_with = |list: &str| {
        let path = root.path().join("outputs.txt");
        fs::write(&path, list).unwrap();
        open(&Request { classes: Some(path), ..request(&root, View::Plain) }).unwrap()
    };
    let dataset = open_with("b\nx\na\n");
    assert_eq!(labels_of(&dataset.train), [2, 0]);
    assert_eq!(labels_of(&dataset.val.unwrap()), [0]);
    assert_eq!(dataset.fingerprint, open_with("B\ny\nA\n").fingerprint);
    assert_ne!(dataset.fingerprint, open_with("a\nx\nb\n").fingerprint);
    assert_ne!(dataset.fingerprint, open_with("b\nx\na\ny\n").fingerprint);
}

#[test]
fn a_networks_own_list_maps_what_it_scores_and_reorders_what_it_trains_on() {
    let root = tree(&["train/a/1.png", "train/b/1.png", "val/b/1.png"]);
    let listing = |names: &str, for_evaluation| Request {
        network_classes: names.split(' ').map(Into::into).collect(),
        for_evaluation,
        ..request(&root, View::Plain)
    };
    let labels = |request: Request| labels_of(&open(&request).unwrap().train);
    assert_eq!(labels(listing("x a B", true)), [2]);
    assert_refused(&listing("a x", true), &["own list", "`b`", "--classes"]);
    assert_eq!(labels(listing("b a", false)), [1, 0]);
    assert_eq!(labels(listing("x b a", false)), [0, 1]);
}

#[test]
fn every_way_of_saving_gives_the_same_list() {
    let expected = ["n01440764 tench, Tinca tinca", "potter's wheel"];
    for text in [
        "n01440764 tench, Tinca tinca\npotter's wheel",
        "\u{feff}n01440764\ttench, Tinca tinca \r\n\r\n potter's\u{a0}wheel\r\n\r\n",
        "\"n01440764 tench, Tinca tinca\",,\r\"potter's wheel\",,\r,,\r",
        "sep=;\n# Two classes\nn01440764 tench; Tinca tinca\npotter’s wheel;\n",
        "'n01440764','tench','Tinca tinca'\npotter's wheel\n",
        "n01440764,\"tench, Tinca tinca\"\n'potter's wheel',\n",
        "\"n01440764\";\"tench, Tinca tinca\"\n“potter's wheel”\n",
    ] {
        assert_eq!(read(text).unwrap(), expected);
        let marked = format!("\u{feff}{}", text.trim_start_matches('\u{feff}'));
        let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(read(utf16).unwrap(), expected);
    }
    assert!(read("\n \n").unwrap_err().to_string().contains("names no classes"));
    assert!(
        read(format!("id,words\n{SYNSETS}")).unwrap_err().to_string().contains("`id, words`, does not start")
    );
}
