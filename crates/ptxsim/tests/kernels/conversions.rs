//! `cvt`.

use half::{bf16, f16};

use crate::harness::{assert_double_words, assert_threads, assert_words};

#[test]
fn between_integers() {
    assert_words(&[
        ("cvt.s32.s8 %out, 0x180", 0xffff_ff80),
        ("cvt.u16.s8 %out, 0x80", 0xff80),
        ("cvt.sat.u8.s32 %out, -1", 0),
        ("cvt.sat.s32.u64 %out, -1", 0x7fff_ffff),
    ]);
    assert_double_words(&[("cvt.u64.s32 %rd0, -1", u64::MAX), ("cvt.s64.u32 %rd0, -1", 0xffff_ffff)]);
}

#[test]
fn floats_to_integers_round_and_saturate() {
    assert_words(&[
        ("cvt.rni.s32.f32 %out, 2.5", 2),
        ("cvt.rmi.s32.f32 %out, -0.5", u32::MAX),
        ("cvt.rpi.u32.f32 %out, 0.25", 1),
        ("cvt.rzi.u32.f32 %out, -5.0", 0),
        ("cvt.rzi.s32.f32 %out, 0f7F800000", 0x7fff_ffff),
        ("cvt.rni.s16.f32 %out, -40000.0", 0xffff_8000),
        ("cvt.rni.s32.f32 %out, 0f7FC00000", 0),
        ("cvt.rni.s32.f64 %out, 0d7FF8000000000000", 0x8000_0000),
        ("cvt.rni.f32.f32 %out, -0.25", 0x8000_0000),
    ]);
    assert_double_words(&[
        ("cvt.rzi.u64.f32 %rd0, 0f7FC00000", 1 << 63),
        ("cvt.rzi.u64.f32 %rd0, 0f7F000000", u64::MAX),
    ]);
}

#[test]
fn narrowing_rounds_once_in_the_given_mode() {
    assert_words(&[
        ("cvt.rn.f32.s32 %out, 16777219", 16777220f32.to_bits()),
        ("cvt.rz.f32.s32 %out, -16777219", (-16777218f32).to_bits()),
        ("cvt.rm.f32.s64 %out, -16777217", (-16777218f32).to_bits()),
        ("cvt.rn.f16.u32 %out, 65520", 0x7c00),
        ("cvt.rz.f16.f32 %out, 70000.0", 0x7bff),
        ("cvt.rp.f32.f64 %out, 0d0000000000000001", 1),
        ("cvt.rz.f32.f64 %out, 0dFFF0000000000000", 0xff80_0000),
        // Through float32, this would become a tie and round down.
        ("cvt.rn.f16.f64 %out, 0d3FF0020000000001", 0x3c01),
        ("cvt.rn.bf16.f32 %out, 0fFFC00000", 0x7fff),
        ("cvt.rn.bf16x2.f32 %out, 1.0, 2.0", 0x3f80_4000),
    ]);
    assert_double_words(&[("cvt.rz.f64.u64 %rd0, -1", 0x43ef_ffff_ffff_ffff)]);
}

/// Checks an instruction on 256 values of `%r0` that are `stride` apart.
fn assert_sweep(instructions: &str, first: u32, stride: u32, expected: impl Fn(u32) -> u32) {
    let body = format!("mad.lo.u32 %r0, %thread, {stride}, {first}; {instructions};");
    assert_threads(256, &body, |thread| expected(first.wrapping_add(thread.wrapping_mul(stride))));
}

#[test]
fn sixteen_bit_floats_agree_with_the_half_crate() {
    // Ties, the neighbourhoods of the least subnormal, the least normal and overflow, and all exponents.
    let sweeps = [
        (0x3f80_0000, 0x800),
        (0x32f0_0000, 0x2_0000),
        (0xb87f_0000, 0x200),
        (0x477f_0000, 0x100),
        (1, 0x7f_3457),
    ];
    for (first, stride) in sweeps {
        let to_f16 = |bits| f16::from_f32(f32::from_bits(bits)).to_bits().into();
        let to_bf16 = |bits| bf16::from_f32(f32::from_bits(bits)).to_bits().into();
        assert_sweep("cvt.rn.f16.f32 %out, %r0", first, stride, to_f16);
        assert_sweep("cvt.rn.bf16.f32 %out, %r0", first, stride, to_bf16);
        assert_sweep("cvt.f64.f32 %rd0, %r0; cvt.rn.f16.f64 %out, %rd0", first, stride, to_f16);
        assert_sweep("cvt.f64.f32 %rd0, %r0; cvt.rn.bf16.f64 %out, %rd0", first, stride, to_bf16);
    }
    for first in [0x0004, 0x8000] {
        assert_sweep("cvt.f32.f16 %out, %r0", first, 124, |bits| {
            f16::from_bits(bits as u16).to_f32().to_bits()
        });
    }
}
