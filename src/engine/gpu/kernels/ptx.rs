//! The GPU's own instructions: memory, warps and tensor cores.
//!
//! Kernels reach memory by address, since their tensors are named in a table and not in their parameters. A global
//! address is a `u64`, and a shared one a `u32`.

use cubecl::prelude::*;

/// Every block has this many threads, so that any jobs can share a launch.
pub const THREADS: u32 = 256;
pub const WARP_THREADS: u32 = 32;
pub const WARPS: u32 = THREADS / WARP_THREADS;

pub type Words = Vector<u32, Const<4>>;
pub type Pair = Vector<u32, Const<2>>;

/// The value that a variable has now. Without this, CubeCL would pass `gpu_asm!` a mutable variable's address, and read
/// a field only where its copy is used.
#[cube]
#[allow(unused_variables)]
pub fn by_value<T: CubePrimitive>(value: T) -> T {
    intrinsic!(|scope| value.read_value(scope).into())
}

/// Defines functions of one instruction each, whose first operand is the result.
macro_rules! instructions {
    (options $options:tt; $($(#[$doc:meta])* $name:ident($($argument:ident: $type:ty),*) -> $result:ty = $text:tt;)*) => {$(
        $(#[$doc])*
        #[cube]
        pub fn $name($($argument: $type),*) -> $result {
            let result: $result;
            gpu_asm!($text, out(_) result, $(in(_) by_value::<$type>($argument),)* options $options);
            result
        }
    )*};
}
pub(super) use instructions;

/// The same for instructions without a result.
macro_rules! effects {
    ($($(#[$doc:meta])* $name:ident($($argument:ident: $type:ty),*) = $text:tt;)*) => {$(
        $(#[$doc])*
        #[cube]
        pub fn $name($($argument: $type),*) {
            gpu_asm!($text, $(in(_) by_value::<$type>($argument),)*);
        }
    )*};
}

instructions! {
    options(pure, nomem);
    /// Picks four bytes of `a` and `b`, by the four digits of `selectors`.
    permute(a: u32, b: u32, selectors: u32) -> u32 = "prmt.b32 {}, {}, {}, {};";
    wide_mul_add(a: i32, b: i32, c: i64) -> i64 = "mad.wide.s32 {}, {}, {}, {};";
    high_product(a: i64, b: i64) -> i64 = "mul.hi.s64 {}, {}, {};";
    leading_zeros(a: u64) -> u32 = "clz.b64 {}, {};";
}

instructions! {
    options(readonly);
    load_u16(address: u64) -> u32 = "ld.global.u16 {}, [{}];";
    load_u32(address: u64) -> u32 = "ld.global.u32 {}, [{}];";
    load_f32(address: u64) -> f32 = "ld.global.f32 {}, [{}];";
    load_u64(address: u64) -> u64 = "ld.global.u64 {}, [{}];";
    load_words(address: u64) -> Words = "ld.global.v4.u32 {}, [{}];";
    shared_u32(address: u32) -> u32 = "ld.shared.u32 {}, [{}];";
    shared_f32(address: u32) -> f32 = "ld.shared.f32 {}, [{}];";
    shared_u64(address: u32) -> u64 = "ld.shared.u64 {}, [{}];";
    shared_pair(address: u32) -> Pair = "ld.shared.v2.u32 {}, [{}];";
    shared_words(address: u32) -> Words = "ld.shared.v4.u32 {}, [{}];";
    /// Each thread names a row of 8 mantissas. Word i of the result comes from the rows that the threads 8i to 8i + 7
    /// named: two neighbours in the row `lane / 4`.
    load_matrices(row: u32) -> Words = "ldmatrix.sync.aligned.m8n8.x4.shared.b16 {}, [{}];";
    /// The same, with two neighbours in the column `lane / 4`.
    load_transposed(row: u32) -> Words = "ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {}, [{}];";
    /// In nanoseconds.
    read_clock() -> u64 = "mov.u64 {}, %%globaltimer;";
    /// The value of the lane whose number differs by the bits of `distance`. CubeCL's own shuffles do not make a warp
    /// converge.
    exchange(value: u32, distance: u32) -> u32 = "shfl.sync.bfly.b32 {}, {}, {}, 31, 0xffffffff;";
    value_of_lane(value: u32, lane: u32) -> u32 = "shfl.sync.idx.b32 {}, {}, {}, 31, 0xffffffff;";
    warp_max(value: u32) -> u32 = "redux.sync.max.u32 {}, {}, 0xffffffff;";
    warp_min(value: u32) -> u32 = "redux.sync.min.u32 {}, {}, 0xffffffff;";
    warp_sum(value: u32) -> u32 = "redux.sync.add.u32 {}, {}, 0xffffffff;";
}

effects! {
    store_u16(address: u64, value: u32) = "st.global.u16 [{}], {};";
    store_u32(address: u64, value: u32) = "st.global.u32 [{}], {};";
    store_f32(address: u64, value: f32) = "st.global.f32 [{}], {};";
    store_u64(address: u64, value: u64) = "st.global.u64 [{}], {};";
    store_pair(address: u64, a: u32, b: u32) = "st.global.v2.u32 [{}], {{{}, {}}};";
    store_words(address: u64, a: u32, b: u32, c: u32, d: u32) = "st.global.v4.u32 [{}], {{{}, {}, {}, {}}};";
    share_u32(address: u32, value: u32) = "st.shared.u32 [{}], {};";
    share_f32(address: u32, value: f32) = "st.shared.f32 [{}], {};";
    share_u64(address: u32, value: u64) = "st.shared.u64 [{}], {};";
    share_pair(address: u32, a: u32, b: u32) = "st.shared.v2.u32 [{}], {{{}, {}}};";
    share_words(address: u32, a: u32, b: u32, c: u32, d: u32) = "st.shared.v4.u32 [{}], {{{}, {}, {}, {}}};";
    /// Integer atomics give the same total in any order. CubeCL's own would wait for the old value.
    add_to(address: u64, value: u64) = "red.relaxed.gpu.global.add.u64 [{}], {};";
    raise_to(address: u64, value: u32) = "red.relaxed.gpu.global.max.u32 [{}], {};";
    add_to_shared(address: u32, value: u32) = "red.shared.add.u32 [{}], {};";
    /// Starts copying so many `bytes` to shared memory, and fills the rest of 16 with zeros.
    start_copy(to: u32, from: u64, bytes: u32) = "cp.async.ca.shared.global [{}], [{}], 16, {};";
    commit_copies() = "cp.async.commit_group;";
    /// From Hopper on, a launch may begin before the last one has ended. This waits for that end.
    wait_for_last_launch() = "griddepcontrol.wait;";
    let_next_launch_begin() = "griddepcontrol.launch_dependents;";
}

#[cube]
pub fn wait_for_copies(#[comptime] groups_left: u32) {
    gpu_asm!("cp.async.wait_group {groups_left};");
}

/// Adds a 16 × 32 tile of bytes times a 32 × 8 one to `sums`. `signs` is `s8.u8` or the like.
#[cube]
pub fn mma(left: Words, right: Pair, sums: Words, #[comptime] signs: &str) -> Words {
    let result: Words;
    gpu_asm!(
        "mma.sync.aligned.m16n8k32.row.col.s32.{signs}.s32 {result}, {left}, {right}, {sums};",
        result = out(_) result,
        left = in(_) by_value::<Words>(left),
        right = in(_) by_value::<Pair>(right),
        sums = in(_) by_value::<Words>(sums),
        options(nomem),
    );
    result
}

#[cube]
pub fn exchange64(value: u64, distance: u32) -> u64 {
    join(exchange(value as u32, distance), exchange((value >> 32u64) as u32, distance))
}

#[cube]
pub fn join(low: u32, high: u32) -> u64 {
    ((high as u64) << 32u64) | low as u64
}

/// The address of an array's element.
#[cube]
pub fn element(array: u64, index: u32, #[comptime] bytes_each: u64) -> u64 {
    array + index as u64 * bytes_each
}

/// This thread's number in its warp.
#[cube]
pub fn warp_lane() -> u32 {
    UNIT_POS_X % WARP_THREADS
}

#[cube]
pub fn warp() -> u32 {
    UNIT_POS_X / WARP_THREADS
}
