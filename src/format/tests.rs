pub mod own;
pub mod properties;

use half::{bf16, f16};

use super::*;

fn nearest(format: Format, x: f32) -> f32 {
    format.grid().round(x.into(), Rounding::Nearest, 0.5) as f32
}

fn same(a: f32, b: f32) -> bool {
    a.to_bits() == b.to_bits() || (a.is_nan() && b.is_nan())
}

/// Each of the sorted magnitudes, each tie between two, and the floats on either side of both, with
/// both signs. The last tie is that with the first value beyond the range.
pub fn probes(magnitudes: &[f32]) -> Vec<f32> {
    let [.., before, last] = *magnitudes else { unreachable!() };
    let ties = magnitudes
        .windows(2)
        .map(|pair| pair[0] + (pair[1] - pair[0]) / 2.0)
        .chain([last + (last - before) / 2.0]);
    let around = magnitudes.iter().copied().chain(ties).flat_map(|x| [x.next_down().abs(), x, x.next_up()]);
    around.chain([f32::MAX, f32::INFINITY, f32::NAN]).flat_map(|x| [x, -x]).collect()
}

pub fn float16_probes() -> Vec<f32> {
    probes(&(0..0x7c00).map(|bits| f16::from_bits(bits).to_f32()).collect::<Vec<_>>())
}

#[test]
fn float16_is_the_half_crate_on_every_value_and_tie() {
    for x in float16_probes() {
        assert!(same(nearest(Format::FLOAT16, x), f16::from_f32(x).to_f32()), "{x:e}");
    }
}

#[test]
fn bfloat16_is_the_half_crate_on_every_value_and_tie() {
    for x in probes(&(0..0x7f80).map(|bits| bf16::from_bits(bits).to_f32()).collect::<Vec<_>>()) {
        assert!(same(nearest(Format::ieee(8, 7), x), bf16::from_f32(x).to_f32()), "{x:e}");
    }
}

/// Every finite code that is not negative.
pub fn magnitudes(grid: &Grid) -> Vec<f32> {
    let next = |&code: &f64| Some(code + grid.spacing(code)).filter(|&next| next <= grid.highest);
    std::iter::successors(Some(0.0), next).map(|code| code as f32).collect()
}

#[test]
fn floats_agree_with_gfloat_on_every_code_and_tie() {
    for line in include_str!("../../tests/oracles/floats.txt").lines() {
        let [name, rounding, saturate, count, checksum] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let Ok(Format::Float(float)) = current_name(name).parse() else { panic!("{line}") };
        let format = Format::Float(Float { saturate: saturate == "saturate", ..float });
        let rounding = serde_json::from_value(rounding.into()).unwrap();
        let rounded = probes(&magnitudes(&format.grid()))
            .into_iter()
            .filter(|x| format.has_nan() || !x.is_nan())
            .map(|x| format.grid().round(x.into(), rounding, 0.5) as f32);
        let bytes: Vec<u8> =
            rounded.flat_map(|x| if x.is_nan() { 0x7fc0_0000 } else { x.to_bits() }.to_le_bytes()).collect();
        assert_eq!(
            format!("{} {:08x}", bytes.len() / 4, crc32fast::hash(&bytes)),
            format!("{count} {checksum}"),
            "{line}"
        );
    }
}

#[test]
fn flex_rounds_ties_to_even_and_saturates_unevenly() {
    let cases = [(0.5, 0.0), (1.5, 2.0), (-2.5, -2.0), (32767.4, 32767.0), (1e9, 32767.0), (-1e9, -32768.0)];
    for (x, code) in cases {
        assert_eq!(nearest(Format::FLEX16, x), code);
    }
    assert_eq!(Format::FLEX16.grid().round(-1.9, Rounding::TowardZero, 0.5), -1.0);
}

#[test]
fn the_exponent_window_is_centred_whatever_the_mantissa() {
    assert_eq!(Format::FLEX16.shifts(), Some(-31..=0));
    assert_eq!(Format::flex(8, 5).shifts(), Some(-23..=8));
}

#[test]
fn stochastic_rounding_is_unbiased() {
    let count = 200_000;
    for (format, x, spacing) in
        [(Format::FLEX16, 0.3, 1.0), (Format::FLEX16, -7.01, 1.0), (Format::ieee(5, 2), 1.1, 0.25)]
    {
        let sum: f64 = (0..count)
            .map(|at| format.grid().round(x, Rounding::Stochastic, noise(0x1234_5678_9abc, at)))
            .sum();
        let four_deviations = 2.0 * spacing / (count as f64).sqrt();
        assert!((sum / count as f64 - x).abs() < four_deviations, "{format} {x}");
    }
}

#[test]
fn names_are_forgiving_and_round_trip() {
    for (typed, name) in [
        ("FP16", "float16"),
        ("half", "float16"),
        ("f32", "float32"),
        ("Flex16+5", "flex16+5"),
        ("E5M2", "float8_e5m2"),
        ("e6m9", "e6m9"),
        ("ieee-e6m9", "e6m9"),
        ("IEEE_E4M3", "ieee-e4m3"),
    ] {
        assert_eq!(typed.parse::<Format>().unwrap().to_string(), name);
    }
    assert!("flaot16".parse::<Format>().unwrap_err().contains("did you mean `float16`"));
    assert!(!"nf8x".parse::<Format>().unwrap_err().contains("did you mean"));
    assert!("flex25+5".parse::<Format>().unwrap_err().contains("4 to 24"));
    assert!("e9m3".parse::<Format>().unwrap_err().contains("2 to 8"));
}

#[test]
fn a_name_that_could_be_ocps_is_refused_with_both_meanings_unless_a_run_stored_it() {
    for (bare, ocp, largest) in [
        ("e4m3", "float8_e4m3fn", 240.0),
        ("e3m2", "float6_e3m2fn", 14.0),
        ("e2m3", "float6_e2m3fn", 3.75),
        ("e2m1", "float4_e2m1fn", 3.0),
    ] {
        let [block, accumulator] = [format!("{bare}:8:e4m3"), format!("{bare}/8")];
        let refusals = [
            bare.to_uppercase().parse::<Format>().unwrap_err(),
            block.parse::<AnyFormat>().unwrap_err(),
            accumulator.parse::<Accumulator>().unwrap_err(),
        ];
        for refusal in refusals {
            assert!(refusal.contains(ocp) && refusal.contains(&format!("ieee-{bare}")), "{refusal}");
        }
        assert_eq!(current_name(bare).parse::<Format>().unwrap().grid().highest, largest);
        assert_eq!(current_name(&block).parse::<AnyFormat>().unwrap().to_string(), format!("ieee-{block}"));
        assert_eq!(former_spelling(&current_name(&accumulator)), accumulator);
    }
    assert_eq!(
        ["int4:8:e4m3", "e4m30", "ieee-e4m3"].map(current_name),
        ["int4:8:e4m3", "e4m30", "ieee-e4m3"]
    );
}

#[test]
fn bit_patterns_are_those_of_the_half_crate_and_read_back() {
    for pattern in 0..=u16::MAX {
        for (format, expected) in [
            (Format::FLOAT16, f16::from_bits(pattern).to_f32()),
            (Format::BFLOAT16, bf16::from_bits(pattern).to_f32()),
            (Format::FLEX16, f32::from(pattern as i16)),
        ] {
            let code = format.decode(pattern.into()).unwrap();
            assert!(same(code as f32, expected), "{format} {pattern:#x}");
            assert!(code.is_nan() || format.encode(code) == u32::from(pattern), "{format} {pattern:#x}");
        }
    }
    for x in [1.0f32, -0.0, 1e-45, f32::MAX, f32::NEG_INFINITY] {
        assert_eq!(Format::FLOAT32.encode(x.into()), x.to_bits());
    }
    let e4m3 = Format::Float(Float::E4M3FN);
    assert_eq!([448.0, -0.0, f64::NAN].map(|code| e4m3.encode(code)), [0x7e, 0x80, 0x7f]);
    assert!(e4m3.decode(0xff).unwrap().is_nan());
    let e2m1 = Format::Float(Float::E2M1FN);
    assert_eq!([0x7, 0x9, 0x10].map(|pattern| e2m1.decode(pattern)), [Some(6.0), Some(-0.5), None]);
}

#[test]
fn block_formats_and_accumulators_have_one_spelling_each() {
    for (typed, name) in [
        ("MXFP8", "mxfp8_e4m3"),
        ("mxfp8-e5m2", "mxfp8_e5m2"),
        ("int8:1x32:e8m0", "mxint8"),
        ("e2m1fn:16x16:e4m3", "nvfp4:16x16"),
        ("e4m3fn:128×128:float32", "float8_e4m3fn:128x128:float32"),
        ("int4:64:ue8m0", "int4:64:e8m0"),
        ("INT4", "int4"),
        ("NF4:64:float32", "nf4:64:float32"),
        ("e2m1fn:16:UE5M3", "float4_e2m1fn:16:ue5m3"),
        ("int4:16:half", "int4:16:float16"),
    ] {
        let format: AnyFormat = typed.parse().unwrap();
        assert_eq!((format.to_string().as_str(), name.parse()), (name, Ok(format)));
    }
    for name in ["auto", "int24-wrap/64", "h100/128", "e6m9", "bfloat16/1"] {
        assert_eq!(name.to_uppercase().parse::<Accumulator>().unwrap().to_string(), name);
    }
    for wrong in
        ["mxfp4:0", "mxfp4:2x", "int1:32:e8m0", "bfloat16:32:e8m0", "int8:32", "int8:32:bfloat16", "mxfp6"]
    {
        assert!(wrong.parse::<AnyFormat>().unwrap_err().contains(wrong));
    }
    for wrong in ["int7", "int65", "auto/4", "h100/0", "h100/", "b200", "flex16+5", "mxfp4"] {
        assert!(wrong.parse::<Accumulator>().unwrap_err().contains(wrong));
    }
}

#[test]
fn a_blocks_e4m3_scale_is_rounded_as_the_grid_rounds() {
    let grid = Element::Float(Float::E4M3FN).grid();
    let codes = "nvfp4".parse::<BlockFormat>().unwrap().scale_codes();
    for x in probes(&magnitudes(&grid)).into_iter().filter(|&x| x >= 0.0) {
        assert_eq!(f64::from(codes.nearest(x)), grid.round(x.into(), Rounding::Nearest, 0.5), "{x:e}");
    }
}
