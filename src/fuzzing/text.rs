//! Targets for texts, lists of classes and the files of a pretrained GPT-2.

use std::fs;
use std::hint::black_box;

use anyhow::Result;
use safetensors::Dtype;
use safetensors::tensor::TensorView;

use super::{must_name, parts};
use crate::data::text::{self, TextRequest};
use crate::data::{self, Request, SYNTHETIC, View};
use crate::pretrained::Gpt2;

pub fn text_seeds() -> Result<Vec<Vec<u8>>> {
    let sample = "\u{feff}Ένα, 二, three 🙂\r\n".repeat(4);
    let little_endian = sample.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big_endian = sample.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let records = r#"{"id": 1, "text": "caf\u00e9\nau lait"}"#.to_owned() + "\n";
    Ok(vec![sample.into(), little_endian, big_endian, records.repeat(4).into()])
}

pub fn parse_text(input: &[u8]) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, input)?;
    let request = TextRequest {
        source: file.path().to_string_lossy().into(),
        context: 3,
        vocabulary: None,
        for_evaluation: false,
        eval_split: None,
        train_limit: None,
        eval_limit: None,
    };
    let corpus = must_name(file.path(), text::open(&request))?;
    for windows in corpus.validation_batches(2).chain([corpus.training_batch(0, 2, 0)]) {
        assert_eq!(
            corpus.vocabulary.decode(&windows.targets).chars().count(),
            windows.count * windows.length
        );
    }
    Ok(())
}

pub fn class_list_seeds() -> Result<Vec<Vec<u8>>> {
    let list = |line: fn(usize) -> String| (0..10).map(line).collect::<String>().into_bytes();
    Ok(vec![
        list(|class| format!("scene{class}\n")),
        list(|class| format!("n0000000{class} a {class}, scene{class}\r\n")),
    ])
}

/// The list is matched with the classes of the generated images.
pub fn parse_class_list(input: &[u8]) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, input)?;
    let request =
        Request { classes: Some(file.path().into()), ..Request::new(SYNTHETIC.to_owned(), View::Plain) };
    black_box(must_name(file.path(), data::open(&request))?.summary());
    Ok(())
}

/// The files that the parts of an input become.
const GPT2_FILES: [&str; 4] = ["config.json", "vocab.json", "merges.txt", "model.safetensors"];

pub fn gpt2_seeds() -> Result<Vec<Vec<u8>>> {
    let config = br#"{"model_type":"gpt2","n_layer":1,"n_head":1,"n_embd":2,"n_positions":4,"vocab_size":3}"#;
    let table = TensorView::new(Dtype::F16, vec![3, 2], &[0; 12])?;
    let weights = safetensors::serialize([("wte.weight", table)], None)?;
    Ok(vec![parts::join(&[config, br#"{"a":0,"b":1,"ab":2}"#, b"#version: 0.2\na b\n", &weights])])
}

pub fn parse_gpt2(input: &[u8]) -> Result<()> {
    let folder = tempfile::tempdir()?;
    for (name, contents) in GPT2_FILES.into_iter().zip(parts::split(input)) {
        fs::write(folder.path().join(name), contents)?;
    }
    let gpt2 = must_name(folder.path(), Gpt2::open(&folder.path().to_string_lossy()))?;
    must_name(folder.path(), gpt2.tensor("wte.weight", &[gpt2.sizes.vocabulary, gpt2.sizes.width]))?;
    black_box(must_name(folder.path(), gpt2.vocabulary())?.decode(&[0, 1, 2]));
    Ok(())
}
