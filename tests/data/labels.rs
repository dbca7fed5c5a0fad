//! Label lists, and the classes that a network remembers.

use std::fs;

use super::{Place, fixture, png};

const CLASSES: [&str; 3] = ["n00000010", "n00000020", "n00000030"];

/// ImageNet in small. Its four validation images have the classes 2, 0, 1, 0.
fn imagenet(root: &str, flat: bool) -> Place {
    let place = Place::new();
    for class in CLASSES {
        place.put(format!("{root}/train/{class}/0.JPEG"), png(0));
    }
    for (number, class) in (1..).zip([2, 0, 1, 0]) {
        let folder = if flat { "" } else { CLASSES[class] };
        place.put(format!("{root}/val/{folder}/ILSVRC2012_val_{number:08}.JPEG"), png(number));
    }
    place
}

#[test]
fn every_label_list_gives_the_labels_of_the_class_folders() {
    let expected = imagenet("set", false).checksums("set");
    let kaggle = "ImageId,PredictionString\nILSVRC2012_val_00000003,n00000020 1 2 3 4 n00000020 5 6 7 8 \n\
                  ILSVRC2012_val_00000001,n00000030 1 2 3 4 \nILSVRC2012_val_00000004,n00000010 1 2 3 4 \n\
                  ILSVRC2012_val_00000002,n00000010 1 2 3 4 \n";
    let resaved = format!("\u{feff}{}", kaggle.replace(',', ";").replace('\n', "\r\n;\r\n"));
    let resaved: Vec<u8> = resaved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let caffe: String =
        (1..).zip([2, 0, 1, 0]).map(|(n, class)| format!("ILSVRC2012_val_{n:08}.JPEG {class}\n")).collect();
    let swapped: String =
        caffe.lines().map(|line| line.rsplit(' ').collect::<Vec<_>>().join(",") + "\n").collect();
    let truth = ("devkit/data/ILSVRC2012_validation_ground_truth.txt", b"1\n2\n3\n2\n".as_slice());
    let meta = fs::read(fixture("meta.mat")).unwrap();
    let cases: [&[(&str, &[u8])]; 7] = [
        &[("LOC_val_solution.csv", kaggle.as_bytes())],
        &[("LOC_val_solution.csv", &resaved)],
        &[("val.txt", caffe.as_bytes())],
        &[("val.csv", swapped.as_bytes())],
        &[("val/synset_labels.txt", b"n00000030\nn00000010\nn00000020\nn00000010")],
        &[truth, ("devkit/data/meta.mat", &meta)],
        &[truth, ("map_clsloc.txt", b"n00000030 1 c\nn00000010 2 a\nn00000020 3 b\n")],
    ];
    for files in cases {
        let place = imagenet("set", true);
        for (name, contents) in files {
            place.put(format!("set/{name}"), contents);
        }
        assert_eq!(place.checksums("set"), expected, "{}", files[0].0);
    }

    // Kaggle's tree also has a val.txt whose numbers merely count the images.
    let place = imagenet("set/ILSVRC/Data/CLS-LOC", true);
    place
        .put("set/LOC_val_solution.csv", kaggle)
        .put("set/ILSVRC/ImageSets/CLS-LOC/val.txt", caffe.replace(" 2", " 1"));
    for folder in ["train/n00000010", "val"] {
        place.put(format!("set/ILSVRC/Annotations/CLS-LOC/{folder}/0.xml"), "<annotation/>");
    }
    for path in [".", "set", "set/ILSVRC", "set/ILSVRC/Data/CLS-LOC"] {
        assert_eq!(place.checksums(path), expected, "{path}");
    }
}

#[test]
fn doubtful_labels_are_refused() {
    imagenet("set", true).refuses("set", "neither class folders nor a label list");
    let cases = [
        ("ILSVRC2012_validation_ground_truth.txt", "1\n2\n3\n2\n", "meta.mat or map_clsloc.txt"),
        ("val.txt", "ILSVRC2012_val_00000001.JPEG 2\n", "no row for ilsvrc2012_val_00000002"),
        ("val.txt", "n00000030\nn00000010\n", "2 labels for 4 images"),
        ("val.txt", "n00000030\nn00000010\nn00000099\nn00000010\n", "training lacks: n00000099"),
        ("val.txt", "n00000030\nn00000010\nwhat\nn00000010\n", "line 3"),
    ];
    for (name, contents, cause) in cases {
        imagenet("set", true).put(format!("set/{name}"), contents).refuses("set", cause);
    }
    imagenet("set", false).put("set/val/cats/0.png", png(0)).refuses("set", "training lacks: cats");
}

fn caffe_list(classes: &[usize]) -> String {
    (1..).zip(classes).map(|(number, class)| format!("ILSVRC2012_val_{number:08}.JPEG {class}\n")).collect()
}

#[test]
fn a_list_that_contradicts_the_disk_is_refused() {
    let place = imagenet("set", true);
    place.put("set/val.txt", caffe_list(&[2, 0, 1, 0])).is_quiet("set");
    place
        .put("set/val.txt", caffe_list(&[2, 0, 1, 0, 1, 1]))
        .refuses("set", "lists 2 images that set/val lacks");
    place
        .put("set/val_old.txt", caffe_list(&[2, 1, 1, 0]))
        .refuses("set", "give different labels to 1 image");

    let sorted = imagenet("set", false);
    sorted.put("set/val.txt", caffe_list(&[2, 0, 1, 0])).is_quiet("set");
    sorted.put("set/val.txt", caffe_list(&[0, 1, 1, 0])).refuses("set", "gives 2 images another class");
}

#[test]
fn a_flat_folder_takes_only_the_list_of_its_own_split() {
    let place = Place::new();
    place.put_classes("set/train", &["a", "b"]).put("set/dev/0.png", png(0)).put("set/eval/0.png", png(0));
    place.put("set/eval_labels.csv", "0.png,a\n").refuses("set", "neither class folders nor a label list");
    let survey = place.put("set/dev.csv", "0.png,b\n").survey("set");
    assert_eq!(survey["splits"][1]["images_per_class"], serde_json::json!([0, 1]));
}

#[test]
fn an_accent_is_the_same_in_either_unicode_form() {
    let place = Place::new();
    place.put_classes("set/train", &["caf\u{e9}", "tea"]).put_classes("set/val", &["cafe\u{301}", "tea"]);
    let checksums = place.checksums("set");
    assert_eq!(checksums[0], checksums[1]);
}

const TRAIN: &str = "mlp --threads 1 --batch-size 2 --set mlp.hidden=2 --max-steps 1";

#[test]
fn a_run_names_its_data_first_and_eval_checks_the_classes() {
    let place = Place::new();
    place.put_set("sets/abc", &["a", "b", "c"]);
    assert!(place.says(&format!("{TRAIN} --data sets --out run"), 1).contains("none is held out"));
    place.put("sets/abc/val/a/0.png", png(9));
    let said = place.says(&format!("{TRAIN} --data sets --out run"), 0);
    let summary = "sets/abc: 6 training images, 6 validation images, 3 classes (a, b, c)";
    assert!(said.lines().next().unwrap().ends_with(summary), "{said}");

    place
        .put_set("same", &["A", "B", "C"])
        .put_set("other", &["a", "b", "d"])
        .put_set("bare", &["0", "1", "2"]);
    for class in ["same/val/A", "other/val/a", "bare/val/0"] {
        place.put(format!("{class}/0.png"), png(9));
    }
    assert!(!place.says("eval run --data same", 0).contains("warning"));
    assert!(place.says("eval run --data other", 1).contains("differ in 1 class: its `c` is `d` there"));
    assert!(
        place.says("eval run --data bare", 1).contains("bare have only numbers, so they cannot be matched")
    );
    place.put("outputs.txt", "0\n1\n2\n").says("eval run --data bare --classes outputs.txt", 0);
}

#[test]
fn a_classifier_is_refused_one_class_or_none_with_the_cause() {
    let place = Place::new();
    place.put_set("one", &["a"]);
    assert!(place.says(&format!("{TRAIN} --data one --out run"), 1).contains("only one class, `a`"));
    place.put("flat/train/1.png", png(1)).put("flat/test/2.png", png(2)).put("flat/trainLabels.csv", "1,a\n");
    assert!(
        place
            .says(&format!("{TRAIN} --data flat --out run"), 1)
            .contains("a list cannot label training images")
    );
    for image in ["train/a/0.jpg", "train/b/0.jpg", "val/a/0.jpg"] {
        place.put(format!("avif/{image}"), b"\0\0\0\x1cftypavif");
    }
    assert!(place.says(&format!("{TRAIN} --data avif --out run"), 1).contains("it is not a JPEG"));
    assert!(!place.0.path().join("run").exists());
}
