//! Runs the program with `--dump-step`, and reads what that step stored.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use safetensors::{Dtype, SafeTensors};

/// One tensor of a dump. Its values are its codes times 2^shift.
pub struct Entry {
    pub shape: Vec<usize>,
    pub codes: Vec<f64>,
    pub shift: i32,
}

impl Entry {
    pub fn values(&self) -> Vec<f64> {
        self.codes.iter().map(|code| code * 2f64.powi(self.shift)).collect()
    }
}

pub struct Dump {
    pub entries: BTreeMap<String, Entry>,
    /// The step's row of train.csv, by column.
    pub logged: BTreeMap<String, f64>,
}

impl Dump {
    /// Trains on generated data up to this step, which counts from 1.
    pub fn of_step(command_line: &str, step: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let line = format!("{command_line} --data synthetic --max-steps {step} --dump-step {step} --out run");
        let mut command = Command::new(env!("CARGO_BIN_EXE_flextrain"));
        command.current_dir(&folder).env("FLEXTRAIN_OFFLINE", "1").args(line.split_whitespace());
        let output = command.output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));

        let run = folder.path().join("run");
        let entries = read_entries(&fs::read(run.join(format!("dump-{step}.safetensors"))).unwrap());
        let mut log = csv::Reader::from_path(run.join("train.csv")).unwrap();
        Self { entries, logged: log.deserialize().last().unwrap().unwrap() }
    }

    #[track_caller]
    pub fn entry(&self, name: &str) -> &Entry {
        self.entries.get(name).unwrap_or_else(|| panic!("the dump has no {name}"))
    }

    /// The class of each image or token. A dump has no labels, but p − t is negative only at the label.
    pub fn labels(&self) -> Vec<u32> {
        let Entry { shape, codes, .. } = self.entry("loss.delta");
        let [images, classes, _, tokens] = shape[..] else { panic!("the logits have the shape {shape:?}") };
        let label = |row: usize| {
            let delta = |class: usize| codes[(row / tokens * classes + class) * tokens + row % tokens];
            (0..classes).find(|&class| delta(class) < 0.0).unwrap() as u32
        };
        (0..images * tokens).map(label).collect()
    }
}

fn read_entries(bytes: &[u8]) -> BTreeMap<String, Entry> {
    let (_, header) = SafeTensors::read_metadata(bytes).unwrap();
    let facts: serde_json::Value =
        serde_json::from_str(&header.metadata().as_ref().unwrap()["tensors"]).unwrap();
    let mut entries = BTreeMap::new();
    for (name, tensor) in SafeTensors::deserialize(bytes).unwrap().tensors() {
        let data = tensor.data();
        let codes = match tensor.dtype() {
            Dtype::I16 => data.as_chunks().0.iter().map(|&code| i16::from_le_bytes(code).into()).collect(),
            Dtype::F32 => data.as_chunks().0.iter().map(|&code| f32::from_le_bytes(code).into()).collect(),
            other => panic!("{name} is in {other:?}"),
        };
        let shift = facts[&name]["shift"].as_i64().unwrap() as i32;
        entries.insert(name, Entry { shape: tensor.shape().to_vec(), codes, shift });
    }
    entries
}
