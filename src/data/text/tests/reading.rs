//! Single files as people save them.

use std::io::Write;

use super::super::reader::TextReader;
use super::*;

#[test]
fn every_way_of_saving_gives_the_same_corpus() {
    let first = "Café 🎭 at nine,\n\"and\" the rest";
    let clean = format!("{first}\n\n\n\nThe end.");
    let records =
        [json!({"id": 1, "text": first}), json!({"text": ""}), json!({"text": "The end.", "tags": [{}]})];
    let lines =
        records.iter().map(|record| format!("{record}\r\n\n")).collect::<String>().replace('é', "\\u00e9");
    let utf16 =
        |text: &str| Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(lines.as_bytes()).unwrap();
    let gzip = gzip.finish().unwrap();
    assert!(failure(open_bytes(&gzip[..gzip.len() - 4], 2, |_| {})).contains("cut off"));

    let expected = open_bytes(&clean, 2, |_| {}).unwrap().fingerprint;
    for bytes in [
        clean.replace('\n', "\r\n\u{feff}").into(),
        utf16(&clean),
        utf16(&lines),
        gzip,
        zstd::encode_all(lines.trim_end().as_bytes(), 1).unwrap(),
        serde_json::to_vec_pretty(&records).unwrap(),
        lines.into(),
    ] {
        let corpus = open_bytes(bytes, 2, |_| {}).unwrap();
        assert_eq!((whole_text(&corpus), &corpus.fingerprint), (clean.clone(), &expected));
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_its_cause() {
    let cases: [(&[u8], &str); 9] = [
        (b"\xef\xbb\xbf", "is empty"),
        (b"one\r\ntwo\r\ncaf\xe9 au lait", "line 3 is not UTF-8 (byte 0xe9)"),
        (b"\xfd7zXZ\0", "The forms that are read are"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"{\"text\": \"a\"}\n{\"story\": \"b\"}", "line 2: it has no `text` among its fields (story)"),
        (b"{\"text\": \"a\"}\n\n{\"text\": null}", "line 3: its `text` is not a string"),
        (b"{\"text\": \"a\"}\n{\"text\": \"b", "line 2 is cut off"),
        (b"thirty characters, all in all.", "validation split, the last tenth, has 3 characters"),
        (b"a", "training split, the first nine tenths, has 0 characters"),
    ];
    for (bytes, cause) in cases {
        let message = failure(open_bytes(bytes, 3, |_| {}));
        assert!(message.contains(cause) && message.contains("input.txt"), "{message}");
    }
    assert!(open_bytes("thirty characters, all in all.", 2, |_| {}).is_ok());
}

#[test]
fn a_character_outside_the_vocabulary_is_named_with_its_place() {
    let vocabulary = open_bytes("abc\n".repeat(9), 2, |_| {}).unwrap().vocabulary;
    let open_text = |text| {
        open_bytes(text, 2, |request| {
            request.vocabulary = Some(vocabulary.clone());
            request.for_evaluation = true;
        })
    };
    assert_eq!(all_tokens(&open_text("cca").unwrap()), [3, 3, 1]);
    let message = failure(open_text("abc\r\nabé"));
    assert!(message.contains("line 2, column 3 holds 'é' (U+00E9)"), "{message}");
}

#[test]
fn a_text_beyond_the_memory_limit_is_refused() {
    let mut reader = TextReader::new(None);
    reader.memory_limit.bytes = 200;
    reader.append(&"a".repeat(100)).unwrap();
    assert!(failure(reader.append(&"a".repeat(100))).contains("does not fit"));
}
