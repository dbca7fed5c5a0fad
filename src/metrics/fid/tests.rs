use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};

use candle_core::{Device, Tensor};
use image::RgbImage;

use super::evaluator::Score;
use super::features::extract;
use super::statistics::Moments;
use super::*;
use crate::data::{self, Dataset, Request, View};
use crate::engine::tests::{assert_close, oracle, tuned};
use crate::models::inception;
use crate::support::error::{Stop, exit_status};
use crate::tensor_files::StateDict;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/oracles").join(name)
}

/// In −1..1. This and `parameter` have twins in tests/oracles/inception.py.
fn noise(key: &str, len: usize) -> impl Iterator<Item = f32> + use<> {
    let first = u64::from(crc32fast::hash(key.as_bytes())) << 32;
    (first..first + len as u64).map(|x| {
        let x = x.wrapping_mul(0xbf58_476d_1ce4_e5b9);
        f32::from(((x ^ (x >> 29)).wrapping_mul(0x94d0_49bb_1331_11eb) >> 48) as i16) / 32768.0
    })
}

fn parameter(key: &str, shape: &[usize]) -> Vec<f32> {
    let (centre, range) = match shape {
        [_, inputs, height, width] => (0.0, (6.0 / (inputs * height * width) as f32).sqrt()),
        _ if key.ends_with("weight") || key.ends_with("var") => (1.0, 0.25),
        _ => (0.0, 0.25),
    };
    noise(key, shape.iter().product()).map(|value| centre + range * value).collect()
}

/// Writes generated weights that reach 64 features.
fn small_weights(folder: &Path) -> PathBuf {
    let mut tensors = HashMap::new();
    let path = folder.join("weights.safetensors");
    let mut keep = |key: &str, shape: &[usize]| {
        tensors.insert(key.to_owned(), Tensor::from_vec(parameter(key, shape), shape, &Device::Cpu)?);
        Ok(Some(parameter(key, shape)))
    };
    inception::load(64, &mut keep, &*oracle()).unwrap();
    candle_core::safetensors::save(&tensors, &path).unwrap();
    path
}

fn statistics_of(samples: &[f64], dims: usize) -> Statistics {
    let mut moments = Moments::new(dims);
    moments.add(samples);
    moments.finish().unwrap()
}

#[test]
fn features_of_every_size_match_pytorch_fid() {
    let expected = StateDict::read(&fixture("inception-features.pth")).unwrap();
    let images = [(40, 31), (310, 420)].map(|(width, height)| {
        let pixels = noise("image", (3 * width * height) as usize).map(|value| (128.0 * value + 128.0) as u8);
        RgbImage::from_raw(width, height, pixels.collect()).unwrap()
    });
    let tuned = tuned().remove(0);
    let oracle = oracle();
    let cases = FEATURE_SIZES.map(|dims| (dims, &*tuned)).into_iter().chain([(64, &*oracle)]);
    for (dims, engine) in cases {
        let (network, _) =
            inception::load(dims, &mut |key, shape| Ok(Some(parameter(key, shape))), engine).unwrap();
        let network = Weights { network, digest: String::new(), is_standard: false };
        let actual: Vec<f32> =
            extract(&network, engine, &images).unwrap().iter().map(|&x| x as f32).collect();
        let expected = expected.values(&dims.to_string(), &[2, dims]).unwrap().unwrap();
        assert_close(&actual, &expected, 2e-5, &format!("{dims} features on {}", engine.describe()));
    }
}

#[test]
fn statistics_match_numpy_and_survive_a_file() {
    // More samples than one block, far from zero.
    let samples: Vec<f64> = noise("samples", 300 * 5).map(|value| 1000.0 + f64::from(value)).collect();
    let ours = Statistics { weights: Some(STANDARD.into()), ..statistics_of(&samples, 5) };
    let numpy = npz::read(&fixture("statistics.npz")).unwrap();
    let values = |of: &Statistics| [&of.mean[..], &of.covariance].concat();
    assert_eq!((numpy.dims(), numpy.samples, ours.samples), (5, None, Some(300)));
    assert!(values(&ours).iter().zip(values(&numpy)).all(|(a, b)| (a - b).abs() < 1e-11));

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("ours.npz");
    npz::write(&path, &ours).unwrap();
    assert_eq!(npz::read(&path).unwrap(), ours);
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[170] ^= 1;
    std::fs::write(&path, bytes).unwrap();
    assert!(npz::read(&path).unwrap_err().to_string().contains("damaged"));
}

#[test]
fn the_distance_has_its_closed_form() {
    let gaussian = |mean: [f64; 2], covariance: [f64; 4]| Statistics {
        mean: mean.into(),
        covariance: covariance.into(),
        samples: None,
        weights: None,
    };
    let a = gaussian([0.0, 0.0], [2.0, 1.0, 1.0, 2.0]);
    let b = gaussian([3.0, 4.0], [1.0, 0.0, 0.0, 4.0]);
    // In two dimensions, tr √M = √(tr M + 2 √det M).
    let expected = 25.0 + 4.0 + 5.0 - 2.0 * (10.0 + 2.0 * 12f64.sqrt()).sqrt();
    let point = gaussian([0.0, 0.0], [0.0; 4]);
    for (a, b, expected) in [(&a, &b, expected), (&b, &a, expected), (&point, &b, 30.0), (&b, &point, 30.0)] {
        assert!((a.distance(b).unwrap() - expected).abs() < 1e-12);
    }
}

#[test]
fn fewer_samples_than_features_give_a_sound_distance() {
    let of =
        |key, count: usize| statistics_of(&noise(key, count * 192).map(f64::from).collect::<Vec<_>>(), 192);
    let a = of("a", 10);
    let b = of("b", 30);
    let there = a.distance(&b).unwrap();
    let back = b.distance(&a).unwrap();
    assert!(there > 1.0 && (there - back).abs() < 1e-6 * there, "{there} and {back}");
    assert!((0.0..1e-9).contains(&a.distance(&a).unwrap()));
}

fn real_images() -> Dataset {
    data::open(&Request { train_limit: Some(200), ..Request::new(data::SYNTHETIC, View::Square(32)) })
        .unwrap()
}

fn settings(inception: Option<PathBuf>, count: usize) -> Settings {
    let other_weights = Some(true);
    Settings {
        enabled: true,
        samples: count,
        real_samples: count,
        dims: None,
        inception,
        other_weights,
        statistics: None,
    }
}

fn evaluator(settings: &Settings, cache: &Path) -> FidEvaluator {
    let engine = tuned().remove(0);
    let mut evaluator = FidEvaluator::new(settings, &real_images(), &*engine).unwrap();
    if settings.inception.is_some() {
        evaluator = evaluator.with_inception(settings, &*engine).unwrap();
    }
    evaluator.cache = Some(cache.into());
    evaluator
}

fn score(evaluator: &FidEvaluator, pixels: &[u8], batch: usize, threads: usize) -> Score {
    let mut batches = pixels.chunks(batch * 32 * 32 * 3).map(|batch| Ok(batch.to_vec()));
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
    pool.install(|| evaluator.score(&*tuned()[0], 32, &mut batches, &|| Ok(()))).unwrap()
}

fn pixels(count: usize) -> Vec<u8> {
    real_images().train.ordered_batches(count).next().unwrap().unwrap().pixels
}

#[test]
fn a_score_is_the_same_whatever_the_threads_batches_and_cache() {
    let folder = tempfile::tempdir().unwrap();
    let weights = small_weights(folder.path());
    let cache = folder.path().join("cache");
    let pixels = pixels(10);
    let settings = settings(Some(weights.clone()), 10);
    let cold = score(&evaluator(&settings, &cache), &pixels, 10, 1);
    assert!(cold.fid.unwrap() > 0.0 && cold.dims == Some(64));
    assert_eq!(score(&evaluator(&settings, &cache), &pixels, 3, 2), cold, "warm");
    assert_eq!(score(&evaluator(&settings, &weights.join("cache")), &pixels, 4, 3), cold, "unwritable");

    let files = std::fs::read_dir(&cache).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = files.filter(|file| npz::is_statistics(file)).collect();
    files.sort();
    assert_eq!(files.len(), 2);
    let given = evaluator(&Settings { statistics: Some(files[0].clone()), ..settings.clone() }, &cache);
    assert_eq!(score(&given, &pixels, 10, 1), cold, "from a file of statistics");
    files.iter().for_each(|file| std::fs::write(file, "PK").unwrap());
    assert_eq!(score(&evaluator(&settings, &cache), &pixels, 10, 2), cold, "damaged");
}

#[test]
fn other_weights_are_refused_to_a_new_run_but_not_to_one_that_began_with_them() {
    let folder = tempfile::tempdir().unwrap();
    let asked = settings(Some(small_weights(folder.path())), 10);
    let began_with = evaluator(&asked, folder.path()).identity();
    let unasked = Settings { other_weights: None, ..asked };
    let new = || FidEvaluator::new(&unasked, &real_images(), &*oracle()).unwrap();
    let refusal = new().with_inception(&unasked, &*oracle()).err().unwrap();
    assert!(format!("{refusal:#}").contains("fid.other_weights=true"));
    assert_eq!(new().resumed(&began_with, &unasked, &*oracle()).unwrap().identity(), began_with);
}

#[test]
fn identity_follows_contents_and_not_paths() {
    let here = tempfile::tempdir().unwrap();
    let there = tempfile::tempdir().unwrap();
    let identity = |folder: Option<&Path>, count| {
        evaluator(&settings(folder.map(small_weights), count), here.path()).identity()
    };
    assert_eq!(identity(Some(here.path()), 100), identity(Some(there.path()), 100));
    assert_ne!(identity(Some(here.path()), 100), identity(Some(here.path()), 101));
    assert_ne!(identity(Some(here.path()), 100), identity(None, 100));
}

#[test]
fn random_features_rank_noisier_images_worse_and_are_not_called_fid() {
    let folder = tempfile::tempdir().unwrap();
    let evaluator = evaluator(&settings(None, 200), folder.path());
    let clean = pixels(200);
    let distances = [0.0, 20.0, 80.0].map(|strength| {
        let noisy = clean.iter().zip(noise("grain", clean.len()));
        let noisy: Vec<u8> =
            noisy.map(|(&pixel, grain)| (f32::from(pixel) + strength * grain) as u8).collect();
        let score = score(&evaluator, &noisy, 64, 2);
        assert_eq!((score.fid, score.dims), (None, None));
        score.random_feature_distance
    });
    assert!(distances[0] < 1e-5 && distances[1] > 1e-4 && distances[2] > 4.0 * distances[1], "{distances:?}");
}

#[test]
fn an_interruption_gets_through_and_caches_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let evaluator = evaluator(&settings(None, 50), folder.path());
    let stop = || anyhow::Error::from(Stop::Interrupted("by a test".into()));
    let error = evaluator.score(&*tuned()[0], 32, &mut std::iter::empty(), &|| Err(stop())).unwrap_err();
    assert_eq!(exit_status(&error), 130);
    assert!(!std::fs::read_dir(&folder).unwrap().any(|entry| npz::is_statistics(&entry.unwrap().path())));
    let error = evaluator.score(&*tuned()[0], 32, &mut std::iter::once(Err(stop())), &|| Ok(())).unwrap_err();
    assert_eq!(exit_status(&error), 130);
}

#[test]
fn racing_runs_measure_the_real_images_once() {
    let folder = tempfile::tempdir().unwrap();
    let computed = AtomicUsize::new(0);
    let race = || {
        let compute = || {
            computed.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(std::time::Duration::from_millis(50));
            Ok(statistics_of(&[1.0, 3.0], 1))
        };
        let statistics = cache::get_or_compute(&folder.path().join("real.npz"), 1, &|| Ok(()), compute);
        assert_eq!(statistics.unwrap().covariance, [2.0]);
    };
    std::thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(race))));
    assert_eq!(computed.into_inner(), 1);
}
