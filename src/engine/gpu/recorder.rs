//! Keeping the segments that some ops became, with what each of their changing words follows.
//!
//! Every allocation that they use is a *slot*, which a replay fills with another. All answers share one, and so do all sums.

use std::collections::BTreeMap;

use super::device::Span;
use super::memory::{ALIGNMENT, Purpose, Region};
use super::results::{IndexCheck, Meaning, Measurement};
use super::segment::Segment;
use super::variables::{Follows, Value, Variable};
use crate::engine::QTensor;
use crate::format::Format;
use crate::quant::StoreRequest;

/// The slots of the answers and of the sums.
pub const ANSWERS: usize = 0;
const SUMS: usize = 1;
/// A phase's first graph has at least so many launches. The device runs those while the host fills in the others' table.
const FIRST_LAUNCHES: usize = 24;

/// A count of ops, and of the bytes that they move.
#[derive(Clone, Copy, Default)]
pub struct Effort {
    pub ops: u64,
    pub bytes: u64,
}

/// Where an address points.
#[derive(Clone, Copy)]
pub struct Pointer {
    pub slot: usize,
    pub offset: usize,
}

/// Some segments, joined for one graph.
#[derive(Default)]
pub struct Piece {
    /// Its notes are all but the addresses, which follow here by their places.
    pub segment: Segment,
    pub addresses: Vec<(u32, u32, u32)>,
}

#[derive(Default)]
pub struct Phase {
    pub pieces: Vec<Piece>,
    /// The offset among the answers, and the length, of each result and of each index check's word.
    pub results: Vec<(usize, usize, Meaning)>,
    pub index_checks: Vec<(usize, usize)>,
}

pub enum Slot {
    New(Purpose, usize),
    Input(usize),
}

pub struct RecordedTensor {
    pub slot: usize,
    pub variable: Variable,
    pub shape: [usize; 4],
    pub format: Format,
    pub max_mantissa: f64,
}

pub struct Recorded {
    pub slots: Vec<Slot>,
    pub phases: Vec<Phase>,
    pub outputs: Vec<RecordedTensor>,
    pub variables: usize,
    pub effort: Effort,
}

/// A method that gives `None` has met something that a replay could not repeat.
pub struct Recorder {
    slots: Vec<Slot>,
    /// The regions so far, by their addresses, each with its end.
    regions: BTreeMap<u64, (u64, Pointer)>,
    values: Vec<Value>,
    phases: Vec<Phase>,
    /// The one that is under way.
    phase: Phase,
    allows_read: bool,
    /// What had been planned when it began, and how many index checks awaited a read then.
    earlier: Effort,
    earlier_checks: usize,
}

impl Recorder {
    /// Each input comes with its shift.
    pub fn new(inputs: &[(&Region, i32)], earlier: Effort, earlier_checks: usize) -> Option<Self> {
        let mut recorder = Self {
            slots: vec![Slot::New(Purpose::Answer, 0), Slot::New(Purpose::Sums, 0)],
            regions: BTreeMap::new(),
            values: vec![Value::default()],
            phases: Vec::new(),
            phase: Phase::default(),
            allows_read: false,
            earlier,
            earlier_checks,
        };
        for (index, &(region, shift)) in inputs.iter().enumerate() {
            region.set_variable(recorder.values.len() as Variable);
            recorder.values.push(Value { shift, noise_key: 0 });
            recorder.insert(region.span, Pointer { slot: recorder.slots.len(), offset: 0 });
            recorder.slots.push(Slot::Input(index));
        }
        // Two inputs that are one tensor now need not be so in a replay.
        (recorder.regions.len() == inputs.len()).then_some(recorder)
    }

    fn insert(&mut self, Span { address, len }: Span, pointer: Pointer) {
        let end = address + len.max(1) as u64;
        self.regions.extract_if(address..end, |_, _| true).for_each(drop);
        self.regions.insert(address, (end, pointer));
    }

    fn resolve(&self, address: u64) -> Option<Pointer> {
        let (start, &(end, pointer)) = self.regions.range(..=address).next_back()?;
        (address < end).then_some(Pointer { offset: pointer.offset + (address - start) as usize, ..pointer })
    }

    pub fn add_region(&mut self, purpose: Purpose, region: &Region) {
        self.allows_read = false;
        let shared =
            [(Purpose::Answer, ANSWERS), (Purpose::Sums, SUMS)].into_iter().find(|pair| pair.0 == purpose);
        if let Some((_, slot)) = shared
            && let Slot::New(_, len) = &mut self.slots[slot]
        {
            let offset = *len;
            *len += region.span.len.next_multiple_of(ALIGNMENT);
            return self.insert(region.span, Pointer { slot, offset });
        }
        // Memory that is used again keeps its slot.
        let slot = self.regions.get(&region.address()).map_or(self.slots.len(), |(_, pointer)| pointer.slot);
        match self.slots.get_mut(slot) {
            Some(known) => *known = Slot::New(purpose, region.span.len),
            None => self.slots.push(Slot::New(purpose, region.span.len)),
        }
        self.insert(region.span, Pointer { slot, offset: 0 });
    }

    pub fn add_write(
        &mut self,
        &StoreRequest { variable, shift, noise_key, measure_only, .. }: &StoreRequest,
    ) {
        // A measuring pass only borrows its operand's variable.
        if variable > 0 && !measure_only {
            self.values.resize(self.values.len().max(variable as usize + 1), Value::default());
            self.values[variable as usize] = Value { shift, noise_key };
        }
    }

    pub fn add_segment(&mut self, segment: &Segment) -> Option<()> {
        let mut addresses = Vec::new();
        let mut notes = Vec::new();
        for &(place, follows) in &segment.notes {
            let words = &segment.table[place as usize..];
            if follows == Follows::Address {
                let address = u64::from(words[0]) | u64::from(words[1]) << u32::BITS;
                if address != 0 {
                    let Pointer { slot, offset } = self.resolve(address)?;
                    addresses.push((place, slot as u32, u32::try_from(offset).ok()?));
                }
            } else {
                // The note must give the word that the plan did.
                let planned = [words[0], words.get(1).copied().unwrap_or(0)];
                let mut filled = planned;
                follows.fill(&mut filled, &self.values);
                (filled == planned).then(|| notes.push((place, follows)))?;
            }
        }
        let pieces = &mut self.phase.pieces;
        if pieces.len() < 2
            && pieces.first().is_none_or(|first| first.segment.launches.len() >= FIRST_LAUNCHES)
        {
            pieces.push(Piece::default());
        }
        let piece = pieces.last_mut()?;
        let start = piece.segment.table.len() as u32;
        piece
            .addresses
            .extend(addresses.into_iter().map(|(place, slot, offset)| (start + place, slot, offset)));
        piece.segment.notes.extend(notes.into_iter().map(|(place, follows)| (start + place, follows)));
        piece.segment.append(segment);
        Some(())
    }

    fn offset_among_answers(&self, region: &Region) -> Option<usize> {
        self.resolve(region.address()).filter(|pointer| pointer.slot == ANSWERS).map(|pointer| pointer.offset)
    }

    /// All its segments must have been added. `index_checks` are all that await the next read.
    pub fn end_phase(&mut self, results: &[&Measurement], index_checks: &[IndexCheck]) -> Option<()> {
        for Measurement { region, meaning } in results {
            self.phase.results.push((self.offset_among_answers(region)?, region.span.len, meaning.clone()));
        }
        for check in index_checks.get(std::mem::take(&mut self.earlier_checks)..)? {
            self.phase.index_checks.push((self.offset_among_answers(&check.fault)?, check.limit));
        }
        self.phases.push(std::mem::take(&mut self.phase));
        self.allows_read = true;
        Some(())
    }

    /// Whether a read now is the one between two phases.
    pub fn allows_read(&mut self) -> bool {
        std::mem::take(&mut self.allows_read)
    }

    pub fn finish(mut self, outputs: &[(&QTensor, &Region)], planned: Effort) -> Option<Recorded> {
        let mut recorded = Vec::with_capacity(outputs.len());
        for &(tensor, region) in outputs {
            // Taking it out refuses a second output in the same memory.
            let (_, Pointer { slot, .. }) = self.regions.remove(&region.address())?;
            let variable = region.variable();
            let is_new = matches!(self.slots[slot], Slot::New(Purpose::Tensor, _));
            let QTensor { format, max_mantissa, .. } = *tensor;
            (is_new && self.values.get(variable as usize)?.shift == tensor.shift).then(|| {
                recorded.push(RecordedTensor { slot, variable, shape: tensor.shape(), format, max_mantissa });
            })?;
        }
        self.allows_read.then(|| Recorded {
            slots: self.slots,
            phases: self.phases,
            outputs: recorded,
            variables: self.values.len(),
            effort: Effort { ops: planned.ops - self.earlier.ops, bytes: planned.bytes - self.earlier.bytes },
        })
    }
}
