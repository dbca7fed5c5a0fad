//! Training and evaluating a GPT.

use std::collections::HashMap;

use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde_json::json;

use super::*;

const TINY: &str =
    "--set gpt.blocks=1 --set gpt.width=16 --set gpt.context=8 --set gpt.sample_tokens=20 --batch-size 4";
const VERSE: &str = "the cat sat on the mat,\nand the rat ate the hat.\n";

impl Desk {
    fn with_text() -> Self {
        let desk = Self::new();
        desk.write("input.txt", VERSE.repeat(10));
        desk
    }

    fn validation_loss(&self, line: &str) -> f64 {
        let row: serde_json::Value = serde_json::from_str(&self.run(&format!("eval --json {line}"))).unwrap();
        row["val_loss"].as_f64().unwrap()
    }

    /// Writes the folder of a GPT-2 with one block, whose tokens are the verse's bytes. Only the last norm's
    /// offset reaches its head, so it gives `a` the logit 2 and every other token 0, wherever it stands.
    fn write_gpt2(&self, folder: &str) -> usize {
        let mut tokens = Vec::from_iter(VERSE.replace(' ', "Ġ").replace('\n', "Ċ").chars().map(String::from));
        tokens.sort();
        tokens.dedup();
        let ids: HashMap<_, _> = tokens.iter().zip(0..).collect();
        let config = json!({
            "model_type": "gpt2", "n_layer": 1, "n_head": 2, "n_embd": 4, "n_positions": 16, "vocab_size": tokens.len(),
            "activation_function": "gelu_new", "layer_norm_epsilon": 1e-5,
        });
        fs::create_dir(self.path(folder)).unwrap();
        self.write(&format!("{folder}/config.json"), config.to_string());
        self.write(&format!("{folder}/vocab.json"), serde_json::to_string(&ids).unwrap());
        self.write(&format!("{folder}/merges.txt"), "#version: 0.2\n");

        let table = Vec::from_iter(tokens.iter().flat_map(|token| [f32::from(token == "a"), 0.5, -0.5, 0.0]));
        let mut tensors = vec![
            ("wte.weight".to_owned(), vec![tokens.len(), 4], table),
            ("wpe.weight".to_owned(), vec![16, 4], vec![0.1; 64]),
            ("ln_f.weight".to_owned(), vec![4], vec![0.0; 4]),
            ("ln_f.bias".to_owned(), vec![4], vec![2.0, 0.0, 0.0, 0.0]),
        ];
        let modules: [(&str, &[usize]); 6] = [
            ("ln_1", &[4]),
            ("ln_2", &[4]),
            ("attn.c_attn", &[4, 12]),
            ("attn.c_proj", &[4, 4]),
            ("mlp.c_fc", &[4, 16]),
            ("mlp.c_proj", &[16, 4]),
        ];
        for (module, shape) in modules {
            let outputs = shape[shape.len() - 1];
            let weights = (0..shape.iter().product()).map(|at: usize| (at % 7) as f32 / 10.0).collect();
            tensors.push((format!("transformer.h.0.{module}.weight"), shape.to_vec(), weights));
            tensors.push((format!("transformer.h.0.{module}.bias"), vec![outputs], vec![0.0; outputs]));
        }
        let views = tensors.iter().map(|(name, shape, values)| {
            (name, TensorView::new(Dtype::F32, shape.clone(), bytemuck::cast_slice(values)).unwrap())
        });
        self.write(&format!("{folder}/model.safetensors"), safetensors::serialize(views, None).unwrap());
        tokens.len()
    }
}

#[test]
fn a_gpt_learns_a_text_and_goes_on_with_the_same_bytes() {
    let desk = Desk::with_text();
    let line =
        format!("gpt --data input.txt {TINY} --lr 0.02 --set optimizer.warmup_steps=5 --eval-every 30");
    desk.run(&format!("{line} --max-steps 90 --out whole"));
    desk.run(&format!("{line} --max-steps 40 --out parts --threads 1"));
    desk.run("gpt --out parts --resume --max-steps 90");
    assert_eq!(desk.results("parts"), desk.results("whole"));

    let number = |column| desk.column("whole/eval.csv", column)[2].parse::<f64>().unwrap();
    assert!(number("val_loss") < 1.0, "{}", number("val_loss"));
    assert!((number("perplexity") - number("val_loss").exp()).abs() < 1e-5);
    assert_eq!(desk.validation_loss("whole") as f32, number("val_loss") as f32);

    let sample = desk.read("whole/samples/step-00000090.txt");
    assert!(
        sample.chars().count() > 20 && sample.chars().all(|character| VERSE.contains(character)),
        "{sample}"
    );
    assert_eq!(desk.read("parts/samples/step-00000090.txt"), sample);
    assert!(!desk.path("parts/samples/step-00000040.txt").exists());
}

#[test]
fn a_checkpoint_keeps_its_vocabulary() {
    let desk = Desk::with_text();
    desk.run(&format!("gpt --data input.txt {TINY} --max-steps 2 --out run"));
    fs::copy(desk.path("input.txt"), desk.path("moved.txt")).unwrap();
    assert_eq!(desk.validation_loss("run --data moved.txt"), desk.validation_loss("run"));
    desk.write("fewer.txt", "a hat and a cat");
    assert!(desk.validation_loss("run --data fewer.txt") > 2.0);
    desk.write("other.txt", "the cat ate the Ω on the mat");
    desk.expect("eval run --data other.txt", 1, "Ω");
}

#[test]
fn a_dump_holds_attention_and_both_moments() {
    let desk = Desk::new();
    desk.run(&format!("gpt --data synthetic {TINY} --eval-limit 4 --max-steps 2 --dump-step 2 --out run"));
    let file = fs::read(desk.path("run/dump-2.safetensors")).unwrap();
    let dump = SafeTensors::deserialize(&file).unwrap();
    let shape = |name| dump.tensor(name).unwrap().shape().to_vec();
    assert_eq!(shape("block1.attention.softmax.output"), [4, 8, 4, 8]);
    assert_eq!(shape("block1.mlp.up.weight.second_moment.before"), [64, 16]);
    assert_eq!(shape("embedding.positions.gradient"), [8, 16]);
    assert!(desk.read("run/tensors.csv").contains("block1.mlp.up.weight.first_moment,state,flex16+5"));
}

#[test]
fn a_sweep_compares_perplexities_and_shows_samples() {
    let desk = Desk::with_text();
    desk.write("my.toml", "model = 'gpt'\n[sweep]\nformats = ['float32', 'bfloat16']");
    let table =
        desk.run(&format!("sweep my.toml --data input.txt {TINY} --max-steps 4 --eval-every 2 --out sweep"));
    assert!(table.contains("Perplexity") && table.contains("Windows/s"), "{table}");
    assert_eq!(
        desk.column("sweep/summary.csv", "perplexity")[1],
        desk.column("sweep/float32_seed0/eval.csv", "perplexity")[1]
    );
    assert!(desk.read("sweep/gpt-perplexity.svg").contains("Step"));
    assert!(desk.read("sweep/report.html").contains("<pre>"));
}

#[test]
fn a_gpt2_is_evaluated_on_the_whole_text_and_fine_tuned() {
    let desk = Desk::with_text();
    let kinds = desk.write_gpt2("tiny-gpt2") as f64;
    let text = VERSE.repeat(10);
    let expected = |targets: &str| {
        let share_of_a = targets.matches('a').count() as f64 / targets.len() as f64;
        (kinds - 1.0 + 2f64.exp()).ln() - 2.0 * share_of_a
    };
    let loss = |flags: &str| desk.validation_loss(&format!("tiny-gpt2 --data input.txt {flags}"));
    assert!((loss("") - expected(&text[1..])).abs() < 1e-5);
    assert!((loss("--eval-limit 2 --set gpt.context=5") - expected(&text[1..11])).abs() < 1e-5);
    assert!((loss("--format flex16+5") - expected(&text[1..])).abs() < 1e-2);
    desk.expect("eval tiny-gpt2 --data input.txt --set gpt.context=17", 2, "`gpt.context` is 17");
    desk.expect("eval tiny-gpt2 --data input.txt --set gpt.blocks=2", 2, "the pretrained network's is 1");

    let line = "gpt --weights tiny-gpt2 --data input.txt --lr 0.01";
    desk.run(&format!("{line} --max-steps 4 --out whole"));
    desk.run(&format!("{line} --max-steps 2 --out parts"));
    fs::remove_dir_all(desk.path("tiny-gpt2")).unwrap();
    desk.run(&format!("{line} --out parts --resume --max-steps 4"));
    assert_eq!(desk.results("parts"), desk.results("whole"));
    assert_eq!(desk.validation_loss("parts").to_string(), desk.column("parts/eval.csv", "val_loss")[0]);
}

#[test]
fn a_gpt2s_own_head_is_used_or_refused_and_never_dropped() {
    let desk = Desk::with_text();
    let kinds = desk.write_gpt2("own");
    let file = fs::read(desk.path("own/model.safetensors")).unwrap();
    let zeros = vec![0; kinds * 4 * size_of::<f32>()];
    let mut tensors = SafeTensors::deserialize(&file).unwrap().tensors();
    tensors.push(("lm_head.weight".into(), TensorView::new(Dtype::F32, vec![kinds, 4], &zeros).unwrap()));
    let wrapped = tensors.into_iter().map(|(name, tensor)| (format!("_orig_mod.{name}"), tensor));
    desk.write("own/model.safetensors", safetensors::serialize(wrapped, None).unwrap());
    desk.expect("eval own --data input.txt", 1, "`lm_head.weight`");

    let untied = desk.read("own/config.json").replacen('{', r#"{"tie_word_embeddings": false,"#, 1);
    desk.write("own/config.json", untied);
    assert!((desk.validation_loss("own --data input.txt") - (kinds as f64).ln()).abs() < 1e-5);
    desk.run("gpt --weights own --data input.txt --max-steps 1 --out run");
    assert!(desk.results("run").contains_key("head.linear.weight"));

    desk.write("own/adapter_config.json", "{}");
    desk.expect("eval own --data input.txt", 2, "holds an adapter");
}

#[test]
fn every_model_takes_adamw_a_schedule_and_clipping() {
    let desk = Desk::new();
    let adamw = "--set optimizer.method=adamw --set optimizer.clip_norm=0.5 --set optimizer.warmup_steps=1 \
                 --set optimizer.cosine_end=3 --lr 0.001";
    for model in [RESNET, ALEXNET, WGAN] {
        desk.run(&format!("{model} {adamw} --max-steps 4 --out whole --overwrite"));
        desk.run(&format!("{model} {adamw} --max-steps 2 --out parts --overwrite"));
        desk.run(&format!("{model} {adamw} --max-steps 4 --out parts --resume"));
        let results = desk.results("whole");
        assert!(results.keys().any(|name| name.ends_with(".weight.second_moment")), "{results:?}");
        assert_eq!(desk.results("parts"), results);
    }
}
