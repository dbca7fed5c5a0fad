use super::*;

const MLP: &str = "model = 'mlp'\ndata = 'synthetic'\nmax_steps = 6\neval_limit = 20\nmlp.hidden = 16\n";
const DEFINITIONS: &str = "[formats.mine]\nvalues = [-6, -3, -1, -0.25, 0, 0.25, 1, 3, 6]\n\
                           [formats.like_ocp]\nexponent_bits = 4\nmantissa_bits = 3\nspecial = 'nan'\n";

#[test]
fn a_run_in_a_format_of_ones_own_resumes_and_evaluates_from_its_folder_alone() {
    let desk = Desk::new();
    desk.write(
        "own.toml",
        format!(
            "{MLP}format = 'like_ocp'\nscaling = 'delayed'\nproducts.format = 'mine:16:ue5m3'\n{DEFINITIONS}"
        ),
    );
    desk.run("run own.toml --out whole --dump-step 2");
    desk.run("run own.toml --out parts --max-steps 3");
    fs::remove_file(desk.path("own.toml")).unwrap();
    desk.run("mlp --out parts --resume --max-steps 6");
    assert_eq!(desk.results("parts"), desk.results("whole"));
    assert!(desk.column("whole/tensors.csv", "format").contains(&"mine:16:ue5m3".to_owned()));
    assert!(desk.run("eval whole").contains(desk.column("whole/eval.csv", "val_loss").last().unwrap()));
    desk.run("plot whole");
    assert!(desk.read("whole/plots/report.html").contains("Operand in mine:16:ue5m3"));
    desk.expect("mlp --out parts --resume --set formats.mine.values=-1,0,1", 2, "formats.mine.values was");
}

#[test]
fn a_float_that_is_defined_as_a_built_in_one_trains_as_that() {
    let desk = Desk::new();
    desk.write("own.toml", format!("{MLP}scaling = 'delayed'\n{DEFINITIONS}"));
    desk.run("sweep own.toml --format like_ocp,float8_e4m3fn --out both");
    assert_eq!(desk.read("both/like_ocp_seed0/train.csv"), desk.read("both/float8_e4m3fn_seed0/train.csv"));
}

#[test]
fn quantize_and_formats_take_a_definition_and_refuse_a_senseless_one() {
    let desk = Desk::new();
    desk.write("numbers", "0.5 0.51 -9 2\n");
    let mut command = desk.command("quantize --format mine --set formats.mine.values=3,0,1,-1 --bits");
    command.stdin(fs::File::open(desk.path("numbers")).unwrap());
    assert!(Desk::finish(command, 0).0.contains(",0 1 -1 1,0x1 0x2 0x3 0x2,"));
    assert!(desk.run("formats mine --set formats.mine.values=3,0,1,-1").contains("mine"));
    for (definition, cause) in [
        ("mine.values=1,2,1", "repeats 1"),
        ("mine.values=1,nan", "only finite"),
        ("mine.values=1", "at least two"),
        ("nf4.values=1,2", "built-in name"),
    ] {
        desk.expect(&format!("mlp --format mine --set formats.{definition}"), 2, cause);
    }
}
