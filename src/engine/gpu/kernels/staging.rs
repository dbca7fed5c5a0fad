//! An integer product's operands on their way through shared memory.

use cubecl::prelude::*;

use super::patches::NOWHERE;
use super::product::{Operand, Product, Tile};
use super::ptx::*;
use super::sink::paired;
use super::source::{OCTET, empty_words, unpack};

/// A staged row of so many mantissas, with padding that keeps eight rows out of each other's banks.
pub fn row_bytes(mantissas: u32) -> u32 {
    2 * mantissas + 16
}

/// Where a line's term lies in a staged operand.
#[cube]
fn staged_offset(
    operand: &Operand,
    line: u32,
    term: u32,
    #[comptime] lines: u32,
    #[comptime] depth: u32,
) -> u32 {
    select(
        operand.lines_are_pixels,
        line * comptime!(row_bytes(depth)) + term * 2,
        term * comptime!(row_bytes(lines)) + line * 2,
    )
}

/// Starts copying one step of an operand to shared memory.
#[cube]
pub fn stage(
    operand: &Operand,
    start: u32,
    first_line: u32,
    first_term: u32,
    staged: u32,
    #[comptime] lines: u32,
    #[comptime] depth: u32,
) {
    let octets = comptime!(lines * depth / 8);
    for turn in 0..comptime!(octets.div_ceil(THREADS)) {
        let index = turn * THREADS + UNIT_POS_X;
        if comptime!(octets % THREADS == 0) | (index < octets) {
            let octet = operand.octet(index, first_line, first_term, lines, depth);
            let target = staged + staged_offset(operand, octet.line, octet.term, lines, depth);
            if operand.patches.has_octets {
                let position = operand.patches.locate(start, octet.pixel, octet.feature);
                let count =
                    select(position == NOWHERE, 0u32, operand.patches.unmasked(octet.pixel, octet.feature));
                let source =
                    element(operand.source.address, select(position == NOWHERE, 0u32, position), 2u64);
                start_copy(target, source, 2 * count);
            } else {
                let mut mantissas = empty_words(OCTET);
                operand.gather(start, &octet, &mut mantissas);
                let pairs = paired(&mantissas);
                share_words(target, pairs[0usize], pairs[1usize], pairs[2usize], pairs[3usize]);
            }
        }
    }
}

/// Takes the octets that this thread has staged of the left operand through a batch norm.
///
/// The zeros beyond the operand's edges do not stay zeros. But each either meets a zero of the right operand, or goes into a
/// sum that lies beyond the result.
#[cube]
pub fn normalize_left(
    product: &Product,
    first_line: u32,
    first_term: u32,
    staged: u32,
    #[comptime] tile: Tile,
) {
    let left = &product.left;
    let mut index = by_value::<u32>(UNIT_POS_X);
    while index < comptime!(tile.height * tile.depth / 8) {
        let octet = left.octet(index, first_line, first_term, tile.height, tile.depth);
        let address = staged + staged_offset(left, octet.line, octet.term, tile.height, tile.depth);
        let mut words = empty_words(4usize);
        unpack(shared_words(address), &mut words, 0usize);
        product.on_load.apply(&mut words, octet.feature);
        share_words(address, words[0usize], words[1usize], words[2usize], words[3usize]);
        index += THREADS;
    }
}

/// This thread's 8 of the 32 terms from `term` on, in the line `line + lane / 4`.
#[cube]
pub fn load_terms(
    operand: &Operand,
    staged: u32,
    line: u32,
    term: u32,
    #[comptime] lines: u32,
    #[comptime] depth: u32,
) -> Words {
    let lane = warp_lane();
    if operand.lines_are_pixels {
        load_matrices(staged + staged_offset(operand, line + lane % 8, term + lane / 8 * 8, lines, depth))
    } else {
        load_transposed(staged + staged_offset(operand, line, term + lane, lines, depth))
    }
}
