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
        .warns("imagenet", "has 4 training images, and ImageNet has 1281167");
    place.put_set("data/imagenet-1k", &["a", "b", "c"]).refuses("imagenet", "could mean several data sets");
}

#[test]
fn an_archive_beside_its_folder_is_the_same_set() {
    let place = Place::new();
    place
        .put_set("sets/pets", &["a", "b"])
        .put("sets/pets.tgz", gzip(&tar(&[("pets/train/a/0.png", &png(0))])));
    place.is_quiet("sets");
    place
        .put("sets/more.tar", tar(&[("more/0.png", &png(0))]))
        .warns("sets", "leaving out 1 file: sets/more.tar");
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
        .warns("parts", "each class in parts/train holds the same 2 folders");
}

#[test]
fn whatever_is_left_out_or_missing_is_counted() {
    let cases: [(&str, &[u8], &str); 7] = [
        ("train/stray.png", &png(0), "leaving out 1 image in no class folder"),
        ("test/a/0.png", &png(0), "leaving out 1 image outside the training and validation splits"),
        ("train/g/notes.txt", b"", "leaving out 1 class folder without images in set/train: g"),
        ("train/g/0.png", &png(0), "no validation images of 1 of 7 classes: g"),
        ("train/a/photo.heic", b"\0\0\0\x18ftypheic", "photo.heic is a HEIC image"),
        ("train/a/film.mp4", b"\0\0\0\x18ftypmp42", "leaving out 1 file of no image format"),
        (
            "train/g.tar",
            &tar(&[("0.png", &png(0))]),
            "leaving out 1 file in set/train: set/train/g.tar is a tar",
        ),
    ];
    for (name, contents, warning) in cases {
        let place = Place::new();
        place.put_set("set", &["a", "b", "c", "d", "e", "f"]).put("set/README.md", "words").is_quiet("set");
        place.put(format!("set/{name}"), contents).warns("set", warning);
    }
    let place = Place::new();
    place.put_cifar("cifar").put("cifar/data_batch_2.bin", records(0..1));
    place.warns("cifar", "data_batch_2.bin has 1 image, not 10000");
}

#[test]
fn a_sound_file_of_another_form_is_called_what_it_is() {
    let cases: [(&str, &[u8], &str); 6] = [
        ("train-images-idx3-ubyte.gz", &gzip(b"\0\0\x08\x03\0\0\0\0"), "an IDX file"),
        ("train_data_batch_1.npz", b"PK\x03\x04", "a file of NumPy arrays"),
        ("train_data_batch_1", b"\x80\x04}.", "a Python pickle"),
        ("images.h5", b"\x89HDF\r\n", "an HDF5 file"),
        ("train.tfrecord-00000-of-00001", b"....", "a TensorFlow record file"),
        ("a/0.avif", b"\0\0\0\x1cftypavif", "an AVIF image"),
    ];
    for (name, contents, what) in cases {
        let place = Place::new();
        let file = format!("data/imagenet/{name}");
        place.put(&file, contents);
        for source in ["data", "imagenet", &file] {
            place.refuses(source, &format!("is {what}, which flextrain does not read"));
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
    place.put("tokens/train.bin", [1; 100]).refuses("tokens", "holds nothing that flextrain reads");
}
