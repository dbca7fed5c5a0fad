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
    place.warns("set", "gives `train` 12 images, but its files hold 10");
    place.put("set/x-train-0003.tar", shard(0..1, "cls")).warns("set", "lacks 1 of its 4 files");
    let whole = shard(0..4, "cls");
    for length in [whole.len() / 2, whole.len() - 1024] {
        place.put("set/x-train-0000.tar", &whole[..length]).refuses("set", "x-train-0000.tar: it is cut off");
    }
}

#[test]
fn a_run_on_shards_resumes_exactly() {
    let place = Place::new();
    place.put("set/train-00.tar", shard(0..5, "cls")).put("set/train-01.tar", shard(5..10, "cls"));
    place.put("set/val-00.tar", shard(0..10, "cls"));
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
    place.warns("cached", "leaving out 1 file");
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
    for path in ["hub", repository] {
        assert_eq!(place.sizes(path), [10, 4]);
        place.warns(path, "leaving out 1 other revision");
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
