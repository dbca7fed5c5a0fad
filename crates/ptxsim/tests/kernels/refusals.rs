//! One planted fault for each refusal.

use ptxsim::{BlockOrder, Kernel, Launch, Memory};

use crate::harness::{launch, module, try_run};

/// Runs each body in two warps, with `%p0` set in the first warp and `%p1` in the first thread.
#[track_caller]
fn assert_refused(cases: &[(&str, &str)]) {
    for (body, reason) in cases {
        let body = format!("setp.lt.u32 %p0, %thread, 32; setp.eq.u32 %p1, %thread, 0; {body};");
        let error = try_run(64, &body).expect_err(&body).to_string();
        assert!(error.contains(reason), "{body}\n{error}");
    }
}

#[test]
fn arithmetic_that_a_gpu_may_do_differently() {
    assert_refused(&[
        ("ex2.approx.f32 %out, 1.0", "approximate"),
        ("div.full.f32 %out, 1.0, 3.0", "approximate"),
        ("add.rn.ftz.f32 %out, 1.0, 1.0", "flushing"),
        ("mul.f32 %out, 1.0, 1.0", "may fuse"),
        ("sub.f64 %rd0, 1.0, 1.0", "may fuse"),
        ("red.global.add.f32 [%buffer], 1.0", "float atomics"),
    ]);
}

#[test]
fn stray_and_unaligned_accesses() {
    assert_refused(&[
        ("ld.global.u8 %out, [%buffer+4096]", "out of bounds"),
        ("st.global.u8 [%buffer+-1], 0", "out of bounds"),
        ("mad.wide.u32 %rd0, %thread, 4, %buffer; ld.global.u32 %out, [%rd0+3844]", "out of bounds"),
        ("st.shared.u8 [pool+1024], 0", "out of bounds"),
        ("st.shared.u8 [0], 0", "out of bounds"),
        ("ld.param.u32 %out, [results+8]", "out of bounds"),
        ("ld.global.v2.u32 {%r0, %r1}, [%buffer+4]", "not aligned"),
        ("@%p1 st.shared.u16 [pool+1], 0", "not aligned"),
        ("ldmatrix.sync.aligned.m8n8.x1.shared.b16 {%out}, [pool+8]", "not aligned"),
        ("cp.async.ca.shared.global [pool], [%buffer+4], 8", "not aligned"),
    ]);
}

#[test]
fn misuse_of_shared_memory() {
    let written = |rest| format!("@%p1 st.shared.u32 [pool], 0; bar.sync 0; {rest}");
    assert_refused(&[
        ("@%p1 st.shared.u16 [pool], 0; bar.sync 0; ld.shared.u32 %out, [pool]", "before it is written"),
        ("red.shared.add.u32 [pool], 1", "before it is written"),
        ("st.shared.u16 [pool], 0", "since warp 0 wrote"),
        ("@%p0 st.shared.u32 [pool], 0; ld.shared.u16 %out, [pool+2]", "since warp 0 wrote"),
        (&written("ld.shared.u32 %out, [pool]; @!%p0 st.shared.u16 [pool+2], 0"), "since warp 0 read"),
        (&written("red.shared.max.u32 [pool], 1; @!%p0 ld.shared.u32 %out, [pool]"), "used an atomic"),
        (&written("@%p0 ld.shared.u32 %out, [pool]; red.shared.add.u32 [pool], 1"), "race"),
    ]);
}

#[test]
fn a_block_does_not_inherit_shared_memory() {
    let body = "setp.eq.u32 %p0, %ctaid.x, 0; @%p0 st.shared.u32 [pool], 0; ld.shared.u32 %out, [pool];";
    let kernel = Kernel::parse(&module(body)).unwrap();
    let error = launch(&kernel, 2, 32, BlockOrder::Forward, &mut Memory::default()).unwrap_err().to_string();
    assert!(error.starts_with("test: block 1: warp 0: line 12, `setp"), "{error}");
    assert!(error.ends_with("before it is written"), "{error}");
}

#[test]
fn copies_in_flight() {
    let copying = |rest| format!("@%p1 cp.async.ca.shared.global [pool], [%buffer], 4; {rest}");
    assert_refused(&[
        (&copying("bar.sync 0; ld.shared.u32 %out, [pool]"), "to it has not been waited for"),
        (&copying("st.shared.u32 [pool], 0"), "to it has not been waited for"),
        (&copying("cp.async.wait_group 0; ld.shared.u32 %out, [pool]"), "to it has not been waited for"),
        (&copying("cp.async.commit_group; cp.async.wait_group 1"), "exits with a cp.async"),
        (&copying("bar.sync 0; cp.async.wait_all; ld.shared.u32 %out, [pool]"), "race"),
        ("@%p1 cp.async.ca.shared.global [pool], [%buffer], 4, 5", "source size"),
    ]);
}

#[test]
fn broken_control_flow() {
    assert_refused(&[
        ("trap", "trapped"),
        ("@%p1 ret; shfl.sync.bfly.b32 %out, %thread, 1, 31, -1", "not all of the warp"),
        ("@%p1 bra OTHER; bar.sync 0; ret; OTHER: bar.sync 0", "not all of the warp"),
        ("redux.sync.add.u32 %out, 1, 0xffff", "member mask"),
        ("TABLE: .branchtargets END; brx.idx %thread, TABLE; END:", "branch targets"),
    ]);
}

#[test]
fn unsupported_and_malformed_text() {
    assert_refused(&[
        (".local .align 4 .b8 __local_depot0[16]", "local memory"),
        ("cvta.local.u64 %rd0, %rd1", "local memory"),
        ("add.cc.u32 %out, 1, 1", "`.cc`"),
        ("frobnicate.u32 %out", "not supported"),
        ("add.u32 %out, 1", "too few"),
        ("add.u32 %out, 1, 2, 3", "too many"),
        ("add.u64 %out, 1, 1", "right size"),
        ("add.u64 %rd0, %out, 1", "wrong size"),
        ("mov.u32 %out, %r16", "not declared"),
        ("bra NOWHERE", "not defined"),
    ]);
}

#[test]
fn launches_that_do_not_fit_the_kernel() {
    let kernel = Kernel::parse(&module("ret;")).unwrap();
    assert_eq!((kernel.name(), kernel.parameter_sizes()), ("test", vec![8, 8]));
    let parameters: &[&[u8]] = &[&[0; 8], &[0; 8]];
    let valid = Launch { blocks: 1, threads: 256, shared_bytes: 0, parameters, order: BlockOrder::Forward };
    let runs = |launch| kernel.run(&launch, &mut Memory::default()).is_ok();
    assert!(runs(valid));
    assert!(!runs(Launch { blocks: 0, ..valid }));
    assert!(!runs(Launch { threads: 257, ..valid }));
    assert!(!runs(Launch { shared_bytes: usize::MAX, ..valid }));
    assert!(!runs(Launch { parameters: &[&[0; 8], &[0; 4]], ..valid }));
}

#[test]
fn text_that_is_cut_short_is_an_error() {
    let ptx = module("{ .reg .b32 é; } @!%p0 ld.global.v2.u32 {%r0, _}, [%buffer+-4]; .pragma \"nounroll\";");
    for (len, _) in ptx.char_indices() {
        assert!(Kernel::parse(&ptx[..len]).is_err(), "{len}");
    }
}
