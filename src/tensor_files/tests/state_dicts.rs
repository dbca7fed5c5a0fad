//! The files that `torch.save` writes.

use super::fixture;
use crate::tensor_files::StateDict;

#[test]
fn both_forms_of_torch_save_are_read_and_damage_is_an_error() {
    for name in ["state-legacy.pth", "state-zip.pth"] {
        let bytes = std::fs::read(fixture("oracles").join(name)).unwrap();
        let tensors = StateDict::parse(&bytes).unwrap();
        let values = |key, shape: &[usize]| tensors.values(key, shape).unwrap().unwrap();
        for key in ["float32", "float64", "float16", "bfloat16", "parameter"] {
            assert_eq!(values(key, &[2, 3]), [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], "{key} of {name}");
        }
        assert_eq!(values("view", &[2, 2]), [1.0, 4.0, 2.0, 5.0]);
        assert!(tensors.values("absent", &[1]).unwrap().is_none());
        assert!(tensors.values("view", &[4]).unwrap_err().to_string().contains("shape [2, 2], not [4]"));
        assert!(tensors.values("count", &[]).unwrap_err().to_string().contains("I64"));

        for at in 0..bytes.len() {
            assert!(StateDict::parse(&bytes[..at]).is_err(), "{name} cut at {at}");
            let mut damaged = bytes.clone();
            damaged[at] ^= 0xff;
            let _ = StateDict::parse(&damaged).and_then(|tensors| tensors.values("view", &[2, 2]));
        }
    }
}
