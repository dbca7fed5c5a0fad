//! Tokenizers, and vocabularies as checkpoints hold them.

use std::sync::Arc;

use proptest::prelude::*;
use serde_json::Value;

use super::*;
use crate::support::property_tests;

fn tiny_vocabulary() -> Vocabulary {
    let folder = tempfile::tempdir().unwrap();
    write_tokenizer(folder.path());
    Vocabulary::of_tokenizer(folder.path()).unwrap()
}

fn tiny_definition() -> Value {
    serde_json::to_value(tiny_vocabulary()).unwrap()["tokenizer"].take()
}

#[test]
fn a_cut_never_changes_the_tokens() {
    let mut with_prefix = tiny_definition();
    with_prefix["pre_tokenizer"]["add_prefix_space"] = json!(true);
    let mut with_stripping = tiny_definition();
    with_stripping["added_tokens"][0]["rstrip"] = json!(true);
    with_stripping["added_tokens"][0]["lstrip"] = json!(true);
    let mut like_bert = tiny_definition();
    like_bert["pre_tokenizer"] = json!({"type": "BertPreTokenizer"});
    like_bert["normalizer"] = json!({"type": "NFKC"});
    let definitions = [tiny_definition(), with_prefix, with_stripping, like_bert];
    let tokenizers = definitions.map(|definition| Tokenizer::new(definition).unwrap());

    let parts = vec!["a", "s", "'", ".", " ", " ", "\n", "\t", "7", "中", "。", "\u{a0}", "<|endoftext|>"];
    proptest!(property_tests(100), |(parts in prop::collection::vec(prop::sample::select(parts), 2..10))| {
        let text = parts.concat();
        for tokenizer in &tokenizers {
            let whole = tokenizer.encode(&text).unwrap();
            for (left, (at, right)) in text.chars().zip(text.char_indices().skip(1)) {
                if tokenizer.can_cut(left, right) {
                    let pieces = [&text[..at], &text[at..]].map(|piece| tokenizer.encode(piece).unwrap());
                    prop_assert_eq!(&pieces.concat(), &whole, "cut at {}", at);
                }
            }
        }
    });
}

#[test]
fn each_split_has_the_tokens_of_its_characters() {
    let tokenizer = Arc::new(Tokenizer::new(tiny_definition()).unwrap());
    let text = " \n as a's  cat...\n\n<|endoftext|>".repeat(700);
    let (training, validation) = text.split_at(text.len() * 9 / 10);
    let [training, validation] = [training, validation].map(|split| tokenizer.encode(split).unwrap());
    let open_limited = |limit| {
        let adjust = |request: &mut TextRequest| {
            request.vocabulary = Some(Vocabulary::Tokenizer(Arc::clone(&tokenizer)));
            request.train_limit = limit;
            request.eval_limit = limit;
        };
        open_bytes(&text, 4, adjust).unwrap()
    };
    let whole = open_limited(None);
    assert!(all_tokens(&whole) == [&training[..], &validation].concat());
    assert_eq!(whole.splits.validation.start, training.len());
    assert!(whole_text(&whole) == text);
    assert!(training.contains(&(TOKENIZER_SIZE as u32 - 1)));
    assert_eq!(all_tokens(&open_limited(Some(2))), [&training[..9], &validation[..9]].concat());
}

#[test]
fn the_tokens_that_the_files_list_are_honoured_or_refused() {
    let next = TOKENIZER_SIZE;
    let added = |id: usize| ("added_tokens.json", json!({"<pad>": id}));
    let config = |config| ("tokenizer_config.json", config);
    for has_tokenizer_json in [false, true] {
        let encode = |(name, contents): (&str, Value)| {
            let folder = tempfile::tempdir().unwrap();
            write_tokenizer(folder.path());
            if has_tokenizer_json {
                fs::write(folder.path().join("tokenizer.json"), tiny_definition().to_string()).unwrap();
            }
            fs::write(folder.path().join(name), contents.to_string()).unwrap();
            tokenizer_files::read(folder.path())?.encode(" <pad><|endoftext|>")
        };
        let space = encode(config(json!({}))).unwrap()[0];
        let whole = [space, next as u32, next as u32 - 1];
        assert_eq!(encode(added(next)).unwrap(), whole);
        assert_eq!(encode(("special_tokens_map.json", json!({"pad_token": "<pad>"}))).unwrap(), whole);
        assert_eq!(encode(config(json!({"additional_special_tokens": ["<pad>"]}))).unwrap(), whole);
        let stripping =
            json!({"added_tokens_decoder": {next.to_string(): {"content": "<pad>", "lstrip": true}}});
        assert_eq!(encode(config(stripping)).unwrap(), whole[1..]);
        for id in [5, next + 1] {
            assert!(failure(encode(added(id))).contains("another token's or leaves a gap"));
        }
        assert!(failure(encode(config(json!({"split_special_tokens": true})))).contains("kept whole"));
    }
}

#[test]
fn a_vocabulary_keeps_its_saved_form() {
    let characters = open_bytes("bé a\n".repeat(9), 1, |_| {}).unwrap().vocabulary;
    assert_eq!(serde_json::to_string(&characters).unwrap(), r#"{"characters":"\n abé"}"#);
    assert_eq!(characters.decode(&[4, 99, 2]), "éa");
    assert_eq!(tiny_vocabulary().size(), TOKENIZER_SIZE);
    for vocabulary in [characters, tiny_vocabulary()] {
        let saved = serde_json::to_string(&vocabulary).unwrap();
        assert_eq!(serde_json::from_str::<Vocabulary>(&saved).unwrap(), vocabulary);
    }
}

#[test]
fn a_damaged_vocabulary_is_an_error() {
    let damage = |pointer: &str, value: Value| {
        let mut definition = tiny_definition();
        *definition.pointer_mut(pointer).unwrap() = value;
        json!({"tokenizer": definition})
    };
    for saved in [
        json!({"characters": ""}),
        json!({"characters": "ba"}),
        json!({"characters": "aa"}),
        json!({"tokenizer": 7}),
        damage("/model/merges/0", json!("<|endoftext|> <|endoftext|>")),
        damage("/model/vocab/a", json!(u32::MAX)),
        damage("/pre_tokenizer", json!({"type": "Unheard"})),
    ] {
        let message = serde_json::from_value::<Vocabulary>(saved).unwrap_err().to_string();
        assert!(message.contains("the vocabulary is damaged"), "{message}");
    }
}
