//! Corpora in Hugging Face's forms, and what `eval` scores of them.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use parquet::data_type::ByteArrayType;
use parquet::file::writer::SerializedFileWriter;

const GPT: &str = "gpt --format float32 --max-steps 1 --threads 1 --set gpt.blocks=1 --set gpt.width=8 \
                   --set gpt.context=4 --set gpt.sample_tokens=0 --out run --overwrite";
const SPLITS: [(&str, [&str; 2]); 3] = [
    ("train", ["the cat sat on the mat", "and the rat ate the hat"]),
    ("validation", ["a hat", "a cat"]),
    ("test", ["the tent", "the rest"]),
];

/// The output and the messages of a command that must end with `status`.
fn flextrain(folder: &Path, line: &str, status: i32) -> (String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_flextrain"));
    let output = command.current_dir(folder).args(line.split_whitespace()).output().unwrap();
    let [printed, said] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(status), "{line}: {said}");
    (printed, said)
}

fn create(path: &Path) -> File {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    File::create(path).unwrap()
}

fn write_arrow(path: &Path, rows: [&str; 2]) {
    let texts: ArrayRef = Arc::new(StringArray::from(rows.to_vec()));
    let batch = RecordBatch::try_from_iter([("text", texts)]).unwrap();
    let mut writer = arrow_ipc::writer::StreamWriter::try_new(create(path), &batch.schema()).unwrap();
    writer.write(&batch).unwrap();
    writer.finish().unwrap();
}

fn write_parquet(path: &Path, rows: [&str; 2]) {
    let schema = parquet::schema::parser::parse_message_type("message rows { required binary text (UTF8); }");
    let mut writer = SerializedFileWriter::new(create(path), schema.unwrap().into(), Arc::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<ByteArrayType>().write_batch(&rows.map(Into::into), None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.close().unwrap();
}

#[test]
fn every_form_of_a_corpus_gives_the_same_run_and_the_same_scores() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    fs::create_dir(here.join("plain")).unwrap();
    for (split, rows) in SPLITS {
        fs::write(here.join(format!("plain/wiki.{split}.raw")), rows.join("\n\n")).unwrap();
        write_arrow(&here.join(format!("saved/{split}/data-00000-of-00001.arrow")), rows);
        write_parquet(&here.join(format!("hub/data/{split}-00000-of-00001.parquet")), rows);
    }
    let logs = ["plain", "saved", "hub"].map(|data| {
        let (_, said) = flextrain(here, &format!("{GPT} --data {data}"), 0);
        assert!(said.contains("47 training characters, 12 validation characters"), "{said}");
        fs::read_to_string(here.join("run/train.csv")).unwrap()
    });
    assert!(logs.iter().all(|log| *log == logs[0]));

    let score = |flags: &str| flextrain(here, &format!("eval run {flags}"), 0).0;
    assert_eq!(score(""), score("--data plain/wiki.validation.raw"));
    assert_eq!(score("--eval-split test"), score("--data plain/wiki.test.raw"));
    assert_eq!(score("--eval-split train --data saved"), score("--data plain/wiki.train.raw"));
    assert_ne!(score(""), score("--eval-split test"));
}

#[test]
fn a_runs_training_text_is_not_scored_in_a_copy_or_after_a_change() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    let text = "the cat sat on the mat, ".repeat(9) + "a hat, a tam, a cot, a sea";
    for name in ["input.txt", "copy.txt"] {
        fs::write(here.join(name), &text).unwrap();
    }
    flextrain(here, &format!("{GPT} --data input.txt"), 0);
    let score = |flags: &str| flextrain(here, &format!("eval run --eval-limit 2 {flags}"), 0).0;
    assert_eq!(score("--data copy.txt"), score(""));
    fs::write(here.join("input.txt"), &text[..200]).unwrap();
    assert!(flextrain(here, "eval run", 1).1.contains("has changed since the run"));
}
