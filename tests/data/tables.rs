//! Parquet, Arrow and WebDataset's shards, as Hugging Face and timm leave them on disk.

use std::fs;
use std::ops::Range;

use super::{Place, fixture, gzip, png, tar};

fn read(name: &str) -> Vec<u8> {
    fs::read(fixture(name)).unwrap()
}

/// Each image with a label file of this ending.
fn shard(numbers: Range<u32>, ending: &str) -> Vec<u8> {
    let members = numbers.flat_map(|number| {
        let label = if ending == "json" {
            format!(r#"{{"label": {}}}"#, number % 10)
        } else {
            (number % 10).to_string()
        };
        [
            (format!("ILSVRC2012_val_{number}.{ending}"), label.into_bytes()),
            (format!("ILSVRC2012_val_{number}.jpg"), png(number)),
        ]
    });
    let members: Vec<_> = members.collect();
    tar(&Vec::from_iter(members.iter().map(|(name, contents)| (name.as_str(), contents.as_slice()))))
}

#[test]
fn shards_give_the_pixels_and_labels_of_the_tables() {
    let place = Place::new();
    place
        .put("set/x-train-0000.tar", shard(0..4, "cls"))
        .put("set/x-train-0001.tar.gz", gzip(&shard(4..10, "cls")));
    place.put("set/x-validation-00.tar", shard(10..14, "json"));
    assert_eq!(place.checksums("set"), place.checksums(fixture("parquet")));

    place.put("set/_info.json", r#"{"splits": {"train": {"num_samples": 12}}}"#);
    place.refuses("set", "gives `train` 12 images, but its files hold 10");
    place.put("set/x-train-0003.tar", shard(0..1, "cls")).refuses("set", "lacks 1 of its 4 files");
    let whole = shard(0..4, "cls");
    for length in [whole.len() / 2, whole.len() - 1024] {
        place.put("set/x-train-0000.tar", &whole[..length]).refuses("set", "x-train-0000.tar: it is cut off");
    }
}

/// Two samples, each with these fields. An image field that is not called `png` holds another picture.
fn with_fields(fields: &[(&str, [&str; 2])]) -> Vec<u8> {
    let mut members = Vec::new();
    for key in 0..2 {
        for (field, texts) in fields {
            let picture = png(if *field == "png" { key as u32 } else { 9 });
            let contents = if texts[key].is_empty() { picture } else { texts[key].into() };
            members.push((format!("{key}.{field}"), contents));
        }
    }
    tar(&Vec::from_iter(members.iter().map(|(name, contents)| (name.as_str(), &contents[..]))))
}

#[test]
fn a_field_is_all_that_follows_the_keys_dot() {
    let image = ("png", ["", ""]);
    let label = ("cls", ["0", "1"]);
    let coarse = ("coarse.cls", ["1", "0"]);
    let place = Place::new();
    let expected = place.put("plain.tar", with_fields(&[image, label])).checksums("plain.tar");
    for fields in [
        &[("depth.png", ["", ""]), label, coarse, image][..],
        &[coarse, ("json", [r#"{"label": 0}"#, r#"{"label": 1}"#]), image],
        &[image, ("output.cls", ["0", "1"])],
    ] {
        assert_eq!(place.put("other.tar", with_fields(fields)).checksums("other.tar"), expected);
    }
    for (fields, cause) in [
        (&[image, label, ("json", [r#"{"label": 1}"#; 2])][..], "labels that disagree"),
        (&[image, label, ("jpg", ["", ""])], "several images"),
        (&[("left.png", ["", ""]), label, ("right.png", ["", ""])], "several image fields (left, right)"),
    ] {
        place.put("other.tar", with_fields(fields)).refuses("other.tar", cause);
    }
    place
        .put("set/train-0.tar", with_fields(&[image, label]))
        .put("set/val-0.tar", with_fields(&[image, coarse]));
    place.refuses("set", "their labels in different fields");
    place.put("lost.tar", tar(&[("a.cls", b"0"), ("a.png", &png(0)), ("b.cls", b"1")]));
    place.refuses("lost.tar", "a sample, `b`, with no image");
}

#[test]
fn a_split_is_one_whole_series_of_files() {
    type SizesOrCause = Result<&'static [u64], &'static str>;
    let cases: [(&[&str], SizesOrCause); 8] = [
        (&["train-000", "train-001", "dev-002", "eval-003", "eval-004"], Ok(&[20, 10])),
        (&["train-cats", "train-dogs", "evaluation"], Ok(&[20, 10])),
        (&["train-000", "train-009"], Err("lacks 8 of its 10 files")),
        (&["train-002", "train-003"], Err("lacks 1 of its 3 files")),
        (&["train", "val-00000-of-00002"], Err("lacks 1 of its 2 files")),
        (&["train-0-of-1-a1", "train-0-of-1-b2"], Err("the same shard")),
        (&["pets-train", "cars-train"], Err("several series")),
        (&["train", "val", "dev"], Err("several series")),
    ];
    for (names, expected) in cases {
        let place = Place::new();
        for name in names {
            place.put(format!("set/{name}.parquet"), read("parquet/train-00000-of-00001.parquet"));
        }
        match expected {
            Ok(sizes) => assert_eq!(place.sizes("set"), sizes),
            Err(cause) => place.refuses("set", cause),
        }
        assert_eq!(place.sizes(format!("set/{}.parquet", names[1])), [10]);
    }
}

#[test]
fn a_run_on_shards_resumes_exactly() {
    let place = Place::new();
    place.put("set/train-00.tar", shard(0..5, "cls")).put("set/train-01.tar", shard(5..10, "cls"));
    place.put("set/val-00.tar", shard(10..20, "cls"));
    let train = "mlp --threads 1 --batch-size 3 --set mlp.hidden=2 --data set";
    place.says(&format!("{train} --max-steps 6 --out whole"), 0);
    place.says(&format!("{train} --max-steps 2 --out broken"), 0);
    place.says(&format!("{train} --max-steps 6 --out broken --resume"), 0);
    let [whole, broken] = ["whole", "broken"]
        .map(|run| fs::read_to_string(place.0.path().join(run).join("train.csv")).unwrap());
    assert_eq!(whole.lines().count(), 7);
    assert_eq!(whole, broken);
}

#[test]
fn arrow_is_read_from_both_of_hugging_faces_folders() {
    let place = Place::new();
    for split in ["train", "test"] {
        let table = read(&format!("arrow/digits-{split}.arrow"));
        place.put(format!("saved/{split}/data-00000-of-00001.arrow"), &table);
        place.put(format!("cached/digits/default/0.0.0/1f/digits-{split}.arrow"), &table);
    }
    place.put("cached/digits/default/0.0.0/1f/cache-9a.arrow", read("arrow/digits-test.arrow"));
    for folder in ["saved", "cached"] {
        assert_eq!(place.checksums(folder), place.checksums(fixture("parquet")), "{folder}");
        assert_eq!(place.survey(folder)["class_names"][3], "digit 3");
    }

    // `save_to_disk` keeps the sizes from before a filter, and `load_dataset` writes the true ones.
    let sizes = r#"{"splits": {"train": {"num_examples": 12}}}"#;
    place.put("saved/train/state.json", "{}").put("saved/train/dataset_info.json", sizes);
    assert_eq!(place.sizes("saved"), [10, 4]);
    place
        .put("cached/digits/default/0.0.0/1f/dataset_info.json", sizes)
        .refuses("cached", "`train` 12 images");

    let streams = ["train", "test"].map(|split| read(&format!("arrow/digits-{split}.arrow")));
    let stream = streams.iter().find(|table| !table.starts_with(b"ARROW1")).unwrap();
    place.put("cut.arrow", &stream[..stream.len() - 8]).refuses("cut.arrow", "lacks the marker that ends");
}

#[cfg(unix)]
#[test]
fn the_hubs_cache_is_read_through_its_current_snapshot() {
    let place = Place::new();
    let repository = "hub/datasets--someone--digits";
    place.put(format!("{repository}/refs/main"), "new");
    for (revision, split, blob) in
        [("new", "train", "train"), ("new", "test", "test"), ("old", "train", "test")]
    {
        let name = format!("{:x}", crc32fast::hash(blob.as_bytes()));
        place.put(
            format!("{repository}/blobs/{name}"),
            read(&format!("parquet/{blob}-00000-of-00001.parquet")),
        );
        let folder = place.0.path().join(format!("{repository}/snapshots/{revision}/data"));
        fs::create_dir_all(&folder).unwrap();
        std::os::unix::fs::symlink(
            format!("../../../blobs/{name}"),
            folder.join(format!("{split}-00000-of-00001.parquet")),
        )
        .unwrap();
    }
    place.put("hub/blobs/.huggingface-shared-blobs", "");
    place.put("hub/blobs/9f/9f3a", read("parquet/test-00000-of-00001.parquet"));
    for path in ["hub", repository] {
        assert_eq!(place.sizes(path), [10, 4]);
    }
    place.refuses(&format!("{repository}/blobs"), "give the folder above it");
}

#[test]
fn every_parquet_codec_is_read_and_a_table_of_text_hides_nothing() {
    let place = Place::new();
    place.put("folders/0/0.png", png(0)).put("folders/1/1.png", png(1));
    let expected = place.checksums("folders");
    for codec in ["none", "gzip", "brotli", "lz4"] {
        assert_eq!(place.checksums(fixture(&format!("codecs/{codec}.parquet"))), expected, "{codec}");
    }
    assert_eq!(
        place.put("folders/metadata.parquet", read("codecs/text.parquet")).checksums("folders"),
        expected
    );
    place.put("alone/train.parquet", read("codecs/text.parquet")).refuses("alone", "only: image, caption");
}
