//! Files and folders as people save them.

use super::super::reader::CHUNK_BYTES;
use super::*;

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_corpus() {
    for line in
        [" To be, or not.\n", "Быть или не быть\n", "生存还是毁灭，这是一个问题。\n", "होना या न होना 🎭\n"]
    {
        let clean = line.repeat(5);
        let expected = open_bytes(&clean, 2, |_| {}).unwrap();
        assert_eq!(whole_text(&expected), clean);
        for ending in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let saved = format!("{mark}{}", clean.replace('\n', ending));
                for bytes in [
                    saved.clone().into_bytes(),
                    utf16(&saved, u16::to_le_bytes),
                    utf16(&saved, u16::to_be_bytes),
                ] {
                    let corpus = open_bytes(bytes, 2, |_| {}).unwrap();
                    assert_eq!(whole_text(&corpus), clean);
                    assert_eq!(corpus.fingerprint, expected.fingerprint);
                }
            }
        }
    }
}

#[test]
fn a_character_or_line_ending_may_straddle_two_chunks() {
    for before_end in 1..6 {
        let narrow = format!("{}🎭\r\nz", "a".repeat(CHUNK_BYTES - before_end));
        let wide = format!("{}🎭\r\nz", "a".repeat(CHUNK_BYTES / 2 - before_end));
        for (text, bytes) in [(&narrow, narrow.clone().into_bytes()), (&wide, utf16(&wide, u16::to_le_bytes))]
        {
            assert!(whole_text(&open_bytes(bytes, 2, |_| {}).unwrap()) == text.replace('\r', ""));
        }
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_its_cause() {
    let cases: [(&[u8], &str); 12] = [
        (b"", "is empty"),
        (b"\xef\xbb\xbf", "is empty"),
        (b"one\r\ntwo\r\ncaf\xe9 au lait", "line 3, column 4 is not UTF-8 (byte 0xe9)"),
        (b"a long line that ends in \xe4\xb8", "middle of a character at line 1, column 26"),
        (b"\xff\xfea\0\n\0b", "middle of a character at line 2, column 1"),
        (b"\xff\xfea\0\0\xdcb\0", "column 2 is not valid UTF-16"),
        (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
        (b"\x1f\x8b\x08\0", "compressed with gzip"),
        (b"\x01\0\x20\0\x05\0\x0a\0", "a binary file"),
        (b"some text that goes on\n\0", "line 2, column 1 holds a zero byte"),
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
fn a_folder_is_its_texts_in_order_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    };
    write("cover.png", b"\x89PNG\r\n\x1a\n\0\0\0\r");
    let message = failure(open(&request(&folder, 1)));
    assert!(message.contains("holds no text; skipped 1 file with no plain text (cover.png)"), "{message}");

    write("c", b"the third\n");
    write("a.txt", "\u{feff}the first\r\n".as_bytes());
    write("b/inner.md", &utf16("the second\n", u16::to_be_bytes));
    write("b/empty.txt", b"");
    write(".git/HEAD", b"hidden");
    for run in ["", "runs/gpt/", "sweep/float32/"] {
        write(&format!("{run}config.toml"), b"# Written by flextrain");
        write(&format!("{run}train.csv"), b"step,loss");
        write(&format!("{run}samples.txt"), b"a sample");
        write(&format!("{run}samples/step-1.txt"), b"a sample");
    }
    write("sweep/summary.csv", b"run,loss");
    #[cfg(unix)]
    std::os::unix::fs::symlink(folder.path(), folder.path().join("b/loop")).unwrap();
    let corpus = open(&request(&folder, 1)).unwrap();
    assert_eq!(whole_text(&corpus), "the first\nthe second\nthe third\n");

    write("d.txt", b"caf\xe9 au lait");
    let message = failure(open(&request(&folder, 1)));
    assert!(message.contains("d.txt: line 1, column 4 is not UTF-8"), "{message}");
}

#[test]
fn a_text_beyond_the_memory_limit_is_refused() {
    let mut reader = TextReader::new(None);
    reader.memory_limit.bytes = 2 * CHUNK_BYTES as u64;
    reader.append("a".repeat(CHUNK_BYTES).as_bytes()).unwrap();
    assert!(failure(reader.append("a".repeat(CHUNK_BYTES).as_bytes())).contains("does not fit"));
}
