//! `flextrain data` on every form of data set. The fixtures come from tests/oracles/data.py.

mod labels;
mod search;
mod tables;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use image::RgbImage;
use serde_json::Value;
use tempfile::TempDir;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/data").join(name)
}

/// The formula that made the fixtures: images 0 to 9 are for training, and 10 to 13 for testing.
fn picture(number: u32) -> RgbImage {
    RgbImage::from_fn(32, 32, |x, y| {
        [0, 80, 160].map(|c| (37 * number + 5 * y + 3 * x + c + x * y % 7) as u8).into()
    })
}

fn png(number: u32) -> Vec<u8> {
    let mut bytes = std::io::Cursor::new(Vec::new());
    picture(number).write_to(&mut bytes, image::ImageFormat::Png).unwrap();
    bytes.into_inner()
}

fn records(numbers: std::ops::Range<u32>) -> Vec<u8> {
    let record = |number| {
        let image = picture(number);
        let planes = (0..3).flat_map(|c| image.iter().skip(c).step_by(3).copied());
        [(number % 10) as u8].into_iter().chain(planes).collect::<Vec<_>>()
    };
    numbers.flat_map(record).collect()
}

fn tar(entries: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, contents) in entries {
        let mut header = tar::Header::new_ustar();
        header.set_size(contents.len() as u64);
        archive.append_data(&mut header, name, *contents).unwrap();
    }
    archive.into_inner().unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    zipped.write_all(bytes).unwrap();
    zipped.finish().unwrap()
}

/// A working directory with a cache of its own and no network.
struct Place(TempDir);

impl Place {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn put(&self, name: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> &Self {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
        self
    }

    fn put_cifar(&self, folder: &str) -> &Self {
        for batch in 0..5 {
            self.put(format!("{folder}/data_batch_{}.bin", batch + 1), records(2 * batch..2 * batch + 2));
        }
        self.put(format!("{folder}/test_batch.bin"), records(10..14))
    }

    fn program(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flextrain"));
        command.current_dir(&self.0).env("FLEXTRAIN_OFFLINE", "1").env("FLEXTRAIN_CACHE", "cache");
        command.env_remove("FLEXTRAIN_DATA");
        command
    }

    fn command(&self, path: impl AsRef<Path>) -> Command {
        let mut command = self.program();
        command.arg("data").arg(path.as_ref());
        command
    }

    fn survey(&self, path: impl AsRef<Path>) -> Value {
        serde_json::from_slice(&finish(self.command(path).arg("--json"), 0).stdout).unwrap()
    }

    fn checksums(&self, path: impl AsRef<Path>) -> Vec<Value> {
        self.survey(path)["splits"]
            .as_array()
            .unwrap()
            .iter()
            .map(|split| split["checksum"].clone())
            .collect()
    }

    /// Two images in each of these class folders.
    fn put_classes(&self, folder: &str, classes: &[&str]) -> &Self {
        for (class, number) in classes.iter().flat_map(|class| [class, class]).zip(0..) {
            self.put(format!("{folder}/{class}/{number}.png"), png(number));
        }
        self
    }

    fn put_set(&self, folder: &str, classes: &[&str]) -> &Self {
        self.put_classes(&format!("{folder}/train"), classes).put_classes(&format!("{folder}/val"), classes)
    }

    /// The number of images in each split.
    fn sizes(&self, path: impl AsRef<Path>) -> Vec<u64> {
        let survey = self.survey(path);
        survey["splits"].as_array().unwrap().iter().map(|split| split["images"].as_u64().unwrap()).collect()
    }

    #[track_caller]
    fn warns(&self, path: &str, warning: &str) {
        let said = String::from_utf8(finish(&mut self.command(path), 0).stderr).unwrap();
        let is_wanted = |line: &str| line.starts_with("warning: ") && line.contains(warning);
        assert!(said.lines().any(is_wanted), "expected `{warning}` in: {said}");
    }

    #[track_caller]
    fn is_quiet(&self, path: impl AsRef<Path>) {
        assert_eq!(self.survey(path)["warnings"], serde_json::json!([]));
    }

    /// What a command other than `data` says. It must exit with `status`.
    #[track_caller]
    fn says(&self, line: &str, status: i32) -> String {
        let mut command = self.program();
        String::from_utf8(finish(command.args(line.split_whitespace()), status).stderr).unwrap()
    }

    #[track_caller]
    fn refuses(&self, path: &str, cause: &str) {
        let outcome = finish(&mut self.command(path), 1);
        let message = String::from_utf8_lossy(&outcome.stderr);
        assert!(message.contains(cause), "expected `{cause}` in: {message}");
    }
}

#[track_caller]
fn finish(command: &mut Command, status: i32) -> std::process::Output {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{}", String::from_utf8_lossy(&output.stderr));
    output
}

#[test]
fn every_labelled_form_gives_the_same_pixels_and_labels() {
    let place = Place::new();
    place.put_cifar("parent/cifar-10-batches-bin");
    let batches = (0..5).map(|n| (format!("x/data_batch_{}.bin", n + 1), records(2 * n..2 * n + 2)));
    let batches: Vec<_> = batches.chain([("x/test_batch.bin".into(), records(10..14))]).collect();
    let archive = tar(&Vec::from_iter(batches.iter().map(|(name, bytes)| (name.as_str(), &bytes[..]))));
    place.put("archives/renamed", gzip(&archive));
    for number in 0..14 {
        place.put(
            format!("folders/{}/{}/{number}.png", ["train", "test"][number as usize / 10], number % 10),
            png(number),
        );
    }
    for (split, file) in [("train", "train"), ("validation", "test")] {
        let table = fs::read(fixture(&format!("parquet/{file}-00000-of-00001.parquet"))).unwrap();
        place.put(format!("hub/default/{split}/0000.parquet"), table);
    }

    let expected = place.checksums("parent/cifar-10-batches-bin");
    assert_eq!(expected.len(), 2);
    let made_here = ["parent", "archives", "archives/renamed", "folders", "hub"].map(PathBuf::from);
    for path in made_here.into_iter().chain(["cifar-10-python.tar.gz", "parquet", "arrow"].map(fixture)) {
        assert_eq!(place.checksums(&path), expected, "{}", path.display());
    }
}

#[test]
fn lmdb_and_its_exports_give_the_same_pixels() {
    let place = Place::new();
    for number in 0..10 {
        place.put(format!("flat/{number}"), png(number));
        place.put(format!("nested/{number}/a/b/c/d/e/{number}.webp"), png(number));
    }
    let database = fs::read(fixture("lmdb-0/data.mdb")).unwrap();
    place.put("lsun/bedroom_train_lmdb/data.mdb", &database).put("lsun/bedroom_val_lmdb/data.mdb", &database);
    let expected = place.checksums("flat");
    for path in ["nested".into(), fixture("lmdb-0"), fixture("lmdb-1/data.mdb")] {
        assert_eq!(place.checksums(&path), expected, "{}", path.display());
    }
    assert_eq!(place.checksums("lsun"), [expected[0].clone(), expected[0].clone()]);
    assert_eq!(fs::read_dir(place.0.path().join("lsun/bedroom_train_lmdb")).unwrap().count(), 1);
}

#[test]
fn clutter_is_ignored_links_are_followed_and_unreadable_images_are_named() {
    let place = Place::new();
    place
        .put("set/train/a/0.png", png(0))
        .put("set/train/b/1.JPEG", png(1))
        .put("set/train/b/bad.jpg", "text");
    for junk in ["a/.DS_Store", "a/._0.png", "a/Thumbs.db", "notes.txt"] {
        place.put(format!("set/train/{junk}"), "junk");
    }
    place.put("set/train/.ipynb_checkpoints/0.png", png(0));
    #[cfg(unix)]
    for (target, link) in [("../../elsewhere", "set/train/c"), ("../set/train", "elsewhere/loop")] {
        place.put("elsewhere/2.png", png(2));
        std::os::unix::fs::symlink(target, place.0.path().join(link)).unwrap();
    }
    #[cfg(not(unix))]
    place.put("set/train/c/2.png", png(2));

    assert_eq!(place.survey("set")["splits"][0]["images_per_class"], serde_json::json!([1, 2, 1]));
    let report = String::from_utf8(place.command("set").output().unwrap().stdout).unwrap();
    assert!(
        report.contains("unreadable  1 (more than 1%") && report.contains("bad.jpg: it is not a JPEG"),
        "{report}"
    );
}

#[test]
fn wrong_paths_and_cut_off_files_name_their_cause() {
    let place = Place::new();
    fs::create_dir(place.0.path().join("empty")).unwrap();
    place.refuses("empty", "is an empty folder");
    place.refuses("emtpy", "does not exist; did you mean `empty`?");
    place.put_cifar("cifar").put("cifar/data_batch_2.bin", &records(0..2)[..5000]);
    place.refuses("cifar", "data_batch_2.bin: it is cut off");
    place.put("pickled/data_batch_1", b"\x80\x02}q\x01(U\x04da").refuses("pickled", "pickle is cut off");
    for name in [
        "cifar-10-python.tar.gz",
        "parquet/train-00000-of-00001.parquet",
        "arrow/digits-train.arrow",
        "arrow/digits-test.arrow",
        "lmdb-0/data.mdb",
        "lmdb-1/data.mdb",
    ] {
        let bytes = fs::read(fixture(name)).unwrap();
        for len in [100, bytes.len() / 2, bytes.len() * 3 / 4] {
            place.put(name, &bytes[..len]).refuses(name, "cut off");
        }
    }
}

#[test]
fn large_archives_are_refused_with_the_commands_to_unpack_them() {
    let place = Place::new();
    place.put("a/train.tar", tar(&[("n01440764.tar", b"")])).refuses("a", "tar -xf a/train.tar -C train");
    place.put("b/val.tar", tar(&[("ILSVRC2012_val_00000001.JPEG", b"")])).refuses("b/val.tar", "-C val");
    place
        .put("c/train/n01440764.tar", tar(&[("n01440764_18.JPEG", b"")]))
        .refuses("c", "for f in train/*.tar");
    place
        .put("my lsun.zip", b"PK\x03\x04....bedroom_train_lmdb/")
        .refuses("my lsun.zip", "unzip 'my lsun.zip'");

    let mut header = tar::Header::new_ustar();
    header.set_path("data_batch_1.bin").unwrap();
    header.set_size(1 << 32);
    header.set_cksum();
    place.put("huge.tar", header.as_bytes()).refuses("huge.tar", "beyond the limit of 1 GiB");
}

#[test]
fn a_named_set_is_looked_for_in_the_usual_places_and_never_replaced() {
    for name in ["cifar10", "imagenet", "lsun"] {
        Place::new().refuses(name, "--data synthetic");
    }
    Place::new().refuses("cifar10", "FLEXTRAIN_OFFLINE forbids");
    for folder in ["data/cifar-10-batches-bin", "cache/cifar10/batches"] {
        let cause = format!(
            "{folder} was found by the name `cifar10`, but it has 10 images where CIFAR-10 has 50000"
        );
        Place::new().put_cifar(folder).refuses("cifar10", &cause);
    }
    for folder in ["mine", "mine/CIFAR_10"] {
        let outcome =
            finish(Place::new().put_cifar(folder).command("cifar10").env("FLEXTRAIN_DATA", "mine"), 1);
        assert!(
            String::from_utf8_lossy(&outcome.stderr).contains(&format!("{folder} was found by the name"))
        );
    }
    assert_eq!(Place::new().put_cifar("cifar10").sizes("cifar10"), [10, 4]);
    Place::new().put_cifar("synthetic").refuses("synthetic", "Give ./synthetic");
}

#[test]
fn a_mirror_is_asked_instead_and_its_file_is_checked() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mirror = format!("http://{}/files/", listener.local_addr().unwrap());
    let server = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let lines = std::io::BufRead::lines(std::io::BufReader::new(&stream)).map(Result::unwrap);
        let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nabc").unwrap();
        request
    });
    let place = Place::new();
    let outcome =
        finish(place.command("cifar10").env_remove("FLEXTRAIN_OFFLINE").env("FLEXTRAIN_MIRROR", mirror), 1);
    let message = String::from_utf8_lossy(&outcome.stderr);
    assert!(message.contains("MD5 checksum") && message.contains("--data synthetic"), "{message}");
    assert_eq!(server.join().unwrap()[0], "GET /files/cifar-10-binary.tar.gz HTTP/1.1");
    assert_eq!(fs::read_dir(place.0.path().join("cache")).unwrap().count(), 0);
}
