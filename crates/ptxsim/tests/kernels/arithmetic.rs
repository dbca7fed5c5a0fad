//! Instructions at the edges of their ranges.

use crate::harness::{assert_double_words, assert_predicates, assert_words};

const NAN: u32 = 0x7fff_ffff;

#[test]
fn integer_arithmetic() {
    assert_words(&[
        ("add.s32 %out, 0x7fffffff, 1", 0x8000_0000),
        ("add.sat.s32 %out, 0x7fffffff, 1", 0x7fff_ffff),
        ("abs.s32 %out, -2147483648", 0x8000_0000),
        ("mul.hi.s32 %out, -1, 1", u32::MAX),
        ("mad.hi.u32 %out, -1, -1, 3", 1),
        ("mul.wide.s16 %out, 0xffff, 2", -2i32 as u32),
        ("mul24.lo.s32 %out, 0x1ffffff, 3", -3i32 as u32),
        ("mul24.hi.u32 %out, 0xffffff, 0x10000", 0xff_ffff),
        ("div.s32 %out, -7, 2", -3i32 as u32),
        ("div.s32 %out, -2147483648, -1", 0x8000_0000),
        ("div.u32 %out, 7, 0", u32::MAX),
        ("rem.s32 %out, -7, 2", u32::MAX),
        ("min.u32 %out, -1, 1", 1),
        ("add.s16 %h0, 0x7fff, 1; min.s16 %h0, %h0, 0; cvt.s32.s16 %out, %h0", 0xffff_8000),
        ("sad.s32 %out, -3, 4, 10", 17),
        ("dp4a.s32.u32 %out, 0x010203ff, 0x010101ff, 300", 51),
        ("dp2a.hi.s32.s32 %out, 0xffff0100, 0x02ff0000, 0", -258i32 as u32),
    ]);
    assert_double_words(&[
        ("add.s64 %rd0, 0xffffffff, 1", 1 << 32),
        ("mul.hi.u64 %rd0, -1, -1", u64::MAX - 1),
        ("mul.hi.s64 %rd0, -1, -1", 0),
        ("mad.wide.s32 %rd0, -2, 3, 1", -5i64 as u64),
        ("mul.wide.u32 %rd0, -1, 2", 0x1_ffff_fffe),
    ]);
}

#[test]
fn shifts_and_fields() {
    assert_words(&[
        ("shl.b32 %out, 1, 32", 0),
        ("shr.s32 %out, -8, 99", u32::MAX),
        ("shl.b16 %h0, 0xffff, 8; shr.u16 %h0, %h0, 8; cvt.u32.u16 %out, %h0", 0xff),
        ("shf.l.wrap.b32 %out, 0x80000000, 1, 33", 3),
        ("shf.l.clamp.b32 %out, 5, 6, 33", 5),
        ("shf.r.wrap.b32 %out, 5, 6, 32", 5),
        ("popc.b64 %out, -1", 64),
        ("clz.b32 %out, 0", 32),
        ("brev.b32 %out, 6", 0x6000_0000),
        ("bfind.s32 %out, -1", u32::MAX),
        ("bfind.s64 %out, -5", 2),
        ("bfind.shiftamt.u32 %out, 1", 31),
        ("bfe.s32 %out, 0xf0, 4, 4", u32::MAX),
        ("bfe.s32 %out, -1, 4, 0", 0),
        ("bfe.s32 %out, 0x80000000, 28, 8", -8i32 as u32),
        ("bfe.u32 %out, 0x80000000, 28, 8", 8),
        ("bfi.b32 %out, 0xff, 1, 28, 8", 0xf000_0001),
        ("bfi.b32 %out, 0xff, 1, 32, 8", 1),
        ("prmt.b32 %out, 0x33221180, 0x77665544, 0x7810", 0x77ff_1180),
        ("lop3.b32 %out, 0xf0, 0xcc, 0xaa, 0x1a", 0x1a),
        ("szext.clamp.s32 %out, 0x18, 4", -8i32 as u32),
        ("szext.wrap.s32 %out, -1, 32", 0),
        ("bmsk.clamp.b32 %out, 4, 40", 0xffff_fff0),
        ("bmsk.wrap.b32 %out, 33, 2", 6),
    ]);
    assert_double_words(&[("shl.b64 %rd0, 3, 63", 1 << 63), ("bfi.b64 %rd0, 7, 1, 32, 32", 0x7_0000_0001)]);
}

#[test]
fn float_arithmetic() {
    assert_words(&[
        // (1 + 2⁻¹²)² − 1 keeps its last term only if it is rounded once.
        ("fma.rn.f32 %out, 0f3F800800, 0f3F800800, -1.0", 0x3a00_0400),
        ("mul.rn.f32 %out, 0f00000002, 0.5", 1),
        ("add.rn.f32 %out, 0fFFC00001, 1.0", NAN),
        ("div.rn.f32 %out, 1.0, 3.0", (1f32 / 3.0).to_bits()),
        ("sqrt.rn.f32 %out, -1.0", NAN),
        ("neg.f32 %out, 0.0", 0x8000_0000),
        ("max.f32 %out, 0f80000000, 0.0", 0),
        ("max.f32 %out, 0.0, 0f80000000", 0),
        ("min.f32 %out, 0.0, 0f80000000", 0x8000_0000),
        ("min.f32 %out, 0f7FC00000, 2.0", 2f32.to_bits()),
        ("max.f32 %out, 2.0, 0f7FC00000", 2f32.to_bits()),
        ("max.NaN.f32 %out, 2.0, 0f7FC00000", NAN),
        ("copysign.f32 %out, -1.0, 2.0", (-2f32).to_bits()),
    ]);
    assert_double_words(&[("rcp.rn.f64 %rd0, 3.0", (1f64 / 3.0).to_bits())]);
}

#[test]
fn comparisons_and_predicates() {
    assert_predicates(&[
        ("setp.lt.s32 %p0, -1, 0", true),
        ("setp.lo.u32 %p0, -1, 0", false),
        ("setp.hs.u64 %p0, 0x100000000, 1", true),
        ("setp.ne.f32 %p0, 0f7FC00000, 0.0", false),
        ("setp.neu.f32 %p0, 0f7FC00000, 0.0", true),
        ("setp.eq.f64 %p0, -0.0, 0.0", true),
        ("mov.pred %p1, 1; setp.eq.and.s32 %p0, 0, 0, !%p1", false),
        ("mov.pred %p1, 0; setp.eq.or.s32 %p2|%p0, 0, 1, %p1", true),
        ("mov.pred %p1, 0; and.pred %p0, !%p1, !%p1", true),
        ("mov.pred %p1, 0; not.pred %p0, %p1", true),
        ("testp.finite.f32 %p0, 0f7F800000", false),
        ("testp.subnormal.f32 %p0, 0f00000001", true),
    ]);
    assert_words(&[
        ("set.lt.u32.f32 %out, 1.0, 2.0", u32::MAX),
        ("slct.u32.s32 %out, 1, 2, -1", 2),
        ("slct.u32.f32 %out, 1, 2, 0f80000000", 1),
    ]);
}

#[test]
fn packing_and_scopes() {
    assert_words(&[
        ("mov.b32 {%h0, %h1}, 0x11112222; mov.b32 %out, {%h1, %h0}", 0x2222_1111),
        ("mov.u32 %r0, 1; { .reg .b32 %r0; mov.u32 %r0, 2; } mov.u32 %out, %r0", 1),
        ("{ bra END; END: add.u32 %out, %out, 1; } { bra END; trap; END: } .pragma \"nounroll\"", 1),
        ("griddepcontrol.wait; prefetch.global.L2 [%buffer]; mov.u32 %out, %ntid.x", 32),
    ]);
    assert_double_words(&[("mov.b64 %rd0, {1, 2, 3, 4}", 0x0004_0003_0002_0001)]);
}
