//! Gives each virtual register and each constant its place in the register file.
//!
//! Most virtual registers live for a few instructions of one basic block. Those share rows, which keeps the
//! register file of a large kernel in the host's cache.

use std::collections::HashMap;

use crate::machine::registers::{Class, Layout, Slot};
use crate::syntax::{Entry, Kind, Operand, Statement, Type};

pub fn class_of(ty: Type) -> Class {
    match ty {
        Type { kind: Kind::Predicate, .. } => Class::Predicate,
        Type { bits: 64, .. } => Class::Wide,
        _ => Class::Narrow,
    }
}

/// The statements from a register's first mention to its last.
#[derive(Clone, Copy)]
struct Lifetime {
    first: usize,
    last: usize,
    /// Whether it is written before it is read, and used in one basic block alone.
    is_temporary: bool,
}

pub struct Allocation {
    pub layout: Layout,
    /// The first row, or the predicate, of each register by its id.
    pub indices: Vec<u32>,
    constant_rows: HashMap<(u64, bool), u32>,
}

impl Allocation {
    pub fn new(entry: &Entry) -> Self {
        let layout = Layout {
            constants: Vec::new(),
            rows_per_warp: Slot::RESERVED_ROWS as usize,
            predicates_per_warp: Slot::RESERVED_PREDICATES as usize,
        };
        let indices = vec![0; entry.scopes.register_types.len()];
        let mut allocation = Self { layout, indices, constant_rows: HashMap::new() };
        allocation.place_registers(entry);
        allocation
    }

    pub fn constant(&mut self, bits: u64, class: Class) -> Slot {
        let is_wide = class == Class::Wide;
        let constants = &mut self.layout.constants;
        let index = *self.constant_rows.entry((bits, is_wide)).or_insert_with(|| {
            let index = constants.len() as u32;
            constants.push(bits as u32);
            constants.extend(is_wide.then_some((bits >> 32) as u32));
            index
        });
        Slot { index, is_constant: true, is_negated: false }
    }

    /// A linear scan, in which only temporaries give their rows back.
    fn place_registers(&mut self, entry: &Entry) {
        let mut events = Vec::new();
        for (id, lifetime) in lifetimes(entry).into_iter().enumerate() {
            let Some(Lifetime { first, last, is_temporary }) = lifetime else { continue };
            events.push((first, false, id, is_temporary));
            events.extend(is_temporary.then_some((last, true, id, is_temporary)));
        }
        events.sort_unstable();
        let mut vacant_by_class: [Vec<u32>; 3] = Default::default();
        for (_, is_end, id, is_temporary) in events {
            let class = class_of(entry.scopes.register_types[id]);
            let vacant = &mut vacant_by_class[class as usize];
            if is_end {
                vacant.push(self.indices[id]);
            } else {
                let reused = if is_temporary { vacant.pop() } else { None };
                self.indices[id] = reused.unwrap_or_else(|| self.grow(class));
            }
        }
    }

    fn grow(&mut self, class: Class) -> u32 {
        let (count, added) = match class {
            Class::Predicate => (&mut self.layout.predicates_per_warp, 1),
            Class::Narrow => (&mut self.layout.rows_per_warp, 1),
            Class::Wide => (&mut self.layout.rows_per_warp, 2),
        };
        *count += added;
        (*count - added) as u32
    }
}

/// A branch out of the middle of a basic block does not end it here: lanes that leave can only return by a
/// label.
fn lifetimes(entry: &Entry) -> Vec<Option<Lifetime>> {
    let mut lifetimes = vec![None; entry.scopes.register_types.len()];
    let mut block_start = 0;
    for (position, statement) in entry.statements.iter().enumerate() {
        if statement.is_labelled {
            block_start = position;
        }
        let (overwritten, others) = statement.operands.split_at(overwrites_first_operand(statement).into());
        let reads = others.iter().chain(&statement.guard).flat_map(Operand::registers).map(|id| (id, false));
        let writes = overwritten.iter().flat_map(Operand::registers).map(|id| (id, true));
        for (id, is_write) in reads.chain(writes) {
            let new = Lifetime { first: position, last: position, is_temporary: is_write };
            let lifetime = lifetimes[id].get_or_insert(new);
            lifetime.last = position;
            lifetime.is_temporary &= lifetime.first >= block_start;
        }
    }
    lifetimes
}

/// Whether every lane that comes to the statement loses the old value of its first operand.
fn overwrites_first_operand(statement: &Statement) -> bool {
    let names_registers =
        matches!(statement.operands.first(), Some(Operand::Register { .. } | Operand::List(_)));
    names_registers && statement.guard.is_none() && !matches!(statement.opcode(), "bar" | "barrier" | "brx")
}
