//! Which data set a path or a name means, and what is said of the rest.

use std::fs;

use serde_json::json;

use super::{Place, fixture, gzip, png, records, tar};

#[test]
fn two_plausible_readings_are_refused_by_name_and_copies_are_one() {
    let place = Place::new();
    place.put_cifar("data/cifar-10-batches-bin");
    place.put("data/cifar-10-python.tar.gz", fs::read(fixture("cifar-10-python.tar.gz")).unwrap());
    assert_eq!(place.sizes("data"), [10, 4]);

    place.put_set("data/cifar-10-LT/deep/below", &["a", "b"]);
    for source in ["data", "cifar10"] {
        place.refuses(source, "cifar-10-batches-bin (CIFAR-10 batches)");
        place.refuses(source, "cifar-10-LT/deep/below (images");
    }
    place
        .put_set("data/imagenet-100", &["a", "b"])
        .refuses("imagenet", "has 4 images where ImageNet has 1281167");
    place.put_set("data/imagenet-1k", &["a", "b", "c"]).refuses("imagenet", "could mean several data sets");
}

#[test]
fn an_archive_beside_its_folder_is_the_same_set() {
    let place = Place::new();
    place
        .put_set("sets/pets", &["a", "b"])
        .put("sets/pets.tgz", gzip(&tar(&[("pets/train/a/0.png", &png(0))])));
    place.is_quiet("sets");
    place.put("sets/pets/train/a.tar", tar(&[("0.png", &png(0))])).is_quiet("sets");
}

#[test]
fn a_class_may_have_the_name_of_a_split() {
    let place = Place::new();
    for classes in [["apple", "train", "whale"], ["bullet_train", "test_tube", "whale"]] {
        place.put_classes(classes[0], &classes);
        assert_eq!(place.survey(classes[0])["class_names"], json!(classes));
    }
    place.put_set("set", &["bus", "train"]);
    assert_eq!(place.survey("set")["class_names"], json!(["bus", "train"]));
    assert_eq!(place.survey("set/train")["class_names"], json!(["bus", "train"]));
    place.put_classes("both", &["test", "train", "whale"]).refuses("both", "can be read in two ways");
}

#[test]
fn a_folder_around_the_classes_is_no_class() {
    let place = Place::new();
    let classes = ["a", "b", "c"];
    let expected = place.put_set("plain", &classes).checksums("plain");
    for (set, train, val) in [
        ("one", "train/images", "val/images"),
        ("two", "train/train", "val/val"),
        ("three", "train/x/y", "val"),
    ] {
        place.put_classes(&format!("{set}/{train}"), &classes).put_classes(&format!("{set}/{val}"), &classes);
        assert_eq!(place.checksums(set), expected, "{set}");
    }
    place
        .put_set("parts", &["1/a", "1/b", "2/a", "2/b"])
        .refuses("parts", "each folder in parts/train (1, 2) holds the same folders (a, b)");
}

#[test]
fn incomplete_folders_are_refused_and_other_files_are_passed_over() {
    let cases: [(&str, &[u8], &str); 7] = [
        ("train/stray.png", &png(0), "no class folder around 1 image: set/train/stray.png"),
        ("train/g/notes.txt", b"", "set/train has 1 class folder with no images: g"),
        ("val/g/notes.txt", b"", "set/val has 1 class folder with no images: g"),
        ("train/a/photo.HEIC", b"....", "photo.HEIC is in a format that flextrain does not read"),
        ("train/g.tar", &tar(&[("0.png", &png(0))]), "tar -xf set/train/g.tar"),
        ("train_extra/a/0.png", &png(0), "set/train_extra is a second training folder"),
        ("dev/a/0.png", &png(0), "several validation folders: set/dev, set/val"),
    ];
    let whole = || {
        let place = Place::new();
        place.put_set("set", &["a", "b", "c", "d", "e", "f"]).put("set/test/a/0.png", png(0));
        place.put("set/README.md", "words").put("set/train/a/outline.mat", "MATLAB ").is_quiet("set");
        place
    };
    for (name, contents, cause) in cases {
        whole().put(format!("set/{name}"), contents).refuses("set", cause);
    }
    Place::new()
        .put_classes("set/val", &["a"])
        .put("set/train/0.npy", "")
        .refuses("set", "set/train holds no images");
    whole().put("set/train/g/0.png", png(0)).warns("set", "no validation images of 1 of 7 classes: g");
    #[cfg(unix)]
    {
        let place = whole();
        std::os::unix::fs::symlink("unmounted", place.0.path().join("set/train/g")).unwrap();
        place.refuses("set", "set/train/g is a broken link");
    }
}

#[test]
fn cifar_is_refused_without_all_its_batches_and_gives_way_to_a_whole_copy() {
    let place = Place::new();
    place.put_cifar("sets/cut").put("sets/cut/data_batch_2.bin", records(0..1));
    place.refuses("sets", "not 10000, so it is cut off");
    fs::remove_file(place.0.path().join("sets/cut/data_batch_2.bin")).unwrap();
    place.refuses("sets", "only 4 of CIFAR-10's 5 training batches");
    assert_eq!(place.put_cifar("sets/whole").sizes("sets"), [10, 4]);
}

#[test]
fn another_form_is_refused_with_those_that_are_read() {
    let cases: [(&str, &[u8]); 3] = [
        ("train-images-idx3-ubyte.gz", &gzip(b"\0\0\x08\x03\0\0\0\0")),
        ("train_data_batch_1.npz", b"PK\x03\x04"),
        ("a/0.avif", b"\0\0\0\x1cftypavif"),
    ];
    for (name, contents) in cases {
        let place = Place::new();
        let file = format!("data/imagenet/{name}");
        place.put(&file, contents);
        for source in ["data", "imagenet", &file] {
            place.refuses(source, "a form that flextrain reads; these are: folders of JPEG");
        }
    }
}

#[test]
fn what_flextrain_wrote_is_not_data() {
    let place = Place::new();
    place.put("work/images/0.png", png(0)).put("work/images/1.png", png(1));
    let wgan = "wgan --threads 1 --batch-size 2 --set wgan.width=2 --set wgan.critic_steps=1 \
                --set wgan.long_critic_steps=1 --max-steps 1 --no-fid --data work --out work/runs/gan";
    place.says(wgan, 0);
    place.says("plot work/runs --out work/report", 0);
    assert_eq!(place.sizes("work"), [2]);
    place.says(&format!("{wgan} --resume"), 0);
    for output in ["work/runs", "work/runs/gan/samples", "work/report"] {
        place.refuses(output, "holds what flextrain wrote");
    }
}

#[test]
fn cifar_100_has_its_fine_labels_in_both_forms() {
    let place = Place::new();
    let record = |number: u32| [&[7, 99 * (number as u8 % 2)], &records(number..number + 1)[1..]].concat();
    let train = [record(0), record(1)].concat();
    place.put("binary/train.bin", &train).put("binary/test.bin", record(2));
    place.put("archive.tgz", gzip(&tar(&[("c/train.bin", &train), ("c/test.bin", &record(2))])));
    let survey = place.survey("binary");
    assert_eq!(survey["class_names"][99], "worm");
    assert_eq!(survey["splits"][0]["images_per_class"][99], 1);
    assert_eq!(place.checksums(fixture("cifar-100-python")), place.checksums("binary"));
    assert_eq!(place.checksums("archive.tgz"), place.checksums("binary"));
    place.put("tokens/train.bin", [1; 100]).refuses("tokens", "holds nothing in a form that flextrain reads");
}
