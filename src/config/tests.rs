use super::*;
use crate::models::Objective;
use crate::nn::{Method, SchedulePosition};
use crate::quant::{Role, Scaling};

fn with(file: &str, assignments: &[&str]) -> Result<Config> {
    let mut flags = Settings::default();
    for (key, value) in assignments.iter().map(|assignment| parse_assignment(assignment).unwrap()) {
        flags.set(&key, value);
    }
    Settings::parse(file)?.under(flags).resolve()
}

fn members(file: &str) -> Result<Vec<sweep::Member>> {
    sweep::expand(Settings::parse(file)?, &Settings::default())
}

#[test]
fn the_recipes_have_the_papers_parameter_counts() {
    let cases: [(&str, &[u64]); 5] = [
        ("model = 'resnet'", &[1_146_852]),
        ("model = 'resnet'\ndepth = 20", &[219_492]),
        ("model = 'alexnet'", &[61_100_840]),
        ("model = 'gpt'", &[804_096]),
        ("model = 'wgan'", &[3_724_672, 2_913_536]),
    ];
    for (file, expected) in cases {
        let config = with(file, &[]).unwrap();
        assert_eq!(
            Vec::from_iter(
                config
                    .architectures(config.model.usual_classes())
                    .unwrap()
                    .iter()
                    .map(|net| net.parameter_count())
            ),
            expected
        );
    }
}

#[test]
fn schedules_follow_the_recipes() {
    let optimizer = with("model = 'resnet'", &[]).unwrap().optimizer.clone();
    let rate = |batch| optimizer.rate(SchedulePosition { step: batch, batch, batches_per_epoch: 10 }) as f32;
    assert_eq!([819, 820, 1240].map(rate), [0.1, 0.01, 0.001]);
    let Objective::Generate(wgan) = with("model = 'wgan'", &[]).unwrap().model.objective() else { panic!() };
    assert_eq!(
        [0, 24, 25, 499, 500, 501].map(|made| wgan.critic_steps_after(made)),
        [100, 100, 5, 5, 100, 5]
    );
}

#[test]
fn every_file_in_configs_is_built_in_and_survives_being_written_down() {
    assert_eq!(
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/configs")).unwrap().count(),
        // The presets have a folder.
        built_in_configs().count() + 1
    );
    let network = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/onnx/resnet-old.onnx");
    // The recipe for fine-tuning needs a pretrained network, and the command's own tests give it one.
    for (name, text) in built_in_configs().filter(|&(name, _)| name != "gpt-finetune") {
        let text = text.replace("# file = \"net.onnx\"", &format!("file = '{network}'"));
        for sweep::Member { config, .. } in members(&text).unwrap() {
            assert_eq!(with(&config.to_toml().unwrap(), &[]).unwrap(), config, "{name}");
        }
    }
}

#[test]
fn a_flag_beats_the_file_which_beats_the_recipe() {
    let flags = [
        "seed=2",
        "optimizer.drops=1,2",
        "optimizer.momentum=.5",
        "name=7",
        "layers.stage1.*.format=FP16",
        "scaling=Current_Max",
    ];
    let config = with("model = 'resnet'\nseed = 1\nbatch_size = 8", &flags).unwrap();
    assert_eq!(
        (config.seed, config.batch_size, config.epochs, config.scaling),
        (2, 8, Some(165), Scaling::CurrentMax)
    );
    assert_eq!(
        (
            &Vec::from_iter(config.optimizer.drops.iter().map(|drop| drop.0 as u64))[..],
            config.optimizer.momentum,
            config.name.as_deref()
        ),
        (&[1, 2][..], Some(0.5), Some("7"))
    );
    assert_eq!(config.rules().choose("stage1.block3.conv1", Role::Weight).format.to_string(), "float16");
    assert_eq!(with(&config.to_toml().unwrap(), &[]).unwrap(), config);
}

#[test]
fn one_way_of_giving_the_length_decides_alone() {
    let length =
        |file, flags: &[&str]| with(file, flags).map(|config| (config.epochs, config.max_steps)).unwrap();
    assert_eq!(length("model = 'resnet'\nepochs = 1", &["max_steps=9"]), (None, Some(9)));
    assert_eq!(length("model = 'mlp'", &["epochs=2"]), (Some(2), None));
    assert_eq!(length("model = 'mlp'", &["epochs=2", "max_steps=9"]), (Some(2), Some(9)));
}

#[test]
fn mistakes_are_named_with_their_fix() {
    let cases: [(&[&str], &str); 25] = [
        (&["epocs=3"], "did you mean `epochs`"),
        (&["learning_rate=3"], "did you mean `optimizer.learning_rate`"),
        (&["autoflex.alpah=3"], "alpha`"),
        (&["format=flex16-5"], "did you mean `flex16+5`"),
        (&["rounding=stochastik"], "did you mean `stochastic`"),
        (&["batch_size=many"], "batch_size"),
        (&["depth=21"], "such as 20 or 29"),
        (&["depth=999999992"], "to 100001"),
        (&["optimizer.learning_rate=nan"], "finite"),
        (&["wgan.width=3"], "belongs to wgan"),
        (&["fid.enabled=false"], "--no-fid set, belongs to wgan"),
        (&["format=flex8"], "did you mean `flex8+5`"),
        (&["format=FP8"], "float8_e4m3fn or float8_e5m2"),
        (&["loss_scaling=dynamic"], "such as `loss_scaling.mode`"),
        (&["roles.delta=float16"], "such as `roles.delta.format`"),
        (&["layers.stem=float16"], "such as `layers.PATTERN.format`"),
        (&["optimizer=sgd"], "such as `optimizer.method`"),
        (&["seed=[0, 1]"], "under `[sweep]`"),
        (&["scaling=none"], "use `fixed`"),
        (&["format=bfloat16", "scaling=dfxp"], "takes no scale"),
        (&["format=float16", "exponent_offset=3"], "has none"),
        (&["exponent_offset=2147483647"], "closer to 0"),
        (&["loss_scaling.mode=dynamic"], "saturates"),
        (&["layers.stage9*.format=float16"], "matches no tensor"),
        (&["log.trace=stem.con.weight"], "did you mean `stem.conv.weight`"),
    ];
    for (flags, expected) in cases {
        let error = with("model = 'resnet'", flags).unwrap_err();
        assert!(error.to_string().contains(expected), "{flags:?}: {error}");
        assert_eq!(crate::support::error::exit_status(&error), 2);
    }
    let huge = with("model = 'resnet'", &["batch_size=100000000"]).unwrap().check_memory(10);
    assert!(huge.unwrap_err().to_string().contains("the limit here is"));
}

#[test]
fn a_setting_is_refused_until_another_gives_it_an_effect() {
    // The model, the settings of which the last is idle, and those that put it to use.
    for (model, idle, cure) in [
        ("mlp", "format=float16 autoflex.alpha=1", "scaling=autoflex"),
        ("mlp", "dfxp.interval=3", "roles.delta.scaling=dfxp"),
        ("mlp", "delayed.margin=2", "scaling=delayed"),
        ("mlp", "loss_scaling.scale=128", "loss_scaling.mode=constant"),
        ("mlp", "format=f16 loss_scaling.mode=constant loss_scaling.interval=5", "loss_scaling.mode=dynamic"),
        ("mlp", "format=float32 rounding=stochastic", "products.format=mxfp4"),
        ("mlp", "format=float32 master_weights=true", "roles.weight.format=bfloat16"),
        ("mlp", "format=float32 exponent_offset=2", "roles.state.format=flex8+5"),
        ("mlp", "optimizer.rescale_momentum=true", "optimizer.warmup_steps=3"),
        ("mlp", "from=parent mlp.weight_range=1", "mlp.weight_range=0.1"),
        ("mlp", "saturate=true", "format=float16"),
        ("mlp", "format=e2m1fn saturate=true", "format=ieee-e2m1"),
        ("mlp", "roles.norm.format=float16", "model=resnet"),
        ("mlp", "layers.*.format=f16 roles.delta.format=bf16", "layers.*.roles=weight"),
        ("mlp", "preset=mxfp8 products.format=mxfp4", "products.first_and_last=mxfp4"),
        ("mlp", "products.weight.rounding=stochastic", "products.format=float16"),
        ("mlp", "format=float16 log.accumulator_bits=true", "format=flex8+5"),
        ("mlp", "log.count_every=0 log.histograms=fc1.*", "log.count_every=1"),
        ("mlp", "log.dump_step=401", "max_steps=401"),
        ("mlp", "epochs=2 keep_checkpoints=1,3", "epochs=3"),
        ("mlp", "engine=candle isa=portable", "engine=cpu"),
        ("mlp", "input.augment=false", "model=resnet"),
        ("mlp", "optimizer.beta2=0.9", "optimizer.method=adamw"),
        ("mlp", "optimizer.drop_factor=0.5", "optimizer.drops=1"),
        ("mlp", "optimizer.final_share=0.5", "optimizer.cosine_end=9"),
        ("gpt", "optimizer.momentum=0.5", "optimizer.method=sgd"),
        ("gpt", "gpt.sample_tokens=0 gpt.sample_temperature=1", "gpt.sample_tokens=1"),
        ("wgan", "fid.enabled=false fid.statistics=real.npz", "fid.enabled=true"),
    ] {
        let file = format!("model = '{model}'");
        let idle = Vec::from_iter(idle.split(' '));
        let key = idle[idle.len() - 1].split('=').next().unwrap();
        let error = with(&file, &idle).unwrap_err();
        assert!(error.to_string().starts_with(&format!("`{key}` would have no effect")), "{idle:?}: {error}");
        if let Err(error) = with(&file, &[&idle[..], &[cure]].concat()) {
            panic!("{idle:?} with {cure}: {error}");
        }
    }
}

#[test]
fn what_is_inherited_true_or_turned_off_by_a_flag_is_not_refused() {
    let stored = format!(
        "{HEADING}model = 'mlp'\nformat = 'float32'\nrounding = 'stochastic'\ninput.mean = [0.5, 0.5, 0.5]"
    );
    let cases: [(&str, &[&str]); 6] = [
        (&stored, &["rounding=stochastic", "input.mean=0.5"]),
        ("model = 'gpt'", &["optimizer.method=sgd"]),
        ("model = 'mlp'", &["preset=fp8-delayed"]),
        ("model = 'mlp'", &["format=float32", "rounding=nearest", "roles.delta.format=float32"]),
        ("model = 'gpt'", &["preset=fp8-delayed", "scaling=current-max", "products.scaling=current-max"]),
        ("model = 'mlp'\nrounding = 'stochastic'\nautoflex.alpha = 1", &["format=float32"]),
    ];
    for (file, flags) in cases {
        assert_eq!(with(file, flags).err().map(|error| error.to_string()), None, "{flags:?}");
    }
    assert!(with(&stored, &["rounding=toward-zero"]).is_err());
    assert!(with(&stored, &["input.mean=0.4"]).unwrap_err().to_string().contains("255"));
    assert!(with("model = 'mlp'\ndfxp.interval = 3", &["format=float32"]).is_err());
}

#[test]
fn a_sweeps_setting_must_act_on_some_run_and_an_axis_must_tell_runs_apart() {
    let runs = |text: &str| members(&format!("model = 'mlp'\n{text}")).map(|members| members.len());
    assert_eq!(runs("scaling = 'dfxp'\nsweep.format = ['f32', 'flex8+5']").unwrap(), 2);
    assert_eq!(runs("[sweep]\nformat = ['f32', 'f16']\nrounding = ['nearest', 'stochastic']").unwrap(), 4);
    for (text, cause) in [
        ("autoflex.alpha = 1\nsweep.format = ['f32', 'f16']", "`autoflex.alpha` would have no effect"),
        ("sweep.loss_scaling.scale = [1, 1024]", "`loss_scaling.mode`"),
        ("format = 'f32'\nsweep.rounding = ['nearest', 'stochastic']", "every value of `rounding`"),
        ("format = 'f32'\nsweep.master_weights = [false, true]", "every value of `master_weights`"),
        ("sweep.scaling = ['auto', 'autoflex']", "every value of `scaling`"),
        ("optimizer.drops = [900]\nsweep.optimizer.drop_factor = [0.1, 0.5]", "every value of"),
        ("[sweep.variants]\na = {}\nb = { scaling = 'autoflex' }", "every variant"),
        (
            "[sweep.variants]\na = { rounding = 'stochastic' }\nb = { format = 'f32', rounding = 'stochastic' }",
            "variant `b`",
        ),
    ] {
        let error = runs(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn the_biases_follow_the_rate_and_the_method() {
    let biases = |file: &str, flags: &[&str]| with(file, flags).unwrap().bias_optimizer.clone().unwrap();
    let rate =
        |file: &str, flags: &[&str]| biases(&format!("model = 'alexnet'\n{file}"), flags).learning_rate;
    assert_eq!(rate("", &["optimizer.learning_rate=0"]), 0.0);
    assert_eq!(rate("optimizer.learning_rate = 0.25", &[]), 0.5);
    assert_eq!(rate("bias_optimizer.learning_rate = 0.04", &["optimizer.learning_rate=0.25"]), 1.0);
    assert_eq!(rate("", &["optimizer.learning_rate=0.25", "bias_optimizer.learning_rate=3"]), 3.0);

    let adam = biases("model = 'alexnet'", &["optimizer.method=adamw", "optimizer.warmup_steps=5"]);
    assert_eq!((adam.method, adam.warmup_steps, adam.weight_decay), (Method::Adamw, Some(5), Some(0.0)));
    let apart = ["optimizer.method=adamw", "bias_optimizer.method=sgd", "bias_optimizer.learning_rate=0.03"];
    let stored = with("model = 'alexnet'", &apart).unwrap();
    assert_eq!(with(&stored.to_toml().unwrap(), &["optimizer.learning_rate=0.01"]).unwrap(), stored);
}

#[test]
fn a_result_is_named_for_all_that_is_rounded() {
    for (flags, name) in [
        ("format=float32 roles.state.format=float32", "float32"),
        ("format=float16 roles.state.format=float32 master_weights=true", "float16"),
        ("format=bf16 products.format=mxfp4", "mxfp4-on-bfloat16"),
        ("preset=nvfp4", "preset-nvfp4"),
        ("format=float32 roles.weight.format=flex4+5", "flex4+5-weight-on-float32"),
        ("format=float32 products.weight.format=mxfp4", "mxfp4-operands-on-float32"),
        ("format=float32 products.first_and_last=bf16", "bfloat16-operands-on-float32"),
        ("format=float32 layers.head.*.format=f16", "float16-layers-on-float32"),
        (
            "format=float32 products.hadamard=true products.accumulator=f16",
            "float16-sums-and-hadamard-on-float32",
        ),
        ("preset=nvfp4 products.format=mxfp4", "mxfp4-on-preset-nvfp4"),
    ] {
        assert_eq!(with("model = 'gpt'", &Vec::from_iter(flags.split(' '))).unwrap().numerics_name(), name);
    }
}

#[test]
fn a_list_of_names_needs_neither_quotes_nor_brackets() {
    for typed in [r#"["flex6+5", "mxfp4:16"]"#, "[flex6+5,mxfp4:16]", "flex6+5, mxfp4:16"] {
        let (_, value) = parse_assignment(&format!("products.format={typed}")).unwrap();
        assert_eq!(value, toml::Value::from(vec!["flex6+5", "mxfp4:16"]));
    }
    assert_eq!(parse_assignment("data=a,b").unwrap().1, "a,b".into());
}

#[test]
fn only_settings_that_change_the_result_conflict() {
    let earlier = with("model = 'mlp'", &[]).unwrap();
    let conflicts = |flags| with("model = 'mlp'", flags).unwrap().conflicts(&earlier).unwrap();
    assert!(conflicts(&["epochs=9", "threads=3", "checkpoint_minutes=1"]).is_empty());
    assert_eq!(
        conflicts(&["seed=1", "train_limit=5"]),
        ["seed was 0 and is now 1", "train_limit was unset and is now 5"]
    );
}

#[test]
fn a_sweep_is_every_combination() {
    let folders = |file| Vec::from_iter(members(file).unwrap().into_iter().map(|member| member.folder));
    assert_eq!(
        folders(
            "model = 'mlp'\n[sweep]\nformats = ['FP16', 'flex8+5']\noptimizer.momentum = [0.5]\nseeds = [3, 4]"
        ),
        [3, 4]
            .map(|seed| ["float16", "flex8+5"]
                .map(|format| format!("{format}_optimizer.momentum=0.5_seed{seed}")))
            .concat()
    );
    let variants = folders(
        "model = 'mlp'\n[sweep]\nformat = ['f16', 'bf16']\n[sweep.variants]\nplain = {}\n'../up' = { format = 'f32' }",
    );
    assert_eq!((variants.len(), &variants[0][..], &variants[1][..4]), (3, "plain_float16_seed0", "_up_"));
}

#[test]
fn absurd_or_repeating_sweeps_are_refused() {
    let list = format!("{:?}", Vec::from_iter(1..=200));
    let message = |file: &str| format!("{:#}", members(file).err().unwrap());
    assert!(
        message(&format!("model = 'mlp'\n[sweep]\nseed = {list}\nepochs = {list}"))
            .contains("the limit is 10000")
    );
    assert!(message("model = 'mlp'\n[sweep]\nformat = ['f16', 'half']").contains("twice"));
    assert!(message("model = 'mlp'\n[sweep]\nseed = 3").contains("must be a list"));
}

#[test]
fn a_number_in_quotes_is_refused_with_the_fix() {
    let message = |line: &str| with(&format!("model = 'mlp'\n{line}"), &[]).unwrap_err().to_string();
    for line in ["batch_size = '4'", "optimizer.learning_rate = '0.05'", "master_weights = 'true'"] {
        assert!(message(line).contains("without quotes"), "{}", message(line));
    }
    assert!(!message("batch_size = 'many'").contains("without quotes"));
}

#[test]
fn the_gpts_rate_warms_up_and_then_follows_a_cosine_whatever_the_length() {
    for flags in [&[][..], &["max_steps=300"]] {
        let config = with("model = 'gpt'", flags).unwrap();
        let rate = |step| {
            config.optimizer.rate(SchedulePosition { step, batch: step, batches_per_epoch: 10 }) as f32
        };
        let expected =
            [1e-3 / 101.0, 1e-3 * 100.0 / 101.0, 1e-3, 5.5e-4, 1e-4, 1e-4].map(|rate: f64| rate as f32);
        assert_eq!([0, 99, 100, 1050, 2000, 5000].map(rate), expected);
    }
}
