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
    let multiplier = PairMultiplier::new();
    let op = Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            let mut sums = product(&machine.registers, &left, &right, multiplier);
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
#[inline(always)]
fn product(
    registers: &Registers,
    left: &Factor,
    right: &Factor,
    multiplier: PairMultiplier,
) -> [Lanes<u32>; 4] {
    let mut right_pairs = [[[0; WARP_SIZE]; 2]; 2];
    for (pairs, &slot) in right_pairs.iter_mut().zip(&right.slots) {
        // This puts the eight columns of each row side by side.
        let words = registers.row(slot);
        *pairs = widen_to_pairs(&each_lane(|index| words[index % 8 * 4 + index / 8]), right.is_signed);
    }
    let mut fragments = [[0; WARP_SIZE]; 4];
    for row_half in 0..2 {
        let mut sums = [[0; 8]; 8];
        for (depth_half, right_pairs) in right_pairs.iter().enumerate() {
            let words = registers.row(left.slots[row_half + 2 * depth_half]);
            for (left_pairs, right_pairs) in widen_to_pairs(words, left.is_signed).iter().zip(right_pairs) {
                accumulate(&mut sums, left_pairs, right_pairs, multiplier);
            }
        }
        let sums = sums.as_flattened();
        fragments[2 * row_half] = each_lane(|lane| sums[2 * lane]);
        fragments[2 * row_half + 1] = each_lane(|lane| sums[2 * lane + 1]);
    }
    fragments
}

/// Adds the product of an 8 × 4 and a 4 × 8 matrix of pairs, both stored by rows.
#[inline(always)]
fn accumulate(sums: &mut [[u32; 8]; 8], left: &Lanes<u32>, right: &Lanes<u32>, multiplier: PairMultiplier) {
    for (depth, &right_row) in right.as_chunks::<8>().0.iter().enumerate() {
        for (row, sums) in sums.iter_mut().enumerate() {
            *sums = multiplier.multiply_add(left[4 * row + depth], right_row, *sums);
        }
    }
}

/// Each word's even bytes as a pair of 16-bit integers, and then its odd bytes.
#[inline(always)]
fn widen_to_pairs(words: &Lanes<u32>, is_signed: bool) -> [Lanes<u32>; 2] {
    let sign_bits = if is_signed { 0x0080_0080 } else { 0 };
    // The factor copies a sign bit into the eight bits above it.
    let widen = |word: u32| (word & 0x00ff_00ff) | ((word & sign_bits) * 0x1fe);
    [each_lane(|lane| widen(words[lane])), each_lane(|lane| widen(words[lane] >> 8))]
}

/// Takes dot products of pairs of 16-bit integers. AVX2 has an instruction for that, which the compiler
/// misses.
#[derive(Clone, Copy)]
struct PairMultiplier {
    #[cfg(target_arch = "x86_64")]
    avx2: Option<pulp::x86::V3>,
}

impl PairMultiplier {
    fn new() -> Self {
        Self {
            #[cfg(target_arch = "x86_64")]
            avx2: pulp::x86::V3::try_new(),
        }
    }

    #[inline(always)]
    fn multiply_add(self, left: u32, right: [u32; 8], sums: [u32; 8]) -> [u32; 8] {
        #[cfg(target_arch = "x86_64")]
        if let Some(simd) = self.avx2 {
            let products = simd.avx2._mm256_madd_epi16(pulp::cast([left; 8]), pulp::cast(right));
            return pulp::cast(simd.avx2._mm256_add_epi32(pulp::cast(sums), products));
        }
        portable_multiply_add(left, right, sums)
    }
}

#[inline(always)]
fn portable_multiply_add(left: u32, right: [u32; 8], mut sums: [u32; 8]) -> [u32; 8] {
    for (sum, right) in sums.iter_mut().zip(right) {
        let term = |index| element::<16>(left, index, true) * element::<16>(right, index, true);
        *sum = sum.wrapping_add_signed(term(0) + term(1));
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_portable_product_of_pairs_is_the_fast_one() {
        let (left, right, sums) = (0xff80_00ff, [0x0003_fffe; 8], [1000; 8]);
        let expected = [1000 - 128 * 3 - 255 * 2; 8];
        assert_eq!(portable_multiply_add(left, right, sums), expected);
        assert_eq!(PairMultiplier::new().multiply_add(left, right, sums), expected);
    }
}
