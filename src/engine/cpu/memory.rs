//! Memory for tensors: the allocator, per-thread scratch, and outputs that many threads fill.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::thread::LocalKey;

use anyhow::Result;
use bytemuck::{Pod, allocation::cast_vec};
use candle_core::{Device, Tensor};
use half::{bf16, f16};
use mimalloc::MiMalloc;

use crate::format::Carrier;

/// mimalloc hands a step's freed tensors to the next step without page faults. This starts all but
/// small blocks on a cache line, so that no vector load spans two.
struct CacheAligned;

#[global_allocator]
static ALLOCATOR: CacheAligned = CacheAligned;

fn aligned(layout: Layout) -> Layout {
    if layout.size() < 256 { layout } else { layout.align_to(64).unwrap_or(layout) }
}

// SAFETY: each call goes to mimalloc with the same layout, or the same stricter one, for one block.
unsafe impl GlobalAlloc for CacheAligned {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the size is the caller's, which is not zero.
        unsafe { MiMalloc.alloc(aligned(layout)) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe { MiMalloc.alloc_zeroed(aligned(layout)) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from mimalloc with this layout.
        unsafe { MiMalloc.dealloc(block, aligned(layout)) }
    }
}

/// Stops mimalloc from returning pages that have been free for a second: a step can take longer than
/// that, and the next one needs them all again.
pub fn keep_freed_pages() {
    /// `mi_option_purge_delay`, which the bindings do not name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    static SET: std::sync::Once = std::sync::Once::new();
    // SAFETY: this writes one integer that mimalloc only ever reads, and either value is valid.
    SET.call_once(|| unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, -1) });
}

thread_local! {
    pub static OPERAND: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
    pub static RESULT: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
    pub static HIGH_PARTS: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
}

/// One of a thread's reusable buffers, with stale contents. It goes back when dropped.
pub struct Lent<T: Default + 'static = Vec<u32>>(&'static LocalKey<Cell<T>>, pub T);

impl<T: Default> Lent<T> {
    pub fn take(scratch: &'static LocalKey<Cell<T>>) -> Self {
        Self(scratch, scratch.take())
    }
}

impl Lent {
    /// Takes the buffer, with room for at least this many words.
    pub fn new(scratch: &'static LocalKey<Cell<Vec<u32>>>, words: usize) -> Self {
        let mut lent = Self::take(scratch);
        if lent.1.len() < words {
            lent.1 = vec![0; words];
        }
        lent
    }
}

impl<T: Default> Drop for Lent<T> {
    fn drop(&mut self) {
        self.0.set(std::mem::take(&mut self.1));
    }
}

enum Buffer {
    Short(Vec<i16>),
    Float(Vec<f32>),
}

/// A tensor being written. It is not zeroed first, which would cost a pass over memory.
pub struct Output {
    buffer: Buffer,
    pub target: Target,
    carrier: Carrier,
    shape: [usize; 4],
}

/// Where an [`Output`]'s bytes go.
#[derive(Clone, Copy)]
pub struct Target {
    start: *mut MaybeUninit<u8>,
    bytes: usize,
}

// SAFETY: the only shared access is `write`, whose callers keep to separate positions.
unsafe impl Sync for Output {}

impl Target {
    #[inline(always)]
    pub fn address(self) -> usize {
        self.start as usize
    }

    /// Writes `values` from position `at` on.
    ///
    /// # Safety
    /// The [`Output`] is alive, and no other call writes any of these positions.
    #[inline(always)]
    pub unsafe fn write<T: Pod>(self, at: usize, values: &[T]) {
        assert!(at + values.len() <= self.bytes / size_of::<T>());
        // SAFETY: the range is inside the buffer, and the caller has it to itself.
        unsafe {
            self.start
                .cast::<T>()
                .add(at)
                .cast::<u8>()
                .copy_from_nonoverlapping(values.as_ptr().cast(), size_of_val(values))
        }
    }
}

impl Output {
    pub fn new(carrier: Carrier, shape: [usize; 4]) -> Self {
        let len: usize = shape.iter().product();
        let mut buffer = match carrier {
            Carrier::F32 => Buffer::Float(Vec::with_capacity(len)),
            _ => Buffer::Short(Vec::with_capacity(len)),
        };
        let target = match &mut buffer {
            Buffer::Float(codes) => Target { start: codes.as_mut_ptr().cast(), bytes: 4 * len },
            Buffer::Short(codes) => Target { start: codes.as_mut_ptr().cast(), bytes: 2 * len },
        };
        Self { buffer, target, carrier, shape }
    }

    /// # Safety
    /// Every position has been written, with values of the carrier's size.
    pub unsafe fn into_tensor(mut self) -> Result<Tensor> {
        let (shape, len) = (&self.shape, self.shape.iter().product());
        // SAFETY: the capacity is `len`, and the caller has initialised it all.
        unsafe {
            match &mut self.buffer {
                Buffer::Float(codes) => codes.set_len(len),
                Buffer::Short(codes) => codes.set_len(len),
            }
        }
        Ok(match (self.buffer, self.carrier) {
            (Buffer::Float(codes), _) => Tensor::from_vec(codes, shape, &Device::Cpu),
            (Buffer::Short(codes), Carrier::F16) => {
                Tensor::from_vec(cast_vec::<_, f16>(codes), shape, &Device::Cpu)
            }
            (Buffer::Short(codes), Carrier::BF16) => {
                Tensor::from_vec(cast_vec::<_, bf16>(codes), shape, &Device::Cpu)
            }
            (Buffer::Short(codes), _) => Tensor::from_vec(codes, shape, &Device::Cpu),
        }?)
    }
}
