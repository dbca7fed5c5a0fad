//! Folders as corpora come in them.

use tempfile::TempDir;

use super::*;

/// A folder with these files, each of which holds its own name and a semicolon as its text.
fn folder_of(names: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for name in names.split(' ') {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let text = format!("{name};");
        let contents = match name.rsplit('/').next().unwrap() {
            "config.toml" => "# Written by flextrain".into(),
            "dataset_dict.json" => json!({"splits": ["train", "test"]}).to_string(),
            "download" => "#!/bin/sh".into(),
            _ if name.contains(".json") => json!({"text": text}).to_string(),
            _ => text,
        };
        fs::write(path, contents).unwrap();
    }
    folder
}

/// The training text and the validation text.
fn texts_of(corpus: &Corpus) -> [String; 2] {
    let tokens = all_tokens(corpus);
    [&corpus.splits.training, &corpus.splits.validation]
        .map(|split| corpus.vocabulary.decode(&tokens[split.clone()]))
}

#[test]
fn a_corpus_keeps_its_own_splits() {
    for (names, expected) in [
        ("train.txt valid.txt test.txt train.py about.md vocab.txt", ["train.txt;", "valid.txt;"]),
        ("wiki.train.raw wiki.test.raw", ["wiki.train.raw;", "wiki.test.raw;"]),
        ("my_test/Train.txt my_test/DEV.txt", ["my_test/Train.txt;", "my_test/DEV.txt;"]),
        ("train/a.txt train/test.txt eval/a.txt", ["train/a.txt;train/test.txt;", "eval/a.txt;"]),
        ("train-0.json train-1.json val.json stats.json", ["train-0.json;\n\ntrain-1.json;", "val.json;"]),
    ] {
        assert_eq!(texts_of(&open(&request(folder_of(names).path(), 1)).unwrap()), expected);
    }
}

#[test]
fn a_folder_without_splits_is_its_texts_in_order_and_nothing_else() {
    for (names, expected) in [
        ("input.txt prepare.py readme.md train.bin val.bin LICENSE download .git/HEAD", "input.txt;"),
        ("input.txt requirements-dev.txt notes_2024.txt log.txt train_log.txt", "input.txt;"),
        ("notes.txt notes_from_underground.txt", "notes_from_underground.txt;"),
        ("c a.txt b/night-train.txt", "a.txt;b/night-train.txt;c;"),
        ("chapter-1.md chapter-3.md README.md", "chapter-1.md;chapter-3.md;"),
        (
            "input.txt config.toml train.csv samples/step-1.txt run/config.toml run/a.txt summary.csv",
            "input.txt;",
        ),
    ] {
        let folder = folder_of(names);
        #[cfg(unix)]
        std::os::unix::fs::symlink(folder.path(), folder.path().join("loop")).unwrap();
        let request = TextRequest { for_evaluation: true, ..request(&folder, 1) };
        assert_eq!(whole_text(&open(&request).unwrap()), expected);
    }
}

#[test]
fn an_incomplete_or_contradictory_corpus_is_refused() {
    for (names, cause) in [
        ("prepare.py train.bin", "holds no text, but prepare.py, train.bin"),
        ("valid.txt test.txt", "no training split"),
        ("train.txt heldout.txt extra.txt", "others are not (extra.txt, heldout.txt)"),
        ("input.txt plan.md", "several kinds (input.txt, plan.md)"),
        ("a.jsonl a.jsonl.gz", "both compressed and unpacked"),
        ("a.txt b.txt.part", "unfinished download"),
        ("ptb.train.txt ptb.char.train.txt ptb.valid.txt", "several corpora"),
        ("en/train.jsonl de/train.jsonl", "several corpora"),
        ("train-00000-of-00003.jsonl train-00002-of-00003.jsonl", "incomplete"),
        ("dataset_dict.json train/a.jsonl", "lists the split `test`"),
        ("reviews.csv", "JSON Lines or parquet"),
    ] {
        let message = failure(open(&request(folder_of(names).path(), 1)));
        assert!(message.contains(cause), "{names}: {message}");
    }
    let folder = folder_of("train.txt");
    fs::copy(folder.path().join("train.txt"), folder.path().join("dev.txt")).unwrap();
    assert!(failure(open(&request(&folder, 1))).contains("is not held out"));
}

#[test]
fn training_text_is_scored_only_when_it_is_asked_for() {
    let scored = |names, eval_split| {
        let folder = folder_of(names);
        open(&TextRequest { for_evaluation: true, eval_split, ..request(&folder, 1) })
            .map(|corpus| whole_text(&corpus))
    };
    assert_eq!(scored("train.txt dev.txt test.txt", None).unwrap(), "dev.txt;");
    assert_eq!(scored("train.txt dev.txt test.txt", Some(SplitName::Test)).unwrap(), "test.txt;");
    assert_eq!(scored("train.txt", Some(SplitName::Train)).unwrap(), "train.txt;");
    assert!(failure(scored("train/a.txt", None)).contains("only training text"));
    assert!(failure(scored("train.txt dev.txt", Some(SplitName::Test))).contains("no files of a test split"));
}

#[test]
fn a_stored_run_keeps_the_text_that_it_began_with() {
    let folder = folder_of("train.txt valid.txt test.txt prepare.py");
    fs::write(folder.path().join("train.bin"), [0, 1]).unwrap();
    let as_trained = request(&folder, 1);
    // Release 25d46dd joined every text file in the folder.
    let joined = open_bytes("prepare.py;test.txt;train.txt;valid.txt;", 1, |_| {}).unwrap();
    for own in [joined, open(&as_trained).unwrap()] {
        let reopen = |request| open_for_run(&request, &as_trained, &own.fingerprint).unwrap();
        assert_eq!(texts_of(&reopen(as_trained.clone())), texts_of(&own));
        let limited = reopen(TextRequest { for_evaluation: true, eval_limit: Some(2), ..as_trained.clone() });
        assert_eq!(texts_of(&limited)[1], texts_of(&own)[1][..3]);
    }
}
