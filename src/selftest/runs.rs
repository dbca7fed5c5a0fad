//! Short runs of every model, in each kind of format.

use anyhow::Result;

use super::case::Case;
use super::digest::Digest;
use crate::config::Settings;
use crate::engine::Engine;
use crate::support::ranks::ALONE;
use crate::train::short_run::short_run;

/// Enough for momentum to count and for a policy to move its scale. The WGAN makes two steps of them.
const BATCHES: usize = 4;

const DATA: &str = "data = 'synthetic'\ntrain_limit = 20\neval_limit = 5";

const RESNET: &str = "model = 'resnet'\ndepth = 11\nresnet.width = 5\nbatch_size = 5";

/// The paper's models, narrowed. The odd widths and batches leave vectors and pairs partly filled.
const MODELS: [(&str, &str); 4] = [
    ("resnet", RESNET),
    ("alexnet", "model = 'alexnet'\nalexnet.outputs = [4, 9, 17, 8, 6, 70, 33]\nbatch_size = 2"),
    (
        "wgan",
        "model = 'wgan'\nbatch_size = 3\n\
         wgan = { width = 2, extra_layers = 1, noise_size = 9, critic_steps = 2, long_critic_steps = 2 }",
    ),
    ("mlp", "model = 'mlp'\nmlp.hidden = 21\nbatch_size = 10"),
];

/// Every model runs in these.
const FORMATS: [(&str, &str); 5] = [
    ("flex16+5", "format = 'flex16+5'"),
    ("float32", "format = 'float32'"),
    ("float16", "format = 'float16'"),
    ("flex12+5, stochastic", "format = 'flex12+5'\nrounding = 'stochastic'"),
    ("bfloat16, stochastic", "format = 'bfloat16'\nrounding = 'stochastic'"),
];

/// The ResNet also runs with the other policies and options.
const OPTIONS: [(&str, &str); 5] = [
    ("flex16+5, dfxp", "scaling = 'dfxp'\ndfxp.interval = 1"),
    ("flex20+6, current-max", "format = 'flex20+6'\nscaling = 'current-max'"),
    ("flex16+5 with float16 deltas, toward zero", "roles.delta.format = 'float16'\nrounding = 'toward-zero'"),
    (
        "float8_e4m3fn, delayed, master weights",
        "format = 'float8_e4m3fn'\nscaling = 'delayed'\nmaster_weights = true",
    ),
    (
        "float16, dynamic loss scaling that skips steps",
        "format = 'float16'\nloss_scaling = { mode = 'dynamic', scale = 16384 }",
    ),
];

/// It runs in every one of `FORMATS`, with AdamW, a cosine and clipping.
const GPT: &str = "model = 'gpt'\nbatch_size = 3\noptimizer = { warmup_steps = 1, cosine_end = 4 }\n\
                   gpt = { blocks = 2, heads = 3, width = 21, context = 19, biases = true, dropout = 0.1 }";

/// Models of accumulators are slow, so their ResNet is smaller still.
const SMALLEST_RESNET: (&str, &str) =
    ("resnet", "model = 'resnet'\ndepth = 11\nresnet.width = 2\nbatch_size = 2");

/// Models with settings for their products.
const PRODUCTS: [(&str, &str, &str); 13] = [
    ("gpt", "mxfp4", "format = 'mxfp4'"),
    ("gpt", "the preset nvfp4", "preset = 'nvfp4'"),
    ("gpt", "the preset fp8-blockwise, by h100", "preset = 'fp8-blockwise'\nproducts.accumulator = 'h100'"),
    ("gpt", "flex16+5, by int28", "products.accumulator = 'int28'"),
    (
        "gpt",
        "mxfp6_e2m3 with attention, transformed",
        "format = 'float32'\nlayers.'*'.products = { format = 'mxfp6_e2m3', hadamard = true }",
    ),
    ("resnet", "the preset mxfp8", "preset = 'mxfp8'"),
    ("wgan", "mxint8", "format = 'mxint8'"),
    ("alexnet", "the preset nvfp4", "preset = 'nvfp4'"),
    ("mlp", "nvfp4, stochastic", "format = 'nvfp4'\nrounding = 'stochastic'"),
    ("gpt", "nf4 with ue5m3 scales, stochastic", "format = 'nf4:16:ue5m3'\nrounding = 'stochastic'"),
    ("gpt", "the preset nvfp4, four over six", "preset = 'nvfp4'\nproducts.scale_rule = 'four-over-six'"),
    (
        "mlp",
        "int8 on float8_e5m2fnuz",
        "format = 'float8_e5m2fnuz'\nscaling = 'delayed'\nproducts.format = 'int8'",
    ),
    (
        "mlp",
        "a table",
        "format = 'own'\nscaling = 'autoflex'\nformats.own.values = [-9, -2, -0.3, 0, 0.1, 1, 2.5, 7]",
    ),
];

/// The smallest ResNet runs with these.
const ACCUMULATORS: [(&str, &str); 4] = [
    ("the preset fp8-delayed, by ada/20", "preset = 'fp8-delayed'\nproducts.accumulator = 'ada/20'"),
    ("float16, by v100", "format = 'float16'\nproducts.accumulator = 'v100'"),
    ("mxint8, by int18-wrap", "format = 'mxint8'\nproducts.accumulator = 'int18-wrap'"),
    ("the preset autocast-bf16, by e6m9/8", "preset = 'autocast-bf16'\nproducts.accumulator = 'e6m9/8'"),
];

/// The columns of eval.csv that are pinned. Naming them lets a later column be added without a new hash.
const COLUMNS: [&str; 3] = ["val_loss", "top1_error", "top5_error"];

fn train(settings: &str, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let run = short_run(&Settings::parse(settings)?.resolve()?, engine, &ALONE, BATCHES)?;
    run.losses.iter().for_each(|&loss| digest.number(loss));
    for (name, (codes, shift)) in &run.tensors {
        digest.bytes(name);
        digest.tensor(codes, *shift)?;
    }
    COLUMNS.iter().filter_map(|column| run.evaluation.get(column)).for_each(|cell| digest.bytes(cell));
    run.samples.iter().for_each(|samples| digest.bytes(samples.as_raw()));
    Ok(())
}

/// A model and a format, each as its name and its settings.
fn case(((model, model_settings), (format, format_settings)): ((&str, &str), (&str, &str))) -> Case {
    let settings = format!("{DATA}\n{model_settings}\n{format_settings}");
    Case::new(format!("{model} in {format}"), move |engine, digest| train(&settings, engine, digest))
}

pub fn cases() -> Vec<Case> {
    let every_model = MODELS.into_iter().flat_map(|model| FORMATS.map(|format| (model, format)));
    let resnet_only = OPTIONS.map(|option| (("resnet", RESNET), option));
    let gpt = FORMATS.map(|format| (("gpt", GPT), format));
    let model_named = |name| MODELS.into_iter().find(|model| model.0 == name).unwrap_or(("gpt", GPT));
    let with_products = PRODUCTS.map(|(model, name, settings)| (model_named(model), (name, settings)));
    let with_accumulators = ACCUMULATORS.map(|accumulator| (SMALLEST_RESNET, accumulator));
    let runs = every_model.chain(resnet_only).chain(gpt).chain(with_products).chain(with_accumulators);
    runs.map(case).collect()
}
