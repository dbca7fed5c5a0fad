//! One run as several ranks. With `--features mpi` these tests need Open MPI's `mpirun`.

use super::*;

#[test]
#[cfg(not(feature = "mpi"))]
fn a_build_without_mpi_says_how_to_get_it() {
    let desk = Desk::new();
    let started_by = |variable: &str, status| {
        let mut command = desk.command(&format!("{RESNET} --max-steps 1"));
        command.env(variable, "4");
        Desk::finish(command, status).1
    };
    assert!(started_by("OMPI_COMM_WORLD_SIZE", 2).contains("--features mpi"));
    assert!(!desk.path("runs").exists());
    assert!(started_by("SLURM_STEP_NUM_TASKS", 0).contains("makes a run of its own"));
}

#[cfg(feature = "mpi")]
mod with_mpi {
    use super::*;

    const GPT: &str =
        "gpt --data synthetic --set gpt={blocks=1,heads=2,width=16,context=16,dropout=0.1,sample_tokens=4}";
    /// Two and three ranks both divide it, and neither divides the last batch of an evaluation.
    const BATCH: &str = "--batch-size 6 --eval-limit 13";

    /// `lines` are the commands of some groups of ranks, each with its size.
    fn mpirun(desk: &Desk, lines: &[(usize, &str)]) -> Command {
        let mut command = desk.program("mpirun");
        command.envs([("OMPI_ALLOW_RUN_AS_ROOT", "1"), ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")]);
        command.args(["--oversubscribe", "--bind-to", "none", "--timeout", "120"]);
        for (index, (ranks, line)) in lines.iter().enumerate() {
            command.args((index > 0).then_some(":"));
            command
                .args(["-n", &ranks.to_string(), env!("CARGO_BIN_EXE_flextrain")])
                .args(line.split_whitespace());
        }
        command
    }

    fn run_as(desk: &Desk, ranks: usize, line: &str, status: i32) -> String {
        Desk::finish(mpirun(desk, &[(ranks, line)]), status).1
    }

    /// Starts a long run as two ranks, and returns `mpirun` and the last rank's process once it has trained a little.
    fn start_long_run(desk: &Desk) -> (Child, String) {
        let line = format!("{RESNET} {BATCH} --epochs 100000 --out run");
        let child = mpirun(desk, &[(2, &line)]).stderr(Stdio::piped()).spawn().unwrap();
        desk.wait_for_rows("run/train.csv", 12);
        let ranks = fs::read_to_string(format!("/proc/{0}/task/{0}/children", child.id())).unwrap();
        (child, ranks.split_whitespace().last().unwrap().to_owned())
    }

    fn kill(process: &str, signal: &str) {
        assert!(
            Command::new("sh").args(["-c", &format!("kill -{signal} {process}")]).status().unwrap().success()
        );
    }

    /// Resumes the run as three ranks, which must give what one process does without a break.
    fn assert_resumes(desk: &Desk) {
        let steps = desk.column("run/train.csv", "step").len() + 3;
        let line = format!("{RESNET} {BATCH} --epochs 100000 --max-steps {steps}");
        run_as(desk, 3, &format!("{line} --out run --resume"), 0);
        desk.run(&format!("{line} --out whole"));
        assert_eq!(desk.results("run"), desk.results("whole"));
    }

    #[test]
    fn two_and_three_ranks_give_the_bytes_of_one_process() {
        let desk = Desk::new();
        for model in [RESNET, ALEXNET, WGAN, GPT] {
            let line =
                format!("{model} {BATCH} --max-steps 3 --rounding stochastic --dump-step 2 --overwrite");
            let line = format!("{line} --set log.count_every=1 --set log.trace=['*']");
            desk.run(&format!("{line} --out whole"));
            for ranks in [2, 3] {
                let said = run_as(&desk, ranks, &format!("{line} --out divided"), 0);
                assert_eq!(said.matches(&format!("{ranks} ranks of")).count(), 1, "{said}");
                assert_eq!(desk.results("divided"), desk.results("whole"), "{ranks} ranks: {model}");
                let [whole, divided] = ["whole", "divided"]
                    .map(|run| fs::read(desk.path(&format!("{run}/dump-2.safetensors"))).unwrap());
                assert!(whole == divided, "{ranks} ranks: the dump of {model}");
            }
        }
    }

    #[test]
    fn floats_repeat_on_the_same_number_of_ranks() {
        let desk = Desk::new();
        for out in ["a", "b"] {
            run_as(&desk, 3, &format!("{RESNET} {BATCH} --max-steps 3 --format float16 --out {out}"), 0);
        }
        assert_eq!(desk.results("a"), desk.results("b"));
    }

    #[test]
    fn trouble_on_any_rank_ends_all_with_one_message() {
        let desk = Desk::new();
        let line = format!("{RESNET} {BATCH} --max-steps 3 --out run");
        for (second_flags, status, message) in [
            ("--seed 1", 2, "seed is 0 on rank 0, and 1 on rank 1"),
            ("--train-limit 59", 2, "the ranks disagree"),
            ("--data absent", 1, "on rank 1: "),
        ] {
            let said =
                Desk::finish(mpirun(&desk, &[(1, &line), (1, &format!("{line} {second_flags}"))]), status).1;
            assert!(said.contains(message) && said.matches("error: ").count() == 1, "{said}");
        }
        assert!(run_as(&desk, 2, &format!("{line} --format mxfp4"), 2).contains("run across images"));
        assert!(!desk.path("run").exists());

        let line = format!("{RESNET} {BATCH} --max-steps 9 --lr 1e30 --set roles.state.format=float16");
        assert_eq!(run_as(&desk, 2, &format!("{line} --out run"), 3).matches("error: diverged").count(), 1);
        desk.expect(&format!("{line} --out whole"), 3, "diverged");
        assert_eq!(desk.results("run"), desk.results("whole"));
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_signal_to_one_rank_leaves_a_checkpoint_for_any_number() {
        let desk = Desk::new();
        let (child, last_rank) = start_long_run(&desk);
        kill(&last_rank, "TERM");
        let output = child.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(130), "{}", String::from_utf8_lossy(&output.stderr));
        assert_eq!(desk.status("run"), "interrupted");
        assert_resumes(&desk);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_killed_rank_leaves_the_last_checkpoint_whole() {
        let desk = Desk::new();
        let (child, last_rank) = start_long_run(&desk);
        kill(&last_rank, "KILL");
        assert_eq!(child.wait_with_output().unwrap().status.code(), Some(137));
        assert_resumes(&desk);
    }
}
