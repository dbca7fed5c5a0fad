//! The register file of a block.
//!
//! A row holds 32 bits for each lane. A narrower register takes one row, in which its upper bits are
//! arbitrary, and a 64-bit register takes two, with the low half first. A predicate is a mask. Immediate
//! operands are rows too, which all warps share, so an instruction reads every operand in the same way.

use super::lanes::{ALL_LANES, Lanes, Mask, WARP_SIZE, each_lane, has_lane, lanes_where};
use crate::error::{Result, bail};

/// The special registers that take the first rows of each warp, in this order.
pub const SPECIAL_REGISTERS: [&str; 6] = ["%tid.x", "%ntid.x", "%ctaid.x", "%nctaid.x", "%laneid", "%warpid"];

/// How a value is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Predicate,
    Narrow,
    Wide,
}

/// Where an operand is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot {
    pub index: u32,
    pub is_constant: bool,
    /// Only a predicate can be negated.
    pub is_negated: bool,
}

impl Slot {
    /// Nothing writes the first predicate.
    pub const FALSE: Self = Self::register(0);
    pub const TRUE: Self = Self { is_negated: true, ..Self::FALSE };
    pub const PREDICATE_SINK: Self = Self::register(1);
    pub const RESERVED_PREDICATES: u32 = 2;
    /// Two rows that nothing reads.
    pub const SINK: Self = Self::register(SPECIAL_REGISTERS.len() as u32);
    pub const RESERVED_ROWS: u32 = Self::SINK.index + 2;

    pub const fn register(index: u32) -> Self {
        Self { index, is_constant: false, is_negated: false }
    }

    pub fn is_always_true(self) -> bool {
        self == Self::TRUE
    }

    /// The upper row of a 64-bit operand.
    #[inline(always)]
    pub fn high(self) -> Self {
        Self { index: self.index + 1, ..self }
    }
}

/// What a kernel needs of the register file.
#[derive(Default)]
pub struct Layout {
    pub constants: Vec<u32>,
    pub rows_per_warp: usize,
    pub predicates_per_warp: usize,
}

/// The alignment keeps a vector from straddling cache lines.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Row(Lanes<u32>);

#[derive(Default)]
pub struct Registers {
    /// The constants, and then the rows of each warp.
    rows: Vec<Row>,
    predicates: Vec<Mask>,
    constant_rows: usize,
    rows_per_warp: usize,
    predicates_per_warp: usize,
    /// Where the running warp's registers start.
    first_row: usize,
    first_predicate: usize,
}

impl Registers {
    /// Makes room for a launch. As on a GPU, a register holds leftovers until it is written.
    pub fn prepare(&mut self, layout: &Layout, warps: usize) {
        self.constant_rows = layout.constants.len();
        self.rows_per_warp = layout.rows_per_warp;
        self.predicates_per_warp = layout.predicates_per_warp;
        let rows = self.constant_rows + warps * self.rows_per_warp;
        self.rows.resize(rows.max(self.rows.len()), Row::default());
        for (row, &constant) in self.rows.iter_mut().zip(&layout.constants) {
            *row = Row([constant; WARP_SIZE]);
        }
        self.predicates.clear();
        self.predicates.resize(warps * self.predicates_per_warp, 0);
    }

    pub fn switch_to(&mut self, warp: usize) {
        self.first_row = self.constant_rows + warp * self.rows_per_warp;
        self.first_predicate = warp * self.predicates_per_warp;
    }

    /// Fills the running warp's [`SPECIAL_REGISTERS`].
    pub fn set_position(&mut self, warp: u32, threads: u32, block: u32, blocks: u32) {
        let lane_ids = each_lane(|lane| lane as u32);
        let thread_ids = each_lane(|lane| warp * WARP_SIZE as u32 + lane as u32);
        let splat = |value| [value; WARP_SIZE];
        let rows = [thread_ids, splat(threads), splat(block), splat(blocks), lane_ids, splat(warp)];
        for (index, row) in (0..).zip(&rows) {
            self.set_row(Slot::register(index), ALL_LANES, row);
        }
    }

    #[inline(always)]
    pub fn row(&self, slot: Slot) -> &Lanes<u32> {
        let first = std::hint::select_unpredictable(slot.is_constant, 0, self.first_row);
        &self.rows[first + slot.index as usize].0
    }

    #[inline(always)]
    pub fn set_row(&mut self, slot: Slot, mask: Mask, values: &Lanes<u32>) {
        let row = &mut self.rows[self.first_row + slot.index as usize].0;
        if mask == ALL_LANES {
            *row = *values;
            return;
        }
        for lane in 0..WARP_SIZE {
            let selected = u32::from(has_lane(mask, lane)).wrapping_neg();
            row[lane] = (values[lane] & selected) | (row[lane] & !selected);
        }
    }

    #[inline(always)]
    pub fn predicate(&self, slot: Slot) -> Mask {
        let flip = Mask::from(slot.is_negated).wrapping_neg();
        self.predicates[self.first_predicate + slot.index as usize] ^ flip
    }

    #[inline(always)]
    pub fn set_predicate(&mut self, slot: Slot, mask: Mask, values: Mask) {
        let predicate = &mut self.predicates[self.first_predicate + slot.index as usize];
        *predicate = (values & mask) | (*predicate & !mask);
    }

    /// Checks that the member mask of each active lane names the whole warp.
    #[inline(always)]
    pub fn check_members(&self, members: Slot, active: Mask) -> Result<()> {
        let members = self.row(members);
        if active & lanes_where(|lane| members[lane] != ALL_LANES) != 0 {
            bail!("only a member mask of the whole warp is supported");
        }
        Ok(())
    }
}

/// A Rust type as which a register can be read and written.
pub trait Value: Copy + Default + 'static {
    const CLASS: Class;

    fn read(registers: &Registers, slot: Slot) -> Lanes<Self>;

    fn write(registers: &mut Registers, slot: Slot, mask: Mask, values: &Lanes<Self>);
}

impl Value for bool {
    const CLASS: Class = Class::Predicate;

    #[inline(always)]
    fn read(registers: &Registers, slot: Slot) -> Lanes<Self> {
        let mask = registers.predicate(slot);
        each_lane(|lane| has_lane(mask, lane))
    }

    #[inline(always)]
    fn write(registers: &mut Registers, slot: Slot, mask: Mask, values: &Lanes<Self>) {
        registers.set_predicate(slot, mask, lanes_where(|lane| values[lane]));
    }
}

macro_rules! narrow_value {
    ($type:ty, $from_bits:expr, $to_bits:expr) => {
        impl Value for $type {
            const CLASS: Class = Class::Narrow;

            #[inline(always)]
            fn read(registers: &Registers, slot: Slot) -> Lanes<Self> {
                let row = registers.row(slot);
                each_lane(|lane| $from_bits(row[lane]))
            }

            #[inline(always)]
            fn write(registers: &mut Registers, slot: Slot, mask: Mask, values: &Lanes<Self>) {
                registers.set_row(slot, mask, &each_lane(|lane| $to_bits(values[lane])));
            }
        }
    };
}

macro_rules! wide_value {
    ($type:ty, $from_bits:expr, $to_bits:expr) => {
        impl Value for $type {
            const CLASS: Class = Class::Wide;

            #[inline(always)]
            fn read(registers: &Registers, slot: Slot) -> Lanes<Self> {
                let low = registers.row(slot);
                let high = registers.row(slot.high());
                each_lane(|lane| $from_bits(u64::from(high[lane]) << 32 | u64::from(low[lane])))
            }

            #[inline(always)]
            fn write(registers: &mut Registers, slot: Slot, mask: Mask, values: &Lanes<Self>) {
                let low = each_lane(|lane| $to_bits(values[lane]) as u32);
                let high = each_lane(|lane| ($to_bits(values[lane]) >> 32) as u32);
                registers.set_row(slot, mask, &low);
                registers.set_row(slot.high(), mask, &high);
            }
        }
    };
}

/// A GPU's float32 arithmetic gives this one NaN, whatever NaN came in.
#[inline(always)]
fn canonical_bits(value: f32) -> u32 {
    if value.is_nan() { 0x7fff_ffff } else { value.to_bits() }
}

narrow_value!(u16, |bits| bits as u16, u32::from);
narrow_value!(i16, |bits| bits as i16, |value| value as u32);
narrow_value!(u32, u32::from, u32::from);
narrow_value!(i32, u32::cast_signed, i32::cast_unsigned);
narrow_value!(f32, f32::from_bits, canonical_bits);
wide_value!(u64, u64::from, u64::from);
wide_value!(i64, u64::cast_signed, i64::cast_unsigned);
wide_value!(f64, f64::from_bits, f64::to_bits);
