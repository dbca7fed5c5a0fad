//! What the command line cannot show. The fixtures come from tests/oracles/data.py.

mod batching;
mod class_lists;
mod downloads;
mod evaluation;
mod pixels;
mod tables;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;
use image::RgbImage;
use tempfile::TempDir;

use super::*;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/data").join(name)
}

/// The formula that made the fixtures.
fn picture(number: u32, width: u32, height: u32) -> RgbImage {
    RgbImage::from_fn(width, height, |x, y| {
        [0, 80, 160].map(|c| (37 * number + 5 * y + 3 * x + c + x * y % 7) as u8).into()
    })
}

fn request(source: impl AsRef<Path>, view: View) -> Request {
    Request::new(source.as_ref().display().to_string(), view)
}

/// A folder with a tiny image at each of `paths`.
fn tree(paths: &[&str]) -> TempDir {
    let root = TempDir::new().unwrap();
    for (path, number) in paths.iter().zip(0..) {
        let path = root.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        picture(number, 2, 2).save(path).unwrap();
    }
    root
}

fn labels_of(split: &Split) -> Vec<u32> {
    split.ordered_batches(64).flat_map(|batch| batch.unwrap().labels).collect()
}

fn for_evaluation(source: impl AsRef<Path>) -> Request {
    Request { for_evaluation: true, ..request(source, View::Plain) }
}

#[track_caller]
fn assert_refused(request: &Request, parts: &[&str]) {
    let message = format!("{:#}", open(request).err().expect("the request should be refused"));
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

/// Prints the loader's figures for docs/batches.md, which has the command.
#[test]
#[ignore = "a measurement, on the data set in FLEXTRAIN_TEST_DATA"]
fn measure() -> Result<()> {
    let view = match std::env::var("FLEXTRAIN_TEST_VIEW")?.as_str() {
        "cifar" => View::Cifar,
        "imagenet" => View::ImageNet,
        side => View::Square(side.parse()?),
    };
    let count: usize = std::env::var("FLEXTRAIN_TEST_BATCHES")?.parse()?;
    let started = Instant::now();
    let dataset = open(&request(std::env::var("FLEXTRAIN_TEST_DATA")?, view))?;
    let mut batches = dataset.train.training_batches(0, 64, 0);
    batches.next().transpose()?;
    println!("{} images, first batch after {:.2?}", dataset.train.len(), started.elapsed());
    let started = Instant::now();
    let images = batches.take(count).map(|batch| Ok(batch?.len)).sum::<Result<usize>>()?;
    println!("{images} more images in {:.2?}", started.elapsed());
    Ok(())
}
