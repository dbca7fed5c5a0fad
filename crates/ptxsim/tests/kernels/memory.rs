//! Loads, stores, atomics and copies that are allowed.

use half::{bf16, f16};
use ptxsim::{BlockOrder, Kernel, Memory};

use crate::harness::{assert_double_words, assert_threads, assert_words, launch, module};

#[test]
fn new_buffers_are_poisoned_and_apart() {
    let mut memory = Memory::default();
    let [first, second] = [memory.allocate(5), memory.allocate(5)];
    assert_eq!([first % 256, second % 256], [0, 0]);
    let bytes: [u8; 4] = memory.bytes(first, 4).unwrap().try_into().unwrap();
    assert!(f32::from_le_bytes(bytes).is_nan());
    assert!(f16::from_le_bytes([bytes[0], bytes[1]]).is_nan());
    assert!(bf16::from_le_bytes([bytes[2], bytes[3]]).is_nan());
    assert!(memory.bytes(first, 6).is_err());
    assert!(memory.bytes(first + 1, usize::MAX).is_err());
    assert!(memory.free(first + 1).is_err());
    memory.free(first).unwrap();
    memory.allocate(5);
    assert!(memory.bytes(first, 1).is_err());
    assert!(memory.free(first).is_err());
}

#[test]
fn loads_extend_and_vectors_keep_their_order() {
    assert_words(&[
        ("ld.global.s8 %out, [%buffer+128]", 0xffff_ff80),
        ("ld.global.nc.v4.u16 {_, _, %out, _}, [%buffer+128]", 0x8584),
        ("st.volatile.global.v2.u8 [%buffer], {0x1ff, 7}; ld.global.cg.u32 %out, [%buffer]", 0x0302_07ff),
        ("st.shared.v2.u64 [pool], {1, 0x200000000}; ld.shared.u32 %out, [%shared+12]", 2),
        ("add.s64 %rd0, %buffer, 8; ld.u8 %out, [%rd0+-1]", 7),
        ("cvta.shared.u64 %rd0, pool; st.u32 [%rd0], 9; ld.shared.u32 %out, [pool]", 9),
    ]);
    assert_double_words(&[
        ("ld.global.s16 %rd0, [%buffer+128]", 0xffff_ffff_ffff_8180),
        ("ld.global.u32 %rd0, [%buffer+128]", 0x8382_8180),
        ("ld.global.v2.u64 {_, %rd0}, [%buffer]", 0x0f0e_0d0c_0b0a_0908),
    ]);
}

#[test]
fn lanes_may_have_any_stride() {
    for stride in [0, 4, 12] {
        let body = format!(
            "mad.wide.u32 %rd0, %thread, {stride}, %buffer; ld.global.v4.u8 {{_, %out, _, _}}, [%rd0];"
        );
        assert_threads(40, &body, |thread| (thread * stride + 1) % 256);
    }
}

#[test]
fn warps_may_share_a_word_of_shared_memory() {
    // The two warps write alternate bytes.
    let body = "mad.lo.u32 %r0, %laneid, 2, %warpid; add.u32 %r0, %r0, %shared; st.shared.u8 [%r0], %thread;
        bar.sync 0;
        mad.lo.u32 %r0, %laneid, 2, %shared; ld.shared.u16 %out, [%r0];";
    assert_threads(64, body, |thread| (thread % 32 + 32) << 8 | (thread % 32));
}

#[test]
fn atomics_do_not_race() {
    let shared = "setp.eq.u32 %p0, %thread, 0; @%p0 st.shared.u32 [pool], 0; bar.sync 0;
        red.shared.add.u32 [pool], %thread; bar.sync 0; ld.shared.u32 %out, [pool];";
    assert_threads(64, shared, |_| 63 * 64 / 2);
    assert_words(&[
        ("red.global.max.u32 [%buffer], -1; ld.global.u32 %out, [%buffer]", u32::MAX),
        ("red.global.max.s32 [%buffer], -1; ld.global.u32 %out, [%buffer]", 0x0302_0100),
        ("red.global.or.b32 [%buffer], %thread; ld.global.u8 %out, [%buffer]", 31),
        ("red.relaxed.gpu.global.add.u64 [%buffer], 0x8000000; ld.global.u8 %out, [%buffer+4]", 5),
    ]);
}

#[test]
fn a_copy_fills_with_zeros_and_arrives_with_its_group() {
    let body = "mad.lo.u32 %r0, %thread, 16, %shared; rem.u32 %r1, %thread, 5;
        cp.async.cg.shared.global [%r0], [%buffer+16], 16, %r1; cp.async.commit_group;
        cp.async.ca.shared.global [%r0+512], [%buffer], 4; cp.async.commit_group;
        cp.async.wait_group 1; ld.shared.u32 %out, [%r0]; cp.async.wait_group 0;";
    assert_threads(32, body, |thread| 0x1312_1110 & !u32::MAX.unbounded_shl(thread % 5 * 8));
}

#[test]
fn blocks_run_in_the_order_asked_for() {
    let kernel = Kernel::parse(&module("mov.u32 %out, %ctaid.x;")).unwrap();
    let last_block = |order| launch(&kernel, 3, 1, order, &mut Memory::default()).unwrap().0;
    assert_eq!(last_block(BlockOrder::Forward), [2]);
    assert_eq!(last_block(BlockOrder::Backward), [0]);
}

#[test]
fn the_timer_grows_across_launches() {
    let kernel = Kernel::parse(&module("mov.u64 %rd0, %globaltimer; cvt.u32.u64 %out, %rd0;")).unwrap();
    let mut memory = Memory::default();
    let [first, second] =
        [(); 2].map(|()| launch(&kernel, 1, 1, BlockOrder::Forward, &mut memory).unwrap().0[0]);
    assert!(first < second);
}
