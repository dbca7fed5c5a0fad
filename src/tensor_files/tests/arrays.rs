//! NumPy's `.npy` and `.npz`.

use crate::tensor_files::npy::{self, Array};
use crate::tensor_files::npz::{self, NpzReader};

fn npy_file(dict: &str, data: &[u8]) -> Vec<u8> {
    [b"\x93NUMPY\x01\0", &(dict.len() as u16).to_le_bytes()[..], dict.as_bytes(), data].concat()
}

#[test]
fn an_array_in_fortran_order_is_read_in_row_major_order() {
    // This is `np.arange(12).reshape(2, 1, 3, 2).ravel(order="F")`.
    let stored = [0u8, 6, 2, 8, 4, 10, 1, 7, 3, 9, 5, 11].map(|value| f32::from(value).to_be_bytes());
    let dict = "{'descr': '>f4', 'fortran_order': True, 'shape': (2, 1, 3, 2), }";
    let expected = Array { shape: vec![2, 1, 3, 2], values: (0..12).map(f64::from).collect() };
    assert_eq!(npy::parse("a", &npy_file(dict, stored.as_flattened())).unwrap(), expected);
}

#[test]
fn our_arrays_are_told_from_numpys() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let dict = "{'descr': '<i8', 'fortran_order': False, 'shape': (1,), }";
    let numpys = npy_file(&format!("{dict:117}\n"), &7i64.to_le_bytes());
    for (bytes, is_ours) in [(numpys, false), (npy::encode(&[1], &[7i64]), true)] {
        assert_eq!(npy::parse("a", &bytes).unwrap(), Array { shape: vec![1], values: vec![7.0] });
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(npy::is_ours(file.path()), is_ours);
    }
}

#[test]
fn a_cut_off_array_or_another_type_is_refused() {
    let bytes = npy::encode(&[2], &[1.0, 2.0]);
    assert!((0..bytes.len()).all(|len| npy::parse("a", &bytes[..len]).is_err()));
    let complex = npy_file("{'descr': '<c8', 'fortran_order': False, 'shape': (), }", &[0; 8]);
    assert!(npy::parse("a", &complex).unwrap_err().to_string().contains("`a` has the type '<c8'"));
    assert!(npy::parse("a", &npy_file(&"(".repeat(5000), &[])).is_err());
}

#[test]
fn an_archive_gives_back_its_arrays_within_a_limit() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let arrays = [("matrix", npy::encode(&[1, 2], &[0.5, -3.0])), ("count", npy::encode(&[], &[4i64]))];
    std::fs::write(&file, npz::encode(&arrays).unwrap()).unwrap();
    assert!(npz::is_ours(file.path()) && !npz::is_ours(&super::fixture("oracles/statistics.npz")));
    let mut archive = NpzReader::open(file.path()).unwrap();
    assert!(archive.contains("count") && !archive.contains("absent"));
    assert_eq!(archive.array("matrix", 1000).unwrap(), Array { shape: vec![1, 2], values: vec![0.5, -3.0] });
    assert_eq!(archive.array("count", 1000).unwrap(), Array { shape: vec![], values: vec![4.0] });
    assert!(archive.array("matrix", 100).unwrap_err().to_string().contains("beyond the limit"));
}
