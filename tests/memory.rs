//! What exceeds the memory that a command may use ends with a message, in every command.
#![cfg(target_os = "linux")]

use std::process::Command;

use tempfile::TempDir;

/// Runs a command line under `ulimit -v` of 512 MiB, and returns its messages.
fn limited(folder: &TempDir, line: &str, status: i32) -> String {
    let output = Command::new("sh")
        .args([
            "-c",
            &format!("ulimit -v {}; exec \"$0\" {line}", 512 * 1024),
            env!("CARGO_BIN_EXE_flextrain"),
        ])
        .current_dir(folder)
        .env("FLEXTRAIN_OFFLINE", "1")
        .output()
        .unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(status), "{line}: {said}");
    assert_eq!(said.contains("the limit here is 512 MiB, set by `ulimit -v`"), status == 2, "{line}: {said}");
    said
}

#[test]
fn logits_attention_and_the_optimizers_state_are_foreseen() {
    let folder = TempDir::new().unwrap();
    for sizes in [
        "--batch-size 4 --set gpt.vocabulary=50257 --set gpt.context=128 --set gpt.blocks=1 --set gpt.width=32",
        "--batch-size 2 --set gpt.context=1024 --set gpt.blocks=2 --set gpt.width=32 --set gpt.heads=8",
        "--batch-size 1 --set gpt.context=8 --set gpt.blocks=2 --set gpt.width=1024",
    ] {
        for command in [
            "gpt --data synthetic",
            "bench gpt",
            "sweep gpt --data synthetic --seed 0,1",
            "diagnose gpt --data synthetic",
        ] {
            let said = limited(&folder, &format!("{command} --threads 1 {sizes}"), 2);
            assert!(said.contains("needs about"), "{command} {sizes}: {said}");
        }
    }
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn an_evaluation_is_not_charged_for_training() {
    let folder = TempDir::new().unwrap();
    let train = "mlp --data synthetic --threads 1 --max-steps 1 --eval-limit 8 --set mlp.hidden=8";
    limited(&folder, &format!("{train} --batch-size 8 --out run"), 0);
    limited(&folder, &format!("{train} --batch-size 7000 --out large"), 2);
    limited(&folder, "eval run --threads 1 --set batch_size=7000", 0);
    limited(&folder, "eval run --threads 1 --set batch_size=700000", 2);
}

#[test]
fn what_no_estimate_foresees_ends_with_a_message() {
    let folder = TempDir::new().unwrap();
    for (name, shape) in [("column.npy", "20000, 1"), ("row.npy", "1, 20000")] {
        let header =
            format!("{:<117}\n", format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({shape}), }}"));
        let bytes = [b"\x93NUMPY\x01\x00\x76\x00", header.as_bytes(), &[0; 4 * 20000]].concat();
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    limited(&folder, "matmul column.npy row.npy --threads 1 --out product.npy", 2);
    assert!(!folder.path().join("product.npy").exists());
}
