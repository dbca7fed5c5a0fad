//! A tensor that many threads fill at once. It is not zeroed first, which would cost a pass over memory.
//!
//! Nothing here can be misused from safe code, by this argument:
//!
//! 1. A [`Partition`]'s regions do not overlap, and an [`OutputBuffer`] gives out one [`RegionWriter`] for each.
//! 2. A [`Region`] hands out each of its rows once, so each [`Span`] is a slice that no other touches.
//! 3. A span can only be appended to, and it counts as written only when it is full.
//! 4. The output becomes a tensor only if the written spans add up to its length. Since they are disjoint,
//!    they then cover it.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use anyhow::{Result, ensure};
use bytemuck::Pod;

use super::partition::{Partition, Region};
use crate::engine::tensor::{Buffer, Codes};
use crate::format::Carrier;

pub struct OutputBuffer<'a> {
    partition: &'a Partition,
    len: usize,
    /// An empty vector with room for all codes. It is absent in a measuring pass, which keeps none.
    buffer: Option<Buffer>,
    /// The start of the buffer.
    start: *mut MaybeUninit<u8>,
    /// The bytes of one code, or 0 without a buffer.
    code_size: usize,
    /// For each region, whether its writer has been given out.
    is_claimed: Vec<AtomicBool>,
    /// The positions in the full spans of all finished writers.
    written: AtomicUsize,
}

// SAFETY: threads reach the memory at `start` only through spans, which are disjoint.
unsafe impl Sync for OutputBuffer<'_> {}

impl<'a> OutputBuffer<'a> {
    /// A tensor of `shape`, divided by `partition`. Without a carrier, what is written is thrown away.
    pub fn new(carrier: Option<Carrier>, shape: [usize; 4], partition: &'a Partition) -> Result<Self> {
        let len: usize = shape.iter().product();
        ensure!(len > 0, "a tensor of shape {shape:?} is empty");
        ensure!(partition.positions() == Some(len), "a kernel's tasks do not cover the shape {shape:?}");
        let mut buffer = carrier.map(|carrier| match carrier {
            Carrier::I16 => Buffer::I16(Vec::with_capacity(len)),
            Carrier::F16 => Buffer::F16(Vec::with_capacity(len)),
            Carrier::BF16 => Buffer::BF16(Vec::with_capacity(len)),
            Carrier::F32 => Buffer::F32(Vec::with_capacity(len)),
        });
        let (start, code_size) = match &mut buffer {
            Some(Buffer::I16(codes) | Buffer::F16(codes) | Buffer::BF16(codes)) => {
                (codes.as_mut_ptr().cast(), size_of::<i16>())
            }
            Some(Buffer::F32(codes)) => (codes.as_mut_ptr().cast(), size_of::<f32>()),
            None => (std::ptr::null_mut(), 0),
        };
        let is_claimed = (0..partition.tasks()).map(|_| AtomicBool::new(false)).collect();
        Ok(Self { partition, len, buffer, start, code_size, is_claimed, written: AtomicUsize::new(0) })
    }

    /// Where the codes begin, for prefetching. A measuring pass has none.
    pub fn address(&self) -> Option<usize> {
        self.buffer.as_ref().map(|_| self.start as usize)
    }

    /// The writer of one task's region. Panics if it has been asked for before.
    pub fn writer(&self, task: usize) -> RegionWriter<'_> {
        let was_claimed = self.is_claimed[task].swap(true, Ordering::Relaxed);
        assert!(!was_claimed, "a region has only one writer");
        RegionWriter { output: self, region: self.partition.region(task), taken: 0, written: 0 }
    }

    /// The codes, unless the pass only measured. It is an error if any position was left out.
    pub fn into_buffer(self) -> Result<Option<Buffer>> {
        let Self { len, buffer, written, .. } = self;
        let written = written.into_inner();
        ensure!(written == len, "a kernel wrote {written} of {len} values");
        let Some(mut buffer) = buffer else { return Ok(None) };
        // SAFETY: the capacity is `len`, and full, disjoint spans of that many positions have been written.
        unsafe {
            match &mut buffer {
                Buffer::I16(codes) | Buffer::F16(codes) | Buffer::BF16(codes) => codes.set_len(len),
                Buffer::F32(codes) => codes.set_len(len),
            }
        }
        Ok(Some(buffer))
    }
}

/// One task's access to its region of an [`OutputBuffer`].
pub struct RegionWriter<'a> {
    output: &'a OutputBuffer<'a>,
    region: Region,
    /// The positions in all spans so far.
    taken: usize,
    /// The positions in the full ones.
    written: usize,
}

impl RegionWriter<'_> {
    pub fn region(&self) -> &Region {
        &self.region
    }

    /// The region's next `rows` rows. They must follow one another in memory: several rows do so only if the
    /// region is as wide as the output.
    #[inline]
    pub fn next_span(&mut self, rows: usize) -> Span<'_> {
        let part = self.region.take(rows);
        assert!(rows == 1 || part.columns.len() == part.width, "only whole rows lie one after the other");
        let first = part.rows.start * part.width + part.columns.start;
        let len = rows * part.columns.len();
        self.taken += len;
        let OutputBuffer { start, code_size, .. } = *self.output;
        // SAFETY: the partition covers exactly the buffer, which the output keeps alive, so these positions lie
        // inside it. `Region::take` never hands them out again, and no other region has them.
        let unwritten = (!start.is_null()).then(|| unsafe {
            std::slice::from_raw_parts_mut(start.add(first * code_size), len * code_size)
        });
        Span { positions: first..first + len, unwritten, written: &mut self.written }
    }

    /// The positions that have been written and their codes, if they lie in one piece.
    pub fn written_codes(&self) -> Option<(Range<usize>, Codes<'_>)> {
        let start = self.region.contiguous_positions().filter(|_| self.taken == self.written)?.start;
        let len = self.written;
        let positions = start..start + len;
        let buffer = self.output.buffer.as_ref()?;
        // SAFETY: these positions lie inside the buffer and belong to this region alone. They are those of all its
        // spans so far, each of which is full, and no span of this writer is alive while it is borrowed.
        let codes = unsafe {
            let first = self.output.start.add(positions.start * self.output.code_size);
            match buffer {
                Buffer::I16(_) => Codes::I16(std::slice::from_raw_parts(first.cast(), len)),
                Buffer::F16(_) => Codes::F16(std::slice::from_raw_parts(first.cast(), len)),
                Buffer::BF16(_) => Codes::BF16(std::slice::from_raw_parts(first.cast(), len)),
                Buffer::F32(_) => Codes::F32(std::slice::from_raw_parts(first.cast(), len)),
            }
        };
        Some((positions, codes))
    }

    /// Tells the output how much of the region was written.
    pub fn finish(&mut self) {
        self.output.written.fetch_add(std::mem::take(&mut self.written), Ordering::Relaxed);
    }
}

/// Consecutive positions of an [`OutputBuffer`], to be written from first to last.
pub struct Span<'a> {
    positions: Range<usize>,
    /// Absent in a measuring pass.
    unwritten: Option<&'a mut [MaybeUninit<u8>]>,
    /// The writer's count.
    written: &'a mut usize,
}

impl Span<'_> {
    #[inline(always)]
    pub fn positions(&self) -> Range<usize> {
        self.positions.clone()
    }

    /// Writes the next codes. Panics if they do not fit.
    #[inline(always)]
    pub fn append<T: Pod>(&mut self, codes: &[T]) {
        if let Some(to) = self.advance(size_of_val(codes)) {
            copy(codes, to);
        }
    }

    /// Cuts off the next bytes, which the caller must write. If too few are left, it panics and cuts off none.
    #[inline(always)]
    fn advance(&mut self, bytes: usize) -> Option<&mut [MaybeUninit<u8>]> {
        let unwritten = self.unwritten.as_mut()?;
        assert!(bytes <= unwritten.len(), "a task writes beyond its span");
        let (next, rest) = std::mem::take(unwritten).split_at_mut(bytes);
        *unwritten = rest;
        Some(next)
    }

    /// Counts the span as written, if it is full.
    #[inline(always)]
    pub fn finish(self) {
        if self.unwritten.is_none_or(|bytes| bytes.is_empty()) {
            *self.written += self.positions.len();
        }
    }
}

#[inline(always)]
fn copy<T: Pod>(codes: &[T], to: &mut [MaybeUninit<u8>]) {
    let to = &mut to[..size_of_val(codes)];
    // SAFETY: `to` is as long as the codes, and is borrowed mutably, so it does not overlap them.
    unsafe { to.as_mut_ptr().copy_from_nonoverlapping(codes.as_ptr().cast(), to.len()) };
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;

    /// Fills an output of two rows of two, where the second task writes only `second_row`.
    fn fill(second_row: &[i16]) -> Result<Vec<i16>> {
        let partition = Partition::rows([1, 1], 2);
        let output = OutputBuffer::new(Some(Carrier::I16), [1, 1, 2, 2], &partition)?;
        for (task, codes) in [(1, second_row), (0, &[1, 2])] {
            let mut writer = output.writer(task);
            let mut span = writer.next_span(1);
            let _ = catch_unwind(AssertUnwindSafe(|| span.append(codes)));
            span.finish();
            writer.finish();
        }
        let Some(Buffer::I16(codes)) = output.into_buffer()? else { panic!("the codes are not int16") };
        Ok(codes)
    }

    #[test]
    fn only_full_spans_make_a_tensor() {
        assert_eq!(fill(&[3, 4]).unwrap(), [1, 2, 3, 4]);
        for wrong_row in [&[3][..], &[3, 4, 5]] {
            assert_eq!(fill(wrong_row).unwrap_err().to_string(), "a kernel wrote 2 of 4 values");
        }
    }

    #[test]
    #[should_panic(expected = "only one writer")]
    fn a_region_cannot_be_claimed_twice() {
        let partition = Partition::rows([1], 1);
        let output = OutputBuffer::new(Some(Carrier::F32), [1; 4], &partition).unwrap();
        output.writer(0);
        output.writer(0);
    }
}
