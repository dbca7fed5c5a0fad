//! Wraps a few instructions in a kernel, and runs them.

use ptxsim::{BlockOrder, Kernel, Launch, Memory, Result};

const BUFFER_BYTES: usize = 4096;
const SHARED_BYTES: usize = 1024;

/// The body finds the addresses `%buffer` and `%shared`, and its thread's number in `%thread`. It leaves its
/// result in `%out`, which starts as zero. Byte i of the buffer starts as i modulo 256.
pub fn module(body: &str) -> String {
    format!(
        ".version 9.0
        .target sm_90
        .address_size 64
        .extern .shared .align 16 .b8 pool[];
        .visible .entry test(.param .u64 buffer, .param .u64 .ptr .align 1 results) .maxntid 256, 1, 1 {{
            .reg .pred %p<4>; .reg .b16 %h<4>; .reg .b32 %r<16>, %thread, %shared, %out;
            .reg .b64 %rd<4>, %buffer, %result;
            ld.param.u64 %buffer, [buffer]; // a comment
            mov.u32 %thread, %tid.x; /* and another */
            mov.u32 %shared, pool;
            mov.u32 %out, 0;
            {body}
            ld.param.u64 %result, [results];
            mad.wide.u32 %result, %thread, 4, %result;
            st.global.u32 [%result], %out;
        }}"
    )
}

pub fn launch(
    kernel: &Kernel,
    blocks: u32,
    threads: u32,
    order: BlockOrder,
    memory: &mut Memory,
) -> Result<(Vec<u32>, u64)> {
    let buffer = memory.allocate(BUFFER_BYTES);
    for (index, byte) in memory.bytes_mut(buffer, BUFFER_BYTES)?.iter_mut().enumerate() {
        *byte = index as u8;
    }
    let results_len = 4 * threads as usize;
    let results = memory.allocate(results_len);
    let parameters: &[&[u8]] = &[&buffer.to_le_bytes(), &results.to_le_bytes()];
    let counters =
        kernel.run(&Launch { blocks, threads, shared_bytes: SHARED_BYTES, parameters, order }, memory)?;
    let words = memory.bytes(results, results_len)?.as_chunks().0;
    Ok((words.iter().map(|&word| u32::from_le_bytes(word)).collect(), counters.warp_instructions))
}

/// Each thread's result, from one block.
pub fn try_run(threads: u32, body: &str) -> Result<Vec<u32>> {
    let kernel = Kernel::parse(&module(body))?;
    Ok(launch(&kernel, 1, threads, BlockOrder::Forward, &mut Memory::default())?.0)
}

#[track_caller]
pub fn assert_threads(threads: u32, body: &str, expected: impl Fn(u32) -> u32) {
    assert_eq!(try_run(threads, body), Ok((0..threads).map(expected).collect()), "{body}");
}

/// Checks instructions that give all threads the same `%out`.
#[track_caller]
pub fn assert_words(cases: &[(&str, u32)]) {
    for &(body, expected) in cases {
        assert_threads(32, &format!("{body};"), |_| expected);
    }
}

/// Checks instructions that write `%rd0`.
#[track_caller]
pub fn assert_double_words(cases: &[(&str, u64)]) {
    for &(body, expected) in cases {
        assert_words(&[
            (&format!("{body}; mov.b64 {{%out, _}}, %rd0"), expected as u32),
            (&format!("{body}; mov.b64 {{_, %out}}, %rd0"), (expected >> 32) as u32),
        ]);
    }
}

/// Checks instructions that write `%p0`.
#[track_caller]
pub fn assert_predicates(cases: &[(&str, bool)]) {
    for &(body, expected) in cases {
        assert_words(&[(&format!("{body}; selp.u32 %out, 1, 0, %p0"), expected.into())]);
    }
}
