//! Runs on a GPU, through a stand-in for NVIDIA's driver that interprets the kernels.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::Desk;

/// Eight steps to an epoch.
const MLP: &str = "mlp --set mlp.hidden=8 --data synthetic --batch-size 4 --train-limit 32 --eval-limit 4";

/// A folder in which the stand-in has the driver's name.
static DRIVER: LazyLock<PathBuf> = LazyLock::new(|| {
    let built = Path::new(env!("CARGO_BIN_EXE_flextrain")).with_file_name("libstand_in_driver.so");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--release", "--package", "stand-in-driver"]);
    assert!(cargo.current_dir(env!("CARGO_MANIFEST_DIR")).status().unwrap().success());
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("driver");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::copy(built, folder.join("libcuda.so")).unwrap();
    folder
});

impl Desk {
    /// A command on a machine with the stand-in, which these `variables` shape. All tests share their compiled kernels.
    fn with_driver(&self, line: &str, variables: &[(&str, &str)]) -> Command {
        let others = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let folders =
            std::env::join_paths([DRIVER.clone()].into_iter().chain(std::env::split_paths(&others)));
        let mut command = self.command(line);
        command.env("LD_LIBRARY_PATH", folders.unwrap()).env("FLEXTRAIN_CACHE", env!("CARGO_TARGET_TMPDIR"));
        command.env("STAND_IN_LOG", self.path("driver.log")).envs(variables.iter().copied());
        command
    }
}

#[test]
fn a_run_has_the_cpus_bytes_and_moves_between_devices() {
    let desk = Desk::new();
    desk.run(&format!("{MLP} --epochs 3 --out cpu"));
    desk.run(&format!("{MLP} --epochs 1 --out moved"));
    Desk::finish(desk.with_driver(&format!("{MLP} --epochs 2 --out moved --resume --device cuda"), &[]), 0);
    assert!(desk.record("moved").to_string().contains("driver for CUDA 13.0"));
    assert!(desk.read("driver.log").contains("graph launch"));
    desk.run(&format!("{MLP} --epochs 3 --out moved --resume"));
    assert_eq!(desk.results("moved"), desk.results("cpu"));
}

#[test]
fn a_run_that_diverges_says_what_the_cpu_says() {
    let desk = Desk::new();
    let line = format!("{MLP} --epochs 1 --format float16 --set optimizer.learning_rate=1e4");
    let (_, on_cpu) = Desk::finish(desk.command(&format!("{line} --out cpu")), 3);
    let (_, on_gpu) = Desk::finish(desk.with_driver(&format!("{line} --out gpu --device cuda"), &[]), 3);
    assert_eq!(on_gpu.lines().last(), on_cpu.lines().last());
    assert_eq!(desk.read("gpu/train.csv"), desk.read("cpu/train.csv"));
}

#[test]
fn a_gpu_that_cannot_serve_is_refused_before_anything_is_written() {
    let cases = [
        ("cuda", ("STAND_IN_DEVICES", "0"), 2, "CUDA_ERROR_NO_DEVICE"),
        ("cuda:2", ("STAND_IN_DEVICES", "2"), 2, "there is no cuda:2: this machine has cuda:0, cuda:1"),
        ("cuda", ("STAND_IN_CAPABILITY", "7.5"), 2, "compute capability 7.5, and flextrain needs 8.0"),
        ("cuda", ("STAND_IN_DRIVER_VERSION", "11080"), 2, "this one is for 11.8"),
        ("cuda", ("STAND_IN_CORRUPT", "1"), 1, "does not give the CPU's bytes"),
        ("cuda", ("STAND_IN_MEMORY_MIB", "64"), 2, "MiB free; lower `batch_size`"),
    ];
    let desk = Desk::new();
    for (device, variable, status, reason) in cases {
        let line = format!("resnet --data synthetic --out new --device {device}");
        let (_, said) = Desk::finish(desk.with_driver(&line, &[variable]), status);
        assert!(said.contains(reason), "{variable:?}: {said}");
        assert!(!desk.path("new").exists(), "{variable:?}");
    }
}

#[test]
fn a_fault_in_the_middle_of_a_run_leaves_its_checkpoint_whole() {
    let desk = Desk::new();
    let line = format!("{MLP} --epochs 40");
    let faulty =
        desk.with_driver(&format!("{line} --out gpu --device cuda"), &[("STAND_IN_FAIL_AT_LAUNCH", "500")]);
    let (_, said) = Desk::finish(faulty, 1);
    assert!(said.contains("cuda:0 failed") && said.contains("CUDA_ERROR_LAUNCH_FAILED"), "{said}");
    assert!(desk.path("gpu/checkpoint.safetensors").exists());
    desk.run(&format!("{line} --out gpu --resume"));
    desk.run(&format!("{line} --out cpu"));
    assert_eq!(desk.results("gpu"), desk.results("cpu"));
}

#[test]
fn a_sweep_spreads_its_runs_over_the_listed_devices() {
    let desk = Desk::new();
    let line = format!("sweep {MLP} --max-steps 2 --seed 0,1,2 --jobs 3");
    let spread =
        desk.with_driver(&format!("{line} --out gpu --device cuda:0,cuda:2"), &[("STAND_IN_DEVICES", "3")]);
    let (on_gpus, _) = Desk::finish(spread, 0);
    let log = desk.read("driver.log");
    let contexts = [0, 1, 2].map(|device| log.matches(&format!("context on device {device}")).count());
    assert!(contexts[0] >= 2 && contexts[1] == 0 && contexts[2] >= 2, "{log}");
    assert!(on_gpus.contains("flex16+5"), "{on_gpus}");
}

/// A machine with a CUDA toolkit has NVRTC whatever its variables say.
#[test]
fn a_missing_nvrtc_is_refused_with_the_way_to_get_it() {
    let desk = Desk::new();
    let mut command = desk.command("quantize --device cuda");
    command.env_clear().env("LD_LIBRARY_PATH", &*DRIVER).env("PATH", desk.path("nothing"));
    let said = String::from_utf8(command.output().unwrap().stderr).unwrap();
    let has_toolkit = ["/usr/local/cuda", "/opt/cuda"].iter().any(|folder| Path::new(folder).exists());
    assert!(has_toolkit || said.contains("pip install nvidia-cuda-nvrtc"), "{said}");
}
