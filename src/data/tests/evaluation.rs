//! Sets that are opened only to be scored.

use std::fs;

use super::*;

#[track_caller]
fn assert_scored(source: impl AsRef<Path>, labels: &[u32], summary_end: &str) {
    let dataset = open(&for_evaluation(source.as_ref())).unwrap();
    assert_eq!(labels_of(dataset.val.as_ref().unwrap()), labels);
    assert_eq!(labels_of(&dataset.train), labels);
    assert!(dataset.summary().ends_with(summary_end), "{}", dataset.summary());
}

#[test]
fn class_folders_need_no_training_split_and_no_second_class() {
    assert_scored(tree(&["a/1.png", "b/1.png"]), &[0, 1], "2 images to score (no splits), 2 classes (a, b)");
    assert_scored(tree(&["a/1.png"]), &[0], "1 image to score (no splits), 1 class (a)");
    assert_scored(tree(&["val/a/1.png"]), &[0], "1 validation image, 1 class (a)");
    assert_scored(
        tree(&["set/test/a/1.png", "set/test/b/1.png"]),
        &[0, 1],
        "2 test images, 2 classes (a, b)",
    );
    let root = tree(&["val/a/1.png", "val/b/1.png", "test/a/1.png"]);
    assert_scored(&root, &[0, 1], "2 validation images, 2 classes (a, b)");
    assert_scored(root.path().join("test"), &[0], "1 test image, 1 class (a)");
}

#[test]
fn training_images_are_scored_only_when_asked_for() {
    let root = tree(&["train/a/1.png", "train/b/1.png"]);
    assert_refused(&for_evaluation(&root), &["only training images", "--eval-split train"]);
    assert_scored(root.path().join("train"), &[0, 1], "2 training images, 2 classes (a, b)");
    let test_table = for_evaluation(fixture("arrow/digits-test.arrow"));
    assert_refused(&Request { eval_split: Some("train".into()), ..test_table }, &["has no training split"]);
}

#[test]
fn the_split_to_score_is_the_named_one_or_else_validation_before_test() {
    let root = tree(&["train/a/1.png", "train/b/1.png", "train/c/1.png", "dev/b/1.png", "eval/c/1.png"]);
    for for_evaluation in [false, true] {
        let named = |name: Option<&str>| Request {
            eval_split: name.map(Into::into),
            for_evaluation,
            ..request(&root, View::Plain)
        };
        for (name, labels) in [(None, &[1][..]), (Some("test"), &[2]), (Some("train"), &[0, 1, 2])] {
            assert_eq!(labels_of(&open(&named(name)).unwrap().val.unwrap()), labels);
        }
        assert_refused(&named(Some("extra")), &["names no split"]);
        let tables = Request { source: fixture("parquet").display().to_string(), ..named(Some("val")) };
        assert_refused(&tables, &["has no", "val"]);
    }
}

#[test]
fn labels_that_may_not_be_the_outputs_need_a_class_list() {
    let lacking = tree(&["train/a/1.png", "train/b/1.png", "val/b/1.png", "val/c/1.png"]);
    let numbers = tree(&["1/1.png", "10/1.png", "2/1.png"]);
    for (root, cause, list, labels) in [
        (lacking, "training lacks: c", "c\nb", &[1, 0][..]),
        (numbers, "10 comes before 2", "1\n2\n10", &[0, 2, 1]),
    ] {
        assert_refused(&for_evaluation(&root), &[cause, "--classes"]);
        let path = root.path().join("outputs.txt");
        fs::write(&path, list).unwrap();
        assert_eq!(
            labels_of(&open(&Request { classes: Some(path), ..for_evaluation(&root) }).unwrap().train),
            labels
        );
    }
}

#[test]
fn a_run_of_an_earlier_release_keeps_its_split_its_numbering_and_its_faults() {
    // What release 25d46dd gave these training and test images.
    let stored = "2b9ee0f33b37ca8d";
    let root = TempDir::new().unwrap();
    for (folder, shade) in ["train/a", "train/b", "test/a", "test/b", "dev/b"].into_iter().zip(0..) {
        fs::create_dir_all(root.path().join(folder)).unwrap();
        fs::write(root.path().join(folder).join("0.pgm"), [&b"P5 1 1 255 "[..], &[shade]].concat()).unwrap();
    }
    fs::create_dir(root.path().join("train/empty")).unwrap();
    let resumed = |fingerprint: &str| Request {
        stored_run: Some(StoredRun { fingerprint: fingerprint.into(), limits: [None; 2] }),
        network_classes: vec!["b".into(), "a".into()],
        ..request(&root, View::Plain)
    };
    let dataset = open(&resumed(stored)).unwrap();
    assert_eq!(dataset.fingerprint, stored);
    assert_eq!(labels_of(&dataset.val.unwrap()), [0, 1]);
    let limited = open(&Request { eval_limit: Some(1), ..resumed(stored) }).unwrap();
    assert!(limited.fingerprint != stored && labels_of(&limited.val.unwrap()) == [0]);
    assert_refused(&resumed("of other data"), &["1 class folder with no images"]);
}

#[test]
fn a_class_with_the_name_of_a_split_stays_a_class() {
    assert_scored(tree(&["a/1.png", "test/1.png"]), &[0, 1], "2 classes (a, test)");
    assert_scored(tree(&["test_tube/1.png", "train/1.png", "z/1.png"]), &[0, 1, 2], "(test_tube, train, z)");
}

#[test]
fn a_training_folder_numbers_the_classes_and_causes_no_refusal() {
    let root = tree(&["train/images/a/1.png", "train/images/c/1.png", "val/c/1.png"]);
    fs::create_dir(root.path().join("train/images/b")).unwrap();
    fs::write(root.path().join("train/images/a/1.png"), "no picture").unwrap();
    assert_scored(&root, &[1], "1 validation image, 2 classes (a, c)");
    assert_scored(tree(&["train/1.png", "val/c/1.png"]), &[0], "1 class (c)");

    let root = tree(&["val/c/1.png"]);
    fs::create_dir(root.path().join("train")).unwrap();
    assert_scored(&root, &[0], "1 class (c)");
    fs::write(root.path().join("train/0.parquet"), "cut off").unwrap();
    assert_scored(&root, &[0], "1 class (c)");
}

#[test]
fn a_flat_folder_takes_its_classes_from_its_label_list() {
    let root = tree(&["val/x.png", "val/y.png"]);
    assert_refused(&for_evaluation(&root), &["neither class folders nor a label list"]);
    let check = |list: &str, labels: &[u32], summary_end: &str| {
        fs::write(root.path().join("val.txt"), list).unwrap();
        assert_scored(&root, labels, summary_end);
        assert_scored(root.path().join("val"), labels, summary_end);
    };
    let kaggle = "ImageId,PredictionString\ny,n00000001 1 2 3 4\nx,n00000007 5 6 7 8\n";
    check(kaggle, &[1, 0], "2 classes (n00000001, n00000007)");
    check("image,label\nx.png,sea lion\ny.png,cat\n", &[1, 0], "2 classes (cat, sea lion)");
    check("dog\ncat\n", &[1, 0], "2 classes (cat, dog)");
    check("x.png 11\ny.png 2\n", &[11, 2], "12 classes (0, 1, 2, 3, 4 and 7 more)");

    let synsets: String = (0..1000).map(|class| format!("n{class:08} thing\n")).collect();
    fs::write(root.path().join("LOC_synset_mapping.txt"), synsets).unwrap();
    check("x.png 11\ny.png 2\n", &[1, 0], "2 classes (n00000002, n00000011)");
    check("x.png 1\ny.png 0\n", &[1, 0], "2 classes (0, 1)");
}

#[test]
fn test_tables_are_read_without_their_training_tables() {
    let root = TempDir::new().unwrap();
    fs::copy(fixture("arrow/digits-test.arrow"), root.path().join("test.arrow")).unwrap();
    let labels = labels_of(&open(&request(fixture("arrow"), View::Plain)).unwrap().val.unwrap());
    let summary_end = "test images, 10 classes (digit 0, digit 1, digit 2, digit 3, digit 4 and 5 more)";
    assert_scored(&root, &labels, summary_end);
    assert_scored(root.path().join("test.arrow"), &labels, summary_end);
    fs::write(root.path().join("train.arrow"), "cut off").unwrap();
    assert_scored(&root, &labels, summary_end);
}

#[test]
fn cifars_test_batch_is_read_alone() {
    let root = TempDir::new().unwrap();
    let batch = root.path().join("test_batch.bin");
    fs::write(&batch, [[7; 3073], [2; 3073]].concat()).unwrap();
    let summary_end = "2 test images, 10 classes (airplane, automobile, bird, cat, deer and 5 more)";
    assert_scored(&root, &[7, 2], summary_end);
    assert_scored(&batch, &[7, 2], summary_end);
    fs::write(root.path().join("data_batch_1.bin"), "cut off").unwrap();
    assert_scored(&root, &[7, 2], summary_end);
}

#[test]
fn a_whole_set_gives_the_validation_images_that_training_sees() {
    let folders = tree(&["train/a/1.png", "train/b/1.png", "val/b/1.png", "test/a/1.png"]);
    let fixtures = ["cifar-10-python.tar.gz", "cifar-100-python", "parquet", "arrow"].map(fixture);
    for source in fixtures.into_iter().chain([folders.path().into(), SYNTHETIC.into()]) {
        let batch = |request: Request| {
            let val = open(&Request { eval_limit: Some(3), ..request }).unwrap().val.unwrap();
            val.ordered_batches(9).next().unwrap().unwrap()
        };
        assert!(
            batch(for_evaluation(&source)) == batch(request(&source, View::Plain)),
            "{}",
            source.display()
        );
    }
}

#[test]
fn images_without_labels_and_rival_splits_are_refused() {
    let rivals = tree(&["val/a/1.png", "valid/a/1.png"]);
    assert_refused(&for_evaluation(fixture("lmdb-0")), &["without labels", "a folder for each class"]);
    assert_refused(&for_evaluation(&rivals), &["several validation folders"]);
}
