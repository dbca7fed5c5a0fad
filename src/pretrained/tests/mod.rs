//! Tiny models that the tests write themselves.

mod hub;

use std::fs;
use std::path::Path;

use half::{bf16, f16};
use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::data::text::tests::{TOKENIZER_SIZE, failure, write_tokenizer};

/// Every tensor holds these, which each float format has exactly.
const VALUES: [f32; 6] = [0.0, 1.0, -2.0, 0.5, 4.0, 5.0];
const SHAPE: [usize; 2] = [2, 3];

fn config() -> Value {
    json!({"model_type": "gpt2", "n_layer": 1, "n_head": 2, "n_embd": 4, "n_inner": null, "vocab_size": TOKENIZER_SIZE})
}

fn safetensors_bytes(key: &str, dtype: Dtype) -> Vec<u8> {
    let bytes = match dtype {
        Dtype::F16 => VALUES.map(|value| f16::from_f32(value).to_le_bytes()).concat(),
        Dtype::BF16 => VALUES.map(|value| bf16::from_f32(value).to_le_bytes()).concat(),
        _ => VALUES.map(f32::to_le_bytes).concat(),
    };
    safetensors::serialize([(key, TensorView::new(dtype, SHAPE.into(), &bytes).unwrap())], None).unwrap()
}

fn folder_with(config: &Value, files: &[(&str, &[u8])]) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(CONFIG), config.to_string()).unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

fn open_folder(folder: impl AsRef<Path>) -> Result<Gpt2> {
    Gpt2::open_with(folder.as_ref().to_str().unwrap(), || unreachable!("a folder needs no hub"))
}

#[test]
fn sizes_come_from_the_config_or_are_gpt2s() {
    let expected = Gpt2Sizes {
        blocks: 1,
        heads: 2,
        width: 4,
        hidden: 16,
        positions: 1024,
        vocabulary: TOKENIZER_SIZE,
        norm_epsilon: 1e-5,
        uses_tanh_gelu: true,
        has_own_head: false,
    };
    assert_eq!(open_folder(folder_with(&config(), &[])).unwrap().sizes, expected);
    let mut other = config();
    other["n_inner"] = json!(7);
    other["activation_function"] = json!("gelu");
    assert_eq!(
        Gpt2Sizes::of_config(&other).unwrap(),
        Gpt2Sizes { hidden: 7, uses_tanh_gelu: false, ..expected }
    );
}

#[test]
fn what_is_not_computed_is_refused_by_name() {
    for (key, value, cause) in [
        ("model_type", json!("llama"), "`llama`"),
        ("model_type", Value::Null, "no `model_type`"),
        ("architectures", json!(["GPT2ForSequenceClassification"]), "GPT2ForSequenceClassification"),
        ("scale_attn_by_inverse_layer_idx", json!(true), "`scale_attn_by_inverse_layer_idx` is true"),
        ("activation_function", json!("relu"), "\"relu\""),
        ("pruned_heads", json!({"0": [1]}), "`pruned_heads`"),
        ("n_head", json!(0), "`n_head` is 0"),
        ("n_head", json!(3), "3 heads cannot share"),
    ] {
        let mut config = config();
        config[key] = value;
        let message = failure(open_folder(folder_with(&config, &[])));
        assert!(message.contains(cause) && message.contains(CONFIG), "{message}");
    }
}

#[test]
fn tensors_are_read_from_shards_in_any_float_format() {
    let index =
        json!({"weight_map": {"transformer.wpe.weight": "a", "ln_f.weight": "b", "lm_head.weight": "c"}});
    let folder = folder_with(
        &config(),
        &[
            ("model.safetensors.index.json", index.to_string().as_bytes()),
            ("a", &safetensors_bytes("transformer.wpe.weight", Dtype::F32)),
            ("b", &safetensors_bytes("ln_f.weight", Dtype::F16)),
            ("c", &safetensors_bytes("lm_head.weight", Dtype::BF16)),
        ],
    );
    let model = open_folder(&folder).unwrap();
    for name in ["wpe.weight", "ln_f.weight", "wte.weight"] {
        assert_eq!(model.tensor(name, &SHAPE).unwrap(), VALUES);
    }
    assert!(
        failure(model.tensor("wpe.weight", &[3, 2]))
            .contains("a: `transformer.wpe.weight` has the shape [2, 3]")
    );
    assert!(failure(model.tensor("ln_f.bias", &SHAPE)).contains("index.json has no tensor `ln_f.bias`"));
}

#[test]
fn a_file_of_torch_save_is_read_if_there_is_no_other() {
    let bytes = fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/oracles/state-zip.pth")).unwrap();
    let folder = folder_with(&config(), &[("pytorch_model.bin", &bytes)]);
    let message = failure(open_folder(&folder).unwrap().tensor("wte.weight", &SHAPE));
    assert!(message.contains("pytorch_model.bin holds `bfloat16`, which is no part of"), "{message}");
}

#[test]
fn the_digest_follows_the_values_and_not_their_names_or_types() {
    let digest = |key, dtype| {
        let folder = folder_with(&config(), &[("model.safetensors", &safetensors_bytes(key, dtype))]);
        open_folder(&folder).unwrap().digest().unwrap()
    };
    let plain = digest("wte.weight", Dtype::F32);
    assert_eq!(digest("module._orig_mod.transformer.wte.weight", Dtype::F16), plain);
    assert_eq!(digest("lm_head.weight", Dtype::F32), plain);
    assert_ne!(digest("wpe.weight", Dtype::F32), plain);
}

#[test]
fn missing_and_damaged_files_are_named() {
    let folder = folder_with(&config(), &[]);
    let model = open_folder(&folder).unwrap();
    assert!(failure(model.vocabulary()).contains("has no tokenizer.json"));
    assert!(failure(model.tensor("wte.weight", &SHAPE)).contains("has no model.safetensors"));
    let bytes = safetensors_bytes("wte.weight", Dtype::F32);
    for length in 0..bytes.len() {
        fs::write(folder.path().join("model.safetensors"), &bytes[..length]).unwrap();
        assert!(failure(model.tensor("wte.weight", &SHAPE)).contains("model.safetensors: it is"));
    }
}

#[test]
fn a_tokenizer_must_fit_the_embedding() {
    let mut config = config();
    for (rows, fits) in [(TOKENIZER_SIZE + 1, true), (TOKENIZER_SIZE, true), (TOKENIZER_SIZE - 1, false)] {
        config["vocab_size"] = json!(rows);
        let folder = folder_with(&config, &[]);
        write_tokenizer(folder.path());
        assert_eq!(open_folder(&folder).unwrap().vocabulary().is_ok(), fits);
    }
}
