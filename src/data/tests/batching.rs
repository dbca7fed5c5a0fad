//! Order, limits, repeatability and unreadable images.

use std::collections::BTreeSet;
use std::fs;

use tempfile::TempDir;

use super::*;
use crate::data::batches::Batches;

/// Class folders in which every pixel of training image n has the red value n.
fn numbered(count: u8, classes: u8) -> TempDir {
    let root = TempDir::new().unwrap();
    for (split, count) in [("train", count), ("val", classes)] {
        for number in 0..count {
            let folder = root.path().join(format!("{split}/c{}", number / (count / classes)));
            fs::create_dir_all(&folder).unwrap();
            RgbImage::from_pixel(2, 2, [number, 0, 0].into())
                .save(folder.join(format!("{number:03}.png")))
                .unwrap();
        }
    }
    root
}

fn take(batches: Batches, count: usize) -> Vec<Batch> {
    batches.take(count).collect::<Result<_>>().unwrap()
}

/// The first red value of each image, at 32×32.
fn numbers(batches: &[Batch]) -> Vec<u8> {
    batches.iter().flat_map(|batch| batch.pixels.iter().step_by(32 * 32 * 3).copied()).collect()
}

fn with_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(work)
}

#[test]
fn a_batch_depends_only_on_its_seed_and_number() {
    for view in [View::Cifar, View::ImageNet] {
        let train = open(&Request { train_limit: Some(13), ..request(SYNTHETIC, view) }).unwrap().train;
        let unbroken = with_threads(1, || take(train.training_batches(7, 5, 0), 8));
        assert!(with_threads(3, || take(train.training_batches(7, 5, 0), 8)) == unbroken);
        assert!(with_threads(8, || take(train.training_batches(7, 5, 4), 4)) == unbroken[4..]);
        assert!(take(train.training_batches(8, 5, 0), 1) != unbroken[..1]);
        assert!(unbroken.iter().all(|batch| batch.pixels.len() == 5 * view.side().pow(2) * 3));
    }
}

#[test]
fn an_epoch_shows_each_image_once_and_wraps_round() {
    let root = numbered(10, 2);
    let train = open(&request(&root, View::Cifar)).unwrap().train;
    let batches = take(train.training_batches(0, 4, 0), 6);
    let seen = numbers(&batches);
    for epoch in seen.chunks(12) {
        assert_eq!(epoch[..10].iter().collect::<BTreeSet<_>>().len(), 10);
        assert_eq!(epoch[10..], epoch[..2]);
    }
    assert_ne!(seen[..12], seen[12..]);
    let labels: Vec<_> = batches.iter().flat_map(|batch| batch.labels.clone()).collect();
    assert_eq!(labels, seen.iter().map(|&number| u32::from(number) / 5).collect::<Vec<_>>());

    let ordered = take(train.ordered_batches(4), 9);
    assert_eq!(ordered.iter().map(|batch| batch.len).collect::<Vec<_>>(), [4, 4, 2]);
    assert_eq!(numbers(&ordered), (0..10).collect::<Vec<_>>());
    assert_eq!(numbers(&take(train.sampled_batches(0, 7, 4), 9)).iter().collect::<BTreeSet<_>>().len(), 7);
    assert_eq!(take(train.training_batches(0, 25, 0), 1)[0].len, 25);
}

#[test]
fn without_augmentation_training_shuffles_the_images_that_evaluation_sees() {
    for view in [View::Cifar, View::ImageNet] {
        let request = Request { train_limit: Some(6), augment: false, ..request(SYNTHETIC, view) };
        let train = open(&request).unwrap().train;
        let ordered = take(train.ordered_batches(1), 6);
        let mut shuffled = take(train.training_batches(0, 1, 0), 6);
        assert!(shuffled != ordered);
        shuffled.sort_by_key(|batch| batch.labels[0]);
        assert!(shuffled == ordered);
    }
}

#[test]
fn a_limit_is_spread_over_sorted_classes_and_takes_the_first_of_mixed_ones() {
    let root = numbered(30, 3);
    let train = open(&Request { train_limit: Some(7), ..request(&root, View::Plain) }).unwrap().train;
    assert_eq!(numbers(&take(train.ordered_batches(8), 9)), [0, 1, 2, 10, 11, 20, 21]);
    let val =
        open(&Request { eval_limit: Some(12), ..request(SYNTHETIC, View::Plain) }).unwrap().val.unwrap();
    assert_eq!(take(val.ordered_batches(99), 9)[0].labels, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 0, 1]);
}

#[test]
fn the_fingerprint_follows_every_image_and_the_limits_but_no_name() {
    let here = numbered(200, 2);
    let there = numbered(200, 2);
    let print = |root: &TempDir, train_limit| {
        open(&Request { train_limit, ..request(root, View::Cifar) }).unwrap().fingerprint
    };
    let image = there.path().join("train/c0/003b.png");
    fs::rename(there.path().join("train/c0/003.png"), &image).unwrap();
    assert_eq!(print(&here, None), print(&there, None));
    assert_ne!(print(&here, None), print(&here, Some(9)));
    RgbImage::from_pixel(2, 2, [77, 0, 0].into()).save(image).unwrap();
    assert_ne!(print(&here, None), print(&there, None));
}

#[test]
fn unreadable_images_are_skipped_repeatably_and_counted_once_up_to_one_percent() {
    let root = numbered(100, 2);
    let spoil =
        |number: u8| fs::write(root.path().join(format!("train/c0/{number:03}.png")), "no picture").unwrap();
    spoil(3);
    let train = open(&request(&root, View::Plain)).unwrap().train;
    let batches = with_threads(1, || take(train.training_batches(0, 10, 0), 20));
    assert!(with_threads(3, || take(train.training_batches(0, 10, 0), 20)) == batches);
    assert!(batches.iter().all(|batch| batch.len == 10) && !numbers(&batches).contains(&3));
    let mut tally = Unreadable::default();
    batches.iter().for_each(|batch| tally.record(&train, &batch.unreadable).unwrap());
    assert_eq!(tally.count(), 1);
    assert_eq!(train.native_images().map(Result::unwrap).count(), 99);

    spoil(4);
    let mut resumed: Unreadable = serde_json::from_str(&serde_json::to_string(&tally).unwrap()).unwrap();
    let first = &take(train.ordered_batches(10), 1)[0];
    assert_eq!((first.len, &first.unreadable[..]), (8, &[3, 4][..]));
    assert!(resumed.record(&train, &first.unreadable).unwrap_err().to_string().contains("more than 1%"));

    root.close().unwrap();
    assert!(train.training_batches(0, 10, 0).next().unwrap().is_err());
}

#[test]
fn two_forms_of_one_set_give_the_same_batches() {
    let [pickled, parquet] = ["cifar-10-python.tar.gz", "parquet"].map(|form| {
        take(open(&request(fixture(form), View::Cifar)).unwrap().train.training_batches(3, 4, 0), 7)
    });
    assert!(pickled == parquet);
    let images = open(&request(fixture("parquet"), View::Plain)).unwrap().train.native_images();
    assert!(images.map(Result::unwrap).eq((0..10).map(|number| picture(number, 32, 32))));
}

#[test]
fn classifiers_need_labels_and_a_validation_split() {
    let refusal = |source: PathBuf| open(&request(source, View::Cifar)).err().unwrap().to_string();
    assert!(refusal(fixture("lmdb-0")).contains("without labels"));
    assert!(refusal(numbered(4, 2).path().join("train")).contains("no validation split"));
    assert_eq!(open(&request(fixture("lmdb-0"), View::Square(8))).unwrap().train.len(), 10);
}

#[test]
fn no_damaged_byte_makes_the_lmdb_reader_panic() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("data.mdb");
    let valid = fs::read(fixture("lmdb-0/data.mdb")).unwrap();
    // Headers and node pointers are at a page's start, and a branch's nodes at its end.
    for at in (0..valid.len()).filter(|at| (at + 24) % 4096 < 48 || (4096..4096 + 152).contains(at)) {
        let mut bytes = valid.clone();
        bytes[at] ^= 0x85;
        fs::write(&path, bytes).unwrap();
        if let Ok(found) = forms::lmdb::open(&path, None) {
            assert_eq!(found.train.images.len(), 10);
        }
    }
}
