//! A user's own network, from an ONNX file. The fixtures take 12×12 images, and have five outputs.

use std::path::Path;

use super::*;

/// Three steps to an epoch, on ten classes.
const SMALL: &str = "--data synthetic --batch-size 8 --train-limit 24 --eval-limit 20 --lr 0.01";
const CLASSES: &str = "n00000005 emu\nn00000004 dog, hound\nn00000003 cat\nn00000002 bee\nn00000001 ant\n";

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

impl Desk {
    /// With a ResNet that has its batch norms, as net.onnx.
    fn with_network() -> Self {
        let desk = Self::new();
        desk.copy_network("resnet-new-plain.onnx", "net.onnx");
        desk
    }

    fn copy_network(&self, name: &str, to: &str) {
        fs::copy(fixture("onnx").join(name), self.path(to)).unwrap();
    }

    /// Writes `count` images of their own colours into `folder`.
    fn write_images(&self, folder: &str, count: u8) {
        fs::create_dir_all(self.path(folder)).unwrap();
        let tint = crc32fast::hash(folder.as_bytes()) as u8;
        for number in 0..count {
            let pixel = |x: u32, y: u32| image::Rgb([tint, number * 40, (x * y) as u8]);
            image::RgbImage::from_fn(16, 14, pixel)
                .save(self.path(&format!("{folder}/{number}.png")))
                .unwrap();
        }
    }

    fn evaluation(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("eval --json {line}"))).unwrap()
    }
}

#[test]
fn a_run_goes_on_with_the_same_bytes_when_its_file_is_gone() {
    let desk = Desk::with_network();
    desk.run(&format!("onnx net.onnx {SMALL} --epochs 3 --out whole"));
    desk.expect(&format!("onnx net.onnx {SMALL} --epochs 1 --out parts"), 0, "fc is a new last layer");
    desk.write("my.toml", "model = 'onnx'\nonnx.file = 'net.onnx'");
    fs::remove_file(desk.path("net.onnx")).unwrap();

    desk.run("onnx net.onnx --out parts --resume --epochs 2");
    desk.run(&format!("run my.toml {SMALL} --out parts --resume --max-steps 7"));
    desk.run("onnx --out parts --resume --epochs 3");
    let results = desk.results("parts");
    assert!(results.contains_key("bn1.running_mean"), "{results:?}");
    assert_eq!(results, desk.results("whole"));
    assert_eq!(
        desk.evaluation("parts")["val_loss"].to_string(),
        desk.column("parts/eval.csv", "val_loss")[2]
    );

    desk.run("run parts --out again");
    assert_eq!(desk.results("again"), results);
    desk.expect("onnx net.onnx --data synthetic", 2, "there is no file net.onnx");
    desk.expect("run parts --set onnx.file=elsewhere/net.onnx --out other", 2, "there is no file elsewhere");
}

#[test]
fn weights_in_a_second_file_are_kept_too_and_a_changed_network_is_refused() {
    let desk = Desk::new();
    desk.copy_network("resnet-new.onnx", "net.onnx");
    desk.copy_network("resnet-new.onnx.data", "resnet-new.onnx.data");
    let line = format!("onnx net.onnx {SMALL} --epochs 1 --out run");
    desk.expect(&line, 2, "folded batch norm");
    assert!(!desk.path("run").exists());
    desk.run(&format!("{line} --set onnx.as_exported=true"));
    fs::remove_file(desk.path("resnet-new.onnx.data")).unwrap();
    desk.copy_network("resnet-old.onnx", "net.onnx");

    desk.expect("onnx net.onnx --out run --resume --epochs 2", 2, "onnx.file was a network with the digest");
    desk.run("onnx --out run --resume --epochs 2");
    assert_eq!(desk.column("run/eval.csv", "step"), ["3", "6"]);
}

#[test]
fn a_sweep_is_plotted_and_goes_on_without_the_file() {
    let desk = Desk::with_network();
    desk.write(
        "my.toml",
        "model = 'onnx'\nonnx.file = 'net.onnx'\n[sweep]\nformats = ['float32', 'flex16+5']",
    );
    desk.run(&format!("sweep my.toml {SMALL} --epochs 1 --out sweep"));
    fs::remove_file(desk.path("net.onnx")).unwrap();
    let table = desk.run(&format!("sweep my.toml {SMALL} --epochs 2 --out sweep"));
    assert!(table.contains("net.onnx") && table.contains("flex16+5"), "{table}");
    assert_eq!(desk.column("sweep/flex16+5_seed0/eval.csv", "step"), ["3", "6"]);
    assert!(desk.read("sweep/onnx-top1-error.svg").contains("net.onnx"));
}

#[test]
fn a_list_of_classes_maps_labels_while_all_outputs_compete() {
    let desk = Desk::with_network();
    desk.write("classes.txt", CLASSES);
    desk.write_images("few/dog", 2);
    desk.expect("eval net.onnx --data few", 2, "--classes FILE");

    // With every class in turn, the images' probabilities add up to one.
    let mut total = 0.0;
    for class in ["ant", "bee", "n00000003", "hound", "emu"] {
        fs::create_dir_all(desk.path(&format!("{class}/{class}"))).unwrap();
        fs::copy(desk.path("few/dog/0.png"), desk.path(&format!("{class}/{class}/0.png"))).unwrap();
        let row = desk.evaluation(&format!("net.onnx --data {class} --classes classes.txt"));
        assert_eq!(row["format"], "float32");
        total += (-row["val_loss"].as_f64().unwrap()).exp();
    }
    assert!((total - 1.0).abs() < 1e-5, "{total}");

    let losses = ["float32", "flex16+5"].map(|format| {
        desk.evaluation(&format!("net.onnx --data few --classes classes.txt --format {format}"))["val_loss"]
            .as_f64()
            .unwrap()
    });
    assert!(losses[0] != losses[1] && (losses[0] - losses[1]).abs() < 0.01, "{losses:?}");

    desk.write("short.txt", "cat\ndog\n");
    desk.expect("eval net.onnx --data few --classes short.txt", 2, "one line for each output");
}

#[test]
fn training_with_a_list_of_classes_keeps_the_last_layer_and_the_list() {
    let desk = Desk::with_network();
    desk.write("classes.txt", CLASSES);
    for folder in ["train/cat", "train/dog", "val/cat", "val/dog"] {
        desk.write_images(&format!("pets/{folder}"), 2);
    }
    let line = "onnx net.onnx --data pets --classes classes.txt --batch-size 4 --epochs 1 --out run";
    let said = Desk::finish(desk.command(line), 0).1;
    assert!(!said.contains("new last layer"), "{said}");
    fs::remove_file(desk.path("classes.txt")).unwrap();
    desk.run("onnx --out run --resume --epochs 2");
    assert_eq!(desk.read("run/kept-classes.txt"), CLASSES);
}

#[test]
fn layers_have_their_modules_names_and_settings_are_checked() {
    let desk = Desk::with_network();
    let layers = desk.run("onnx net.onnx --layers");
    assert!(layers.lines().any(|line| line.starts_with("layer1.0.conv1 ")), "{layers}");
    desk.run(&format!("onnx net.onnx {SMALL} --max-steps 1 --set layers.layer1.*.format=float16 --out run"));
    assert!(desk.read("run/tensors.csv").contains("layer1.0.conv1.weight,weight,float16"));

    assert!(desk.run("bench onnx net.onnx --steps 1").contains("images/s"));
    desk.expect("onnx net.onnx --set input.crop=87.5", 2, "`input.crop` is 87.5");
    desk.expect("eval net.onnx --data synthetic --set onnx.from_scratch=true", 2, "trains nothing");
    desk.expect("resnet --set input.side=64", 2, "`input.side` belongs to onnx");
    desk.expect(
        &format!("onnx net.onnx {SMALL} --max-steps 1 --set input.mean=0.485,0.456,0.406"),
        2,
        "by 255",
    );
    desk.expect("eval net.onnx --data synthetic --set input.divisor=0.25", 2, "`input.divisor` is");
}

#[test]
fn the_files_beside_a_network_give_its_classes_and_its_input() {
    let desk = Desk::with_network();
    desk.write("classes.txt", CLASSES);
    desk.write_images("few/dog", 2);
    let assumed = "input.mean = [123.675, 116.28, 103.53] (assumed)";
    desk.expect("eval net.onnx --data few --classes classes.txt", 0, assumed);
    let by_hand = desk.evaluation(
        "net.onnx --data few --classes classes.txt --set input.mean=127.5 --set input.divisor=63.75 \
         --set input.crop=0.75 --set input.interpolation=bicubic",
    );

    desk.write(
        "config.json",
        r#"{"id2label": {"4": "ant", "3": "bee", "2": "cat", "1": "dog", "0": "emu"}}"#,
    );
    desk.write(
        "preprocessor_config.json",
        r#"{"image_mean": [0.5, 0.5, 0.5], "image_std": 0.25, "resample": 3, "size": {"shortest_edge": 16},
            "crop_size": {"height": 12, "width": 12}}"#,
    );
    assert_eq!(desk.evaluation("net.onnx --data few"), by_hand);
    desk.write_images("few/fox", 1);
    desk.expect("eval net.onnx --data few", 1, "fox");

    desk.run(&format!("onnx net.onnx {SMALL} --epochs 1 --out run"));
    fs::remove_file(desk.path("preprocessor_config.json")).unwrap();
    desk.run("onnx --out run --resume --epochs 2");
    assert!(desk.read("run/config.toml").contains("divisor = 63.75"));
}

#[test]
fn from_scratch_and_augmentation_each_change_the_first_step() {
    let desk = Desk::with_network();
    let first_loss = |flags: &str| {
        desk.run(&format!("onnx net.onnx {SMALL} --max-steps 1 --out run --overwrite {flags}"));
        desk.column("run/train.csv", "loss").remove(0)
    };
    let usual = first_loss("");
    assert_eq!(first_loss("--set input.augment=true"), usual);
    assert_ne!(first_loss("--set input.augment=false"), usual);
    assert_ne!(first_loss("--from-scratch"), usual);
}

/// The folder was written by the first release that read ONNX. It must open in every later one.
#[test]
fn an_onnx_run_of_format_version_1_goes_on() {
    let desk = Desk::new();
    fs::create_dir(desk.path("run")).unwrap();
    for entry in fs::read_dir(fixture("run-v1-onnx")).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), desk.path("run").join(entry.file_name())).unwrap();
    }
    let recorded: f64 = desk.column("run/eval.csv", "val_loss")[0].parse().unwrap();
    assert!((desk.evaluation("run")["val_loss"].as_f64().unwrap() - recorded).abs() < 1e-3);
    desk.run("onnx --out run --resume --epochs 2");
    assert_eq!(desk.column("run/eval.csv", "step"), ["3", "6"]);
}
