//! The pickle reader on Python's output, and on what Python would never write.

use super::fixture;
use crate::tensor_files::pickle::{self, Value};

#[test]
fn pickles_are_read_one_at_a_time_and_calls_stay_data() {
    let bytes = std::fs::read(fixture("fixtures/data/stream.pickle")).unwrap();
    let mut stream = &bytes[..];
    assert_eq!(pickle::read(&mut stream).unwrap(), Value::BigInt([0, 0, 0, 0, 0, 0, 0, 0, 64].into()));
    let dict = pickle::read(&mut stream).unwrap();
    assert_eq!(stream, b"rest");

    assert_eq!(dict.object().unwrap().callable.global(), Some(("collections", "OrderedDict")));
    assert_eq!(dict.get("call").unwrap().global(), Some(("__builtin__", "print")));
    let id = Value::List([Value::Text("storage".into()), Value::Int(7)].into());
    assert_eq!(dict.get("weight"), Some(&Value::Persistent(id.into())));
    let shared = [
        Value::Int(-1),
        Value::Int(1 << 40),
        Value::Int(-1 << 40),
        Value::Float(0.5),
        Value::Bool(true),
        Value::None,
    ];
    for key in ["first", "second"] {
        assert_eq!(dict.get(key).unwrap().items().unwrap(), shared);
    }
}

#[test]
fn a_broken_or_boundless_pickle_is_refused() {
    let nested = [b"N".as_slice(), &[0x85; 100_000], b"."].concat();
    let cases: [(&[u8], &str); 5] = [
        (&nested, "nested beyond the limit of 100"),
        (b"]q\0h\0a.", "contains itself"),
        (b"\x8e\xff\xff\xff\xff\xff\xff\xff\x7fshort", "cut off"),
        (b"h\x05.", "damaged"),
        (b"\xff", "not a pickle"),
    ];
    for (mut bytes, cause) in cases {
        let message = pickle::read(&mut bytes).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_value_used_twice_is_not_copied() {
    // Ninety doublings: as a plain tree this would have 2^90 leaves.
    let bytes = [b"N".as_slice(), &b"2\x86".repeat(90), b"."].concat();
    assert_eq!(pickle::read(&mut &bytes[..]).unwrap().items().unwrap().len(), 2);
}
