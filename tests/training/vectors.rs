//! Test vectors for hardware: `matmul`, and the bit patterns of `quantize`.

use super::*;

impl Desk {
    pub fn write_matrix(&self, name: &str, shape: &str, values: &[f32]) {
        self.write_array(name, "<f4", shape, values.iter().flat_map(|value| value.to_le_bytes()));
    }

    fn write_array(&self, name: &str, kind: &str, shape: &str, data: impl Iterator<Item = u8>) {
        let header = format!("{{'descr': '{kind}', 'fortran_order': False, 'shape': ({shape}), }}\n");
        let mut bytes =
            [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes()].concat();
        bytes.extend(data);
        self.write(name, bytes);
    }

    /// The values of the product of a.npy and b.npy.
    fn matmul(&self, flags: &str) -> Vec<f32> {
        self.run(&format!("matmul a.npy b.npy --out c.npy {flags}"));
        let bytes = fs::read(self.path("c.npy")).unwrap();
        let data = &bytes[bytes.iter().position(|&byte| byte == b'\n').unwrap() + 1..];
        data.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()
    }

    pub fn quantize(&self, flags: &str, input: &str, status: i32) -> String {
        self.write("input.txt", input);
        let mut command = self.command(&format!("quantize {flags}"));
        command.stdin(fs::File::open(self.path("input.txt")).unwrap());
        let (printed, said) = Self::finish(command, status);
        if status == 0 { printed } else { said }
    }
}

#[test]
fn matmul_casts_both_operands_along_the_sum() {
    let desk = Desk::new();
    desk.write_matrix("a.npy", "2, 2", &[6.0, 0.2, 0.2, 0.1]);
    desk.write_matrix("b.npy", "2, 2", &[1.0, 64.0, 1.0, 1.0]);
    desk.write_matrix("start.npy", "2, 2", &[1.0, 2.0, 3.0, 4.0]);
    assert_eq!(desk.matmul("--format mxfp4"), [6.0, 384.0, 0.28125, 12.0]);
    assert_eq!(desk.matmul("--format mxfp4 --add start.npy --engine candle"), [7.0, 386.0, 3.28125, 16.0]);
    // The scales are 1 and 16.
    assert_eq!(desk.matmul("--format flex4+5 --accumulator int8 --add start.npy"), [0.0, 384.0, 0.0, 0.0]);

    // Only the flex operand takes a scale. Its own maximum gives it steps of 16.
    assert_eq!(desk.matmul("--set products.weight.format=flex4+5"), [0.0, 384.0, 0.0, 12.8]);

    let input = fs::read(desk.path("b.npy")).unwrap();
    desk.expect("matmul a.npy b.npy --out b.npy", 2, "b.npy");
    assert_eq!(fs::read(desk.path("b.npy")).unwrap(), input);

    desk.write_matrix("tall.npy", "2000000, 1", &vec![1.0; 2_000_000]);
    desk.write_matrix("wide.npy", "1, 2000000", &vec![1.0; 2_000_000]);
    desk.write_matrix("vector.npy", "2,", &[1.0, 2.0]);
    desk.write_matrix("row.npy", "1, 2", &[1.0, 2.0]);
    for (arguments, reason) in [
        ("a.npy vector.npy", "save a matrix"),
        ("tall.npy wide.npy", "the limit here is"),
        ("a.npy b.npy --set roles.weight.format=float16", "`roles.weight.format` would have no effect"),
        ("a.npy b.npy --set products.delta.format=float16", "`products.delta.format` would have no effect"),
        ("a.npy b.npy --format flex8+5 --set autoflex.alpha=1", "has no history"),
        ("a.npy row.npy", "a column for each row"),
        ("a.npy b.npy --add row.npy", "the product is 2 × 2"),
        ("a.npy b.npy --format float8_e4m3fn --accumulator v100", "takes two float16 operands"),
    ] {
        desk.expect(&format!("matmul {arguments} --out c.npy"), 2, reason);
    }
}

#[test]
fn integers_are_mantissas_and_give_the_accumulators_own_sums() {
    let desk = Desk::new();
    let mantissas = [32767i16, 32767, 32767, -3];
    desk.write_array("a.npy", "<i2", "1, 4", mantissas.into_iter().flat_map(i16::to_le_bytes));
    desk.write_array("b.npy", "<i2", "4, 1", mantissas.into_iter().flat_map(i16::to_le_bytes));
    let sum = |flags: &str| {
        desk.run(&format!("matmul a.npy b.npy --out c.npy {flags}"));
        i64::from_le_bytes(*fs::read(desk.path("c.npy")).unwrap().last_chunk().unwrap())
    };
    let exact = 3 * 32767 * 32767 + 9;
    assert_eq!(sum("--format flex16+5"), exact);
    assert_eq!(sum("--format flex16+5 --accumulator int32"), i64::from(i32::MAX));
    assert_eq!(sum("--format flex16+5 --accumulator int32-wrap"), exact - (1 << 32));
    desk.expect("matmul a.npy b.npy --out c.npy --format flex8+5", 2, "32767");
    desk.write_matrix("b.npy", "4, 1", &[1.0; 4]);
    desk.expect("matmul a.npy b.npy --out c.npy --format flex16+5", 2, "save all as one kind");
}

#[test]
fn a_tensor_core_takes_any_widths() {
    let desk = Desk::new();
    desk.write_matrix("a.npy", "1, 4096", &[1.875; 4096]);
    desk.write_matrix("b.npy", "4096, 1", &[1.875; 4096]);
    let sum =
        |accumulator: &str| desk.matmul(&format!("--format float8_e4m3fn --accumulator {accumulator}"))[0];
    assert_eq!([sum("h100"), sum("core:32:13:13"), sum("core:32:25:23")], [13473.0, 13473.0, 14400.0]);
    desk.expect("matmul a.npy b.npy --out c.npy --accumulator core:32:13", 2, "core:L:F:P needs");
}

#[test]
fn a_flex_line_can_be_decoded_from_its_own_columns() {
    let desk = Desk::new();
    assert_eq!(
        desk.quantize("--format flex8+5 --exponent 13 --mantissas --bits", "1 -0.5\n100\n", 0),
        "step,exponent,gamma,overflow,values,mantissas,bits,shift\n\
         1,13,32,0,1 -0.5,32 -16,0x20 0xf0,-5\n\
         2,13,127,1,3.96875,127,0x7f,-5\n"
    );
    let read_back =
        desk.quantize("--format flex8+5 --exponent 13 --read-bits flex8+5", "0x20 F0 // two\n", 0);
    assert!(read_back.ends_with(",1 -0.5\n"), "{read_back}");
    assert!(desk.quantize("--format flex8+5 --exponent 32", "1", 2).contains("from 0 to 31"));
    assert!(desk.quantize("--read-bits float16", "3c00 13c00", 1).contains("value 2: `13c00`"));
}

#[test]
fn a_line_of_blocks_shows_its_scales_and_patterns() {
    let desk = Desk::new();
    assert_eq!(
        desk.quantize("--format mxfp4:2 --scales --bits --read-bits", "41400000 bf800000 3f800000\n", 0),
        "step,exponent,gamma,overflow,values,scales,bits,scale_bits\n1,,6,0,12 -1 1,2 0.25,0x7 0x9 0x6,0x80 0x7d\n"
    );
    assert!(
        desk.quantize("--format nvfp4 --bits", "5376 -896\n", 0).ends_with(",5376 -896,0x7 0xa,0x7e,2\n")
    );
    assert!(desk.quantize("--format float4_e2m1fn", "nan", 3).contains("met NaN"));
}
