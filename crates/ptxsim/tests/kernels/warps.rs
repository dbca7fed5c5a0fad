//! Divergence, and the instructions that join a warp's lanes.

use ptxsim::{BlockOrder, Kernel, Memory};

use crate::harness::{assert_predicates, assert_threads, assert_words, launch, module};

#[test]
fn lanes_leave_a_loop_one_by_one_and_meet_at_a_shuffle() {
    let body = "mov.u32 %r0, 0; mov.u32 %r1, 0;
        LOOP: add.u32 %r1, %r1, %r0; add.u32 %r2, %r0, 1; mov.u32 %r0, %r2;
        setp.le.u32 %p0, %r0, %thread; @%p0 bra LOOP;
        shfl.sync.bfly.b32 %out, %r1, 1, 31, -1;";
    assert_threads(32, body, |thread| (0..=thread ^ 1).sum());
}

#[test]
fn a_guarded_write_keeps_the_value_of_an_earlier_turn() {
    let body = "mov.u32 %r0, 0;
        LOOP: setp.eq.u32 %p0, %r0, 0; @%p0 mov.u32 %r1, 5; add.u32 %out, %out, %r1;
        add.u32 %r2, %r0, 1; mov.u32 %r0, %r2; setp.lt.u32 %p1, %r0, 3; @%p1 bra LOOP;";
    assert_threads(32, body, |_| 15);
}

#[test]
fn lanes_meet_again_right_after_a_cold_block() {
    let cost = |cold_lanes: u32| {
        let body = format!(
            "setp.lt.u32 %p0, %thread, {cold_lanes}; @%p0 bra COLD;
            JOIN: add.u32 %out, %out, 1; add.u32 %out, %out, 1; bra END;
            COLD: mov.u32 %out, 10; bra JOIN;
            END:"
        );
        let kernel = Kernel::parse(&module(&body)).unwrap();
        let (results, instructions) =
            launch(&kernel, 1, 32, BlockOrder::Forward, &mut Memory::default()).unwrap();
        assert_eq!(results, Vec::from_iter((0..32).map(|lane| if lane < cold_lanes { 12 } else { 2 })));
        instructions
    };
    assert_eq!(cost(5), cost(0) + 2);
}

#[test]
fn warp_barriers_on_both_sides_of_a_branch_match() {
    let body = "setp.eq.u32 %p0, %thread, 0; @%p0 bra WRITER;
        bar.warp.sync -1; ld.shared.u32 %out, [pool]; bra END;
        WRITER: st.shared.u32 [pool], 7; bar.warp.sync -1;
        END:";
    assert_threads(32, body, |thread| if thread == 0 { 0 } else { 7 });
}

#[test]
fn a_barrier_does_not_wait_for_threads_that_have_exited() {
    let body = "setp.ge.u32 %p0, %thread, 40; @%p0 bra END; bar.sync 0; mov.u32 %out, 1; END:";
    assert_threads(96, body, |thread| u32::from(thread < 40));
}

#[test]
fn an_indexed_branch_splits_the_warp() {
    let body = "rem.u32 %r0, %thread, 3; TABLE: .branchtargets ZERO, ONE, TWO; brx.idx %r0, TABLE;
        ZERO: add.u32 %out, %out, 1; ONE: add.u32 %out, %out, 1; TWO:";
    assert_threads(32, body, |thread| 2 - thread % 3);
}

#[test]
fn shuffles_reductions_and_votes() {
    assert_threads(32, "shfl.sync.idx.b32 %out, %thread, 3, 0x181f, -1;", |lane| lane / 8 * 8 + 3);
    assert_threads(32, "shfl.sync.down.b32 %out, %thread, 2, 31, -1;", |lane| {
        if lane < 30 { lane + 2 } else { lane }
    });
    assert_threads(32, "shfl.sync.up.b32 _|%p0, %thread, 2, 0, -1; @%p0 mov.u32 %out, 1;", |lane| {
        u32::from(lane >= 2)
    });
    assert_words(&[
        ("redux.sync.add.u32 %out, %thread, -1", 496),
        ("sub.s32 %r0, %thread, 3; redux.sync.min.s32 %out, %r0, -1", -3i32 as u32),
        ("sub.s32 %r0, %thread, 3; redux.sync.max.u32 %out, %r0, -1", u32::MAX),
        ("setp.ge.u32 %p1, %thread, 3; vote.sync.ballot.b32 %out, !%p1, -1", 7),
    ]);
    assert_predicates(&[
        ("setp.eq.u32 %p1, %thread, 3; vote.sync.any.pred %p0, %p1, -1", true),
        ("setp.ne.u32 %p1, %thread, 3; vote.sync.all.pred %p0, %p1, -1", false),
    ]);
}

#[test]
fn ldmatrix_spreads_rows_over_quads() {
    // Element i of shared memory holds i, and the rows are given in reverse.
    let fill = "mov.u32 %r0, %thread;
        FILL: mad.lo.u32 %r1, %r0, 2, %shared; st.shared.u16 [%r1], %r0;
        add.u32 %r0, %r0, 32; setp.lt.u32 %p0, %r0, 256; @%p0 bra FILL;
        sub.u32 %r0, 31, %thread; mad.lo.u32 %r0, %r0, 16, %shared;";
    for (count, destinations, matrix) in [("x1", "%out", 0), ("x2", "_, %out", 1), ("x4", "_, _, _, %out", 3)]
    {
        let element = |row: u32, column: u32| (31 - 8 * matrix - row) * 8 + column;
        let body = |layout| {
            format!("{fill} ldmatrix.sync.aligned.m8n8.{count}{layout}.shared.b16 {{{destinations}}}, [%r0];")
        };
        assert_threads(32, &body(""), |lane| {
            element(lane / 4, lane % 4 * 2) | element(lane / 4, lane % 4 * 2 + 1) << 16
        });
        assert_threads(32, &body(".trans"), |lane| {
            element(lane % 4 * 2, lane / 4) | element(lane % 4 * 2 + 1, lane / 4) << 16
        });
    }
}

/// Arbitrary contents for a register of a fragment, as `lane * multiplier + 1`.
fn multiplier(register: u32) -> u32 {
    0x9e37_79b9_u32.wrapping_mul(2 * register + 1)
}

fn fragment_byte(register: u32, quad: u32, depth: u32, ty: &str) -> i32 {
    let lane = 4 * quad + depth % 16 / 4;
    let byte = (lane.wrapping_mul(multiplier(register)).wrapping_add(1) >> (depth % 4 * 8)) as u8;
    if ty == "s8" { (byte as i8).into() } else { byte.into() }
}

#[test]
fn mma_is_a_matrix_product() {
    let fill = String::from_iter(
        (0..6).map(|index| format!("mad.lo.u32 %r{index}, %thread, {}, 1;", multiplier(index))),
    );
    for (a_type, b_type) in [("s8", "s8"), ("s8", "u8"), ("u8", "s8"), ("u8", "u8")] {
        let a = |row: u32, depth: u32| fragment_byte(row / 8 + depth / 16 * 2, row % 8, depth, a_type);
        let b = |depth: u32, column: u32| fragment_byte(4 + depth / 16, column, depth, b_type);
        for result in 0..4 {
            let body = format!(
                "{fill} mma.sync.aligned.m16n8k32.row.col.s32.{a_type}.{b_type}.s32
                {{%r0, %r1, %r2, %r3}}, {{%r0, %r1, %r2, %r3}}, {{%r4, %r5}}, {{0, 1, 2, 3}};
                mov.u32 %out, %r{result};"
            );
            assert_threads(32, &body, |lane| {
                let (row, column) = (lane / 4 + result / 2 * 8, lane % 4 * 2 + result % 2);
                result.wrapping_add_signed((0..32).map(|depth| a(row, depth) * b(depth, column)).sum())
            });
        }
    }
}

#[test]
fn mma_is_exact_for_the_largest_factors() {
    let mma = |types, a, b| {
        let shape = "mma.sync.aligned.m16n8k32.row.col";
        format!(
            "{shape}.s32.{types}.s32 {{%out, _, _, _}}, {{{a}, {a}, {a}, {a}}}, {{{b}, {b}}}, {{0, 0, 0, 0}}"
        )
    };
    assert_words(&[
        (&mma("u8.u8", "-1", "-1"), 32 * 255 * 255),
        (&mma("s8.u8", "0x80808080", "-1"), (-32i32 * 128 * 255) as u32),
    ]);
}
