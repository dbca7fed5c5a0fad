//! What terminals, signals, limits and shared file systems do to a run.
#![cfg(unix)]

use std::ffi::CStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;

use super::sweeps::SWEEP;
use super::*;

/// Two steps to an epoch.
const MLP: &str = "mlp --set mlp.hidden=4 --data synthetic --batch-size 4 --train-limit 8 --eval-limit 4 \
                   --threads 1 --out run";

/// A pseudo-terminal, which hangs up when `window` is dropped.
struct Terminal {
    window: File,
    device: File,
}

impl Terminal {
    #[allow(unsafe_code)]
    fn open() -> Self {
        let open = |path: &str| {
            File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(path).unwrap()
        };
        let window = open("/dev/ptmx");
        // SAFETY: the descriptor is open. The name lies in a static buffer, and only one test comes here.
        let name = unsafe {
            assert_eq!(libc::grantpt(window.as_raw_fd()), 0);
            assert_eq!(libc::unlockpt(window.as_raw_fd()), 0);
            let name = libc::ptsname(window.as_raw_fd());
            assert!(!name.is_null());
            CStr::from_ptr(name)
        };
        Self { window, device: open(name.to_str().unwrap()) }
    }
}

/// Starts a run without an end, with SIGHUP set to `action` whatever this process has inherited.
#[allow(unsafe_code)]
fn start_with_sighup(desk: &Desk, action: libc::sighandler_t) -> Child {
    let mut command = desk.command(&format!("{MLP} --max-steps 1000000 --resume"));
    // SAFETY: `signal` may be called between fork and exec, and neither action is a handler.
    unsafe {
        command.pre_exec(move || {
            libc::signal(libc::SIGHUP, action);
            Ok(())
        });
    }
    command.stderr(Stdio::null()).spawn().unwrap()
}

/// Returns once the run has evaluated, and so printed, twice more.
fn wait_for_two_epochs(desk: &Desk) {
    let lines = fs::read_to_string(desk.path("run/eval.csv")).unwrap_or_default().lines().count();
    desk.wait_for_rows("run/eval.csv", lines + 2);
}

#[track_caller]
fn stop_with_checkpoint(desk: &Desk, mut child: Child, name: &str) {
    signal(&child, name);
    assert_eq!(child.wait().unwrap().code(), Some(130), "{name}");
    assert_eq!(desk.status("run"), "interrupted");
    assert!(desk.record("run")["message"].as_str().unwrap().ends_with("add --resume to go on"));
    assert_eq!(desk.record("run")["step"], desk.column("run/train.csv", "step").len());
}

#[test]
fn a_run_and_a_sweep_outlive_their_terminal() {
    let desk = Desk::new();
    let Terminal { mut window, device } = Terminal::open();
    let mut command = desk.command(&format!("{MLP} --max-steps 1000000"));
    let child = command.env("TERM", "xterm").stderr(device.try_clone().unwrap()).spawn().unwrap();
    let mut shown = Vec::new();
    while !String::from_utf8_lossy(&shown).contains('░') {
        let mut bytes = [0; 256];
        let count = window.read(&mut bytes).unwrap();
        shown.extend(&bytes[..count]);
    }
    drop(window);
    wait_for_two_epochs(&desk);
    stop_with_checkpoint(&desk, child, "TERM");

    desk.write("grid.toml", SWEEP);
    let mut sweep = desk.command("sweep grid.toml --shard 1/4 --batch-size 2");
    assert!(sweep.stdout(device.try_clone().unwrap()).stderr(device).status().unwrap().success());
    assert_eq!(desk.column("runs/grid/summary.csv", "status"), ["finished"]);
}

#[test]
fn a_closed_pipe_does_not_hide_that_a_sweep_failed() {
    let desk = Desk::new();
    desk.write("grid.toml", SWEEP);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut sweep = desk.command("sweep grid.toml --data nowhere");
    let status = sweep.stdout(writer.try_clone().unwrap()).stderr(writer).status().unwrap();
    assert_eq!(status.code(), Some(1));
    assert_eq!(desk.column("runs/grid/summary.csv", "status"), ["failed"; 4]);
}

#[test]
fn a_hangup_or_a_schedulers_warning_leaves_a_checkpoint() {
    let desk = Desk::new();
    for name in ["HUP", "USR1", "USR2", "XCPU"] {
        let child = start_with_sighup(&desk, libc::SIG_DFL);
        wait_for_two_epochs(&desk);
        stop_with_checkpoint(&desk, child, name);
    }
}

#[test]
fn a_run_under_nohup_goes_on_after_a_hangup() {
    let desk = Desk::new();
    let child = start_with_sighup(&desk, libc::SIG_IGN);
    wait_for_two_epochs(&desk);
    signal(&child, "HUP");
    wait_for_two_epochs(&desk);
    stop_with_checkpoint(&desk, child, "TERM");
}

#[cfg(target_os = "linux")]
#[test]
fn the_memory_check_sees_the_shells_limits() {
    for flag in ["-v", "-d"] {
        let desk = Desk::new();
        desk.write("grid.toml", SWEEP);
        let limited = |line: &str, status| {
            let mut shell = desk.program("sh");
            shell.args(["-c", &format!("ulimit {flag} {}; exec \"$FLEXTRAIN\" {line}", 512 * 1024)]);
            Desk::finish(shell, status).1
        };
        let too_large = [
            "resnet --data synthetic --format float32 --threads 1 --out run".to_owned(),
            format!("{MLP} --threads 64"),
            "sweep grid.toml --threads 1 --batch-size 2000 --jobs 4".to_owned(),
        ];
        for line in too_large {
            let said = limited(&line, 2);
            assert!(said.contains(&format!("the limit here is 512 MiB, set by `ulimit {flag}`")), "{said}");
            assert_eq!(said.contains("lower --jobs"), line.contains("--jobs"), "{said}");
        }
        assert!(!desk.path("run").exists() && !desk.path("runs").exists());
        limited(&format!("{MLP} --max-steps 1 --threads 8"), 0);
        assert_eq!(desk.status("run"), "finished");
    }
}

#[test]
fn another_nodes_marker_yields_only_to_the_same_job_requeued() {
    let desk = Desk::new();
    fs::create_dir(desk.path("run")).unwrap();
    desk.write("run/.lock-4242-node-b", "77 0\n");
    let in_job = |job: &str, restarts: &str, status| {
        let mut command = desk.command(&format!("{MLP} --max-steps 1"));
        command.env("SLURM_JOB_ID", job).env("SLURM_RESTART_COUNT", restarts);
        Desk::finish(command, status).1
    };
    assert!(in_job("78", "1", 1).contains("remove run/.lock-4242-node-b"));
    assert!(in_job("77", "0", 1).contains("number 4242 on node-b"));
    in_job("77", "1", 0);
    assert!(!desk.path("run/.lock-4242-node-b").exists());
}
