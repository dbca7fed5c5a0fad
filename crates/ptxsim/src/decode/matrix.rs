//! `ldmatrix` and `mma`, with the fragment layouts of the PTX manual.
//!
//! In every fragment, a quad of four neighbouring lanes holds one row, or for the second factor one column.

use super::access::{gather, word};
use super::address::{Address, Space};
use super::decoder::Decoder;
use super::integer::element;
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::lanes::{ALL_LANES, Lanes, WARP_SIZE, each_lane};
use crate::machine::registers::{Registers, Slot};

/// Lanes 8m to 8m + 7 give the addresses of the rows of matrix m, which has 8 × 8 elements of 16 bits.
pub fn load(decoder: &mut Decoder) -> Result<Op> {
    decoder.require(&["sync", "aligned", "m8n8", "b16"])?;
    let is_transposed = decoder.take("trans");
    let Some(matrices) = decoder.choose(&[("x1", 1), ("x2", 2), ("x4", 4)]) else {
        bail!("it needs `.x1`, `.x2` or `.x4`");
    };
    if Space::take(decoder) != Space::Shared {
        bail!("it is supported only with `.shared`");
    }
    let destinations = decoder.vector(matrices, Decoder::destination_of::<u32>)?;
    let address = Address::take(decoder, Space::Shared)?;
    let addressing_lanes = ALL_LANES >> (WARP_SIZE - 8 * matrices);
    let op = Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let rows = gather::<16>(machine, address, addressing_lanes)?;
            for (matrix, &destination) in rows.as_chunks::<8>().0.iter().zip(&destinations) {
                machine.registers.set_row(destination, mask, &fragment(matrix, is_transposed));
            }
            Ok(())
        },
    );
    Ok(op.collective())
}

/// Each lane takes two neighbouring elements of its quad's row.
#[inline(always)]
fn fragment(rows: &[[u8; 16]; 8], is_transposed: bool) -> Lanes<u32> {
    if !is_transposed {
        return each_lane(|lane| word(&rows.as_flattened()[4 * lane..][..4]));
    }
    let element = |row: usize, column: usize| word(&rows[row][2 * column..][..2]);
    each_lane(|lane| element(lane % 4 * 2, lane / 4) | element(lane % 4 * 2 + 1, lane / 4) << 16)
}

/// The registers of one factor of an `mma`, each of which holds four bytes.
struct Factor {
    slots: Vec<Slot>,
    is_signed: bool,
}

/// `mma.m16n8k32` on bytes: D = A × B + C, where A is 16 × 32 and B is 32 × 8.
pub fn multiply(decoder: &mut Decoder) -> Result<Op> {
    decoder.require(&["sync", "aligned", "m16n8k32", "row", "col", "s32", "s32"])?;
    let [a_type, b_type] = [decoder.ty()?, decoder.ty()?];
    if a_type.bits != 8 || b_type.bits != 8 {
        bail!("only factors of `.s8` and `.u8` are supported");
    }
    let destinations = decoder.vector(4, Decoder::destination_of::<u32>)?;
    let left = Factor { slots: decoder.vector(4, Decoder::source_of::<u32>)?, is_signed: a_type.is_signed() };
    let right =
        Factor { slots: decoder.vector(2, Decoder::source_of::<u32>)?, is_signed: b_type.is_signed() };
    let addends = decoder.vector(4, Decoder::source_of::<u32>)?;
    let op = Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let mut sums = product(&machine.registers, &left, &right);
            for (sum, &addend) in sums.iter_mut().zip(&addends) {
                let addend = machine.registers.row(addend);
                *sum = each_lane(|lane| sum[lane].wrapping_add(addend[lane]));
            }
            for (sum, &destination) in sums.iter().zip(&destinations) {
                machine.registers.set_row(destination, mask, sum);
            }
            machine.counters.mmas += 1;
            Ok(())
        },
    );
    Ok(op.collective())
}

/// The four fragments of A × B.
///
/// A sum of 32 products of bytes stays below 2²², so float32 holds it exactly, and floats vectorise best.
#[inline(always)]
fn product(registers: &Registers, left: &Factor, right: &Factor) -> [Lanes<u32>; 4] {
    let mut right_rows = [[[0.0; WARP_SIZE]; 4]; 2];
    for (rows, &slot) in right_rows.iter_mut().zip(&right.slots) {
        // This puts the eight columns of each row side by side.
        let words = registers.row(slot);
        *rows = bytes_as_floats(&each_lane(|index| words[index % 8 * 4 + index / 8]), right.is_signed);
    }
    let mut fragments = [[0; WARP_SIZE]; 4];
    for row_half in 0..2 {
        let mut sums = [[0.0; 8]; 8];
        for (depth_half, right_rows) in right_rows.iter().enumerate() {
            let left_bytes =
                bytes_as_floats(registers.row(left.slots[row_half + 2 * depth_half]), left.is_signed);
            for (left_byte, right_byte) in left_bytes.iter().zip(right_rows) {
                accumulate(&mut sums, left_byte, right_byte);
            }
        }
        let sums = sums.as_flattened();
        fragments[2 * row_half] = each_lane(|lane| small_integer(sums[2 * lane]));
        fragments[2 * row_half + 1] = each_lane(|lane| small_integer(sums[2 * lane + 1]));
    }
    fragments
}

/// Adds the product of an 8 × 4 and a 4 × 8 matrix, both stored by rows.
#[inline(always)]
fn accumulate(sums: &mut [[f32; 8]; 8], left: &Lanes<f32>, right: &Lanes<f32>) {
    for (depth, right_row) in right.as_chunks::<8>().0.iter().enumerate() {
        for (row, sums) in sums.iter_mut().enumerate() {
            for (sum, right_value) in sums.iter_mut().zip(right_row) {
                *sum += left[4 * row + depth] * right_value;
            }
        }
    }
}

#[inline(always)]
fn bytes_as_floats(words: &Lanes<u32>, is_signed: bool) -> [Lanes<f32>; 4] {
    let mut floats = [[0.0; WARP_SIZE]; 4];
    for (index, floats) in (0..).zip(&mut floats) {
        *floats = each_lane(|lane| element::<8>(words[lane], index, is_signed) as f32);
    }
    floats
}

/// The two's complement of an integer below 2²² in magnitude. Unlike `as`, this vectorises.
#[inline(always)]
fn small_integer(value: f32) -> u32 {
    // Around this number, a float's last place is one.
    const OFFSET: f32 = (3 << 22) as f32;
    (value + OFFSET).to_bits().wrapping_sub(OFFSET.to_bits())
}
