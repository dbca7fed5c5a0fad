//! The training commands, as a user runs them.

mod branches;
mod commands;
mod comparing;
mod devices;
mod diagnosis;
mod divergence;
mod exact;
mod folders;
mod gpt;
#[cfg(all(feature = "cuda", target_os = "linux"))]
mod gpu;
mod onnx;
mod own_formats;
mod paths;
mod products;
mod ranks;
mod resume;
mod scripts;
mod settings;
mod sizing;
mod sweeps;
mod system;
mod vectors;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// Four steps to an epoch.
const RESNET: &str = "resnet --depth 11 --set resnet.width=4 --data synthetic --batch-size 16 --train-limit 60 --eval-limit 20";
const ALEXNET: &str = "alexnet --set alexnet.outputs=[4,6,8,8,4,16,16] --data synthetic --batch-size 3 --train-limit 12 --eval-limit 4";
/// Five critic steps to an epoch, and two to a generator step.
const WGAN: &str = "wgan --set wgan.width=2 --set wgan.extra_layers=1 --set wgan.critic_steps=2 --set wgan.long_critic_steps=2 \
                    --set fid.samples=6 --set fid.real_samples=6 --data synthetic --batch-size 4 --train-limit 20";

/// A working directory of its own, with no network and no data.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .env("FLEXTRAIN_OFFLINE", "1")
            .env("FLEXTRAIN_CACHE", self.path("cache"));
        command.env_remove("FLEXTRAIN_DATA").env("FLEXTRAIN", env!("CARGO_BIN_EXE_flextrain"));
        command
    }

    fn command(&self, line: &str) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_flextrain"));
        command.args(line.split_whitespace());
        command
    }

    /// Standard output and standard error of a command that must exit with `status`.
    #[track_caller]
    fn finish(mut command: Command, status: i32) -> (String, String) {
        let output = command.output().unwrap();
        let [printed, said] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(output.status.code(), Some(status), "{command:?}: {said}");
        (printed, said)
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        Self::finish(self.command(line), 0).0
    }

    #[track_caller]
    fn expect(&self, line: &str, status: i32, message: &str) {
        let said = Self::finish(self.command(line), status).1;
        assert!(said.contains(message), "{line}: {said}");
    }

    /// Starts a command, and returns once `csv` has `rows` rows.
    fn start_until(&self, line: &str, csv: &str, rows: usize) -> Child {
        let child = self.command(line).stderr(Stdio::null()).spawn().unwrap();
        self.wait_for_rows(csv, rows);
        child
    }

    fn wait_for_rows(&self, csv: &str, rows: usize) {
        let started = Instant::now();
        while fs::read_to_string(self.path(csv)).unwrap_or_default().lines().count() <= rows {
            assert!(started.elapsed() < Duration::from_secs(120), "{csv} does not grow");
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    fn record(&self, run: &str) -> serde_json::Value {
        serde_json::from_str(&self.read(&format!("{run}/run.json"))).unwrap()
    }

    fn status(&self, run: &str) -> String {
        self.record(run)["status"].as_str().unwrap().into()
    }

    fn column(&self, csv: &str, name: &str) -> Vec<String> {
        let mut reader = csv::Reader::from_path(self.path(csv)).unwrap();
        let index = reader.headers().unwrap().iter().position(|header| header == name).unwrap();
        reader.records().map(|row| row.unwrap()[index].to_owned()).collect()
    }

    /// Checksums of all that must be repeatable: CSVs, sample grids and the checkpoint's tensors.
    fn results(&self, run: &str) -> BTreeMap<String, u32> {
        let checkpoint = fs::read(self.path(run).join("checkpoint.safetensors")).unwrap();
        let tensors = safetensors::SafeTensors::deserialize(&checkpoint).unwrap().tensors();
        let entries = [run.to_owned(), format!("{run}/samples")]
            .into_iter()
            .flat_map(|folder| fs::read_dir(self.path(&folder)))
            .flatten();
        let files = entries
            .map(|entry| entry.unwrap().path())
            .filter(|path| path.extension().is_some_and(|kind| kind == "csv" || kind == "png"));
        let files = files.map(|path| {
            (path.file_name().unwrap().to_str().unwrap().into(), crc32fast::hash(&fs::read(path).unwrap()))
        });
        files
            .chain(tensors.into_iter().map(|(name, tensor)| (name, crc32fast::hash(tensor.data()))))
            .collect()
    }
}

fn signal(child: &Child, name: &str) {
    assert!(
        Command::new("sh").args(["-c", &format!("kill -{name} {}", child.id())]).status().unwrap().success()
    );
}
