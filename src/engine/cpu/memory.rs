//! Each thread's scratch buffers.

use std::cell::Cell;
use std::thread::LocalKey;

thread_local! {
    /// For a copy of an operand, in the layout that a kernel's inner loop reads.
    pub static OPERAND_SCRATCH: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
    /// For a task's results on their way to the sink.
    pub static RESULT_SCRATCH: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
    /// For the high bits of exact integer sums.
    pub static HIGH_PARTS_SCRATCH: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
}

/// One of a thread's scratch buffers, with whatever its last user left in it. Dropping it gives the buffer
/// back to the thread.
pub struct Scratch<T: Default + 'static = Vec<u32>> {
    home: &'static LocalKey<Cell<T>>,
    pub buffer: T,
}

impl<T: Default> Scratch<T> {
    /// Takes the buffer as it is.
    pub fn take(home: &'static LocalKey<Cell<T>>) -> Self {
        Self { home, buffer: home.take() }
    }
}

impl Scratch {
    /// Takes the buffer, with room for at least this many words.
    pub fn new(home: &'static LocalKey<Cell<Vec<u32>>>, words: usize) -> Self {
        let mut scratch = Self::take(home);
        if scratch.buffer.len() < words {
            scratch.buffer = vec![0; words];
        }
        scratch
    }
}

impl<T: Default> Drop for Scratch<T> {
    fn drop(&mut self) {
        self.home.set(std::mem::take(&mut self.buffer));
    }
}
