//! Users' files in a run's folder.

use super::*;

const MLP: &str = "mlp --set mlp.hidden=8 --data synthetic --batch-size 8 --train-limit 32 --eval-limit 8";
const GPT: &str = "gpt --data synthetic --batch-size 2 --eval-limit 2 --max-steps 2 --set gpt.blocks=1 \
                   --set gpt.width=8 --set gpt.context=8 --set gpt.sample_tokens=4";

#[test]
fn a_users_file_with_a_runs_name_is_never_replaced() {
    let mine = [
        ("train.csv", "step,epoch,learning_rate,loss\n1,1,0.1,2.3\n"),
        ("eval.csv", "text\nthat is the question\n"),
        ("tensors.csv", "name,shape\n"),
        ("run.json", "{\"status\": \"finished\"}"),
        ("config.toml", "# Written by flextrain: every setting of this run.\n# Mine now.\nmodel = 'gpt'\n"),
        ("checkpoint.safetensors", "another tool's weights"),
        ("dump-1.safetensors", "another tool's dump"),
        ("samples/step-00000002.txt", "my sample"),
    ];
    for (name, text) in mine {
        let desk = Desk::new();
        fs::create_dir_all(desk.path("out/samples")).unwrap();
        desk.write(&format!("out/{name}"), text);
        for flag in ["", "--overwrite"] {
            let cause = format!("{name}, which flextrain did not write");
            desk.expect(&format!("{GPT} --dump-step 1 --out out {flag}"), 2, &cause);
        }
        assert!(
            !desk
                .command(&format!("{GPT} --dump-step 1 --out out --resume"))
                .output()
                .unwrap()
                .status
                .success()
        );
        assert_eq!(desk.read(&format!("out/{name}")), text);
    }
}

#[test]
fn overwriting_removes_the_old_runs_files_and_no_others() {
    let desk = Desk::new();
    desk.run(&format!("{GPT} --dump-step 1 --out out"));
    let mine =
        ["checkpoint-3.safetensors", "kept-classes.txt", "samples/step-00000009.txt", "dump-a.partial"];
    mine.iter().for_each(|name| desk.write(&format!("out/{name}"), "mine"));
    desk.run(&format!("{MLP} --max-steps 1 --out out --overwrite"));
    assert_eq!(mine.map(|name| desk.read(&format!("out/{name}"))), ["mine"; 4]);
    assert!(!desk.path("out/dump-1.safetensors").exists());
    assert!(!desk.path("out/samples/step-00000002.txt").exists());

    desk.expect(&format!("{MLP} --epochs 3 --keep-checkpoints 3 --out out --overwrite"), 2, "did not write");
    desk.write("out/eval.csv", "my own table\n");
    desk.expect(
        &format!("{MLP} --max-steps 1 --out out --overwrite"),
        2,
        "eval.csv, which flextrain did not",
    );
}

#[test]
fn what_a_user_copied_or_edited_is_theirs() {
    let desk = Desk::new();
    let run = format!("{MLP} --epochs 2 --keep-checkpoints 1 --out out");
    desk.run(&run);
    fs::copy(desk.path("out/checkpoint.safetensors"), desk.path("out/checkpoint-100.safetensors")).unwrap();
    desk.run(&format!("{MLP} --epochs 2 --out out --overwrite"));
    assert!(desk.path("out/checkpoint-100.safetensors").exists());
    assert!(!desk.path("out/checkpoint-1.safetensors").exists());

    fs::create_dir(desk.path("mine")).unwrap();
    desk.write("mine/config.toml", desk.read("out/config.toml").replace("seed = 0", "seed = 5"));
    desk.expect(
        "run mine/config.toml --seed 7 --out mine --overwrite",
        2,
        "config.toml, which flextrain did not",
    );

    desk.write("out/curves.svg", desk.read("out/curves.svg").replace("</svg>", "<text>Mine</text></svg>"));
    desk.expect(&format!("{run} --overwrite"), 2, "curves.svg, which flextrain did not");
}

#[test]
fn a_checkpoint_that_was_cut_short_can_be_overwritten() {
    let (desk, line) = (Desk::new(), format!("{MLP} --max-steps 1 --out out"));
    desk.run(&line);
    let whole = fs::read(desk.path("out/checkpoint.safetensors")).unwrap();
    desk.write("out/checkpoint.safetensors", &whole[..whole.len() / 2]);
    desk.run(&format!("{line} --overwrite"));
    assert_eq!(fs::read(desk.path("out/checkpoint.safetensors")).unwrap(), whole);
}

#[test]
fn a_job_overwrites_once_however_early_it_was_stopped() {
    let desk = Desk::new();
    desk.run(&format!("{MLP} --max-steps 2 --out out"));
    let job = format!("{MLP} --max-steps 3 --out out --overwrite-once 7");
    desk.expect(&format!("{job} --data absent"), 1, "absent");
    assert!(!Desk::finish(desk.command(&job), 0).1.contains("resuming"));
    desk.expect(&job, 0, "resuming after step 3");
}

#[test]
fn control_characters_are_spelt_out() {
    let desk = Desk::new();
    for line in ["eval a\u{1b}[2Jb", "mlp --epochs \u{9b}2J", "mlp --set a\u{7}=1", "configs \u{1b}]0;x"] {
        let output = desk.command(line).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(said.starts_with("error") && said.chars().all(|c| c == '\n' || !c.is_control()), "{said:?}");
    }
    desk.expect("eval a\u{1b}[2Jb", 1, "a\\u001b[2Jb");
}
