//! PTX text as statements, whose instructions are not yet understood.

mod parser;
mod scopes;
mod tokens;
mod types;

use std::collections::HashMap;
use std::ops::Range;

pub use parser::parse;
pub use scopes::Scopes;
pub use types::{Kind, Type};

/// The one kernel of a PTX module.
#[derive(Default)]
pub struct Entry<'a> {
    pub name: &'a str,
    /// Where each parameter lies in the parameter space.
    pub parameters: Vec<Range<usize>>,
    pub variables: HashMap<&'a str, Variable>,
    /// The size of the shared arrays of fixed size, padded to the alignment of the `.extern` one.
    pub static_shared_bytes: usize,
    pub max_threads: Option<usize>,
    pub required_threads: Option<usize>,
    pub scopes: Scopes<'a>,
    pub statements: Vec<Statement<'a>>,
}

/// A named place in memory, with its offset in its state space.
#[derive(Clone, Copy)]
pub enum Variable {
    Parameter(usize),
    StaticShared(usize),
    DynamicShared,
}

pub struct Statement<'a> {
    pub line: usize,
    pub scope: usize,
    /// Whether a label stands before it, so that a branch may lead here.
    pub is_labelled: bool,
    pub guard: Option<Operand<'a>>,
    /// The opcode with its modifiers, such as `add.rn.f32`.
    pub mnemonic: &'a str,
    pub operands: Vec<Operand<'a>>,
}

impl<'a> Statement<'a> {
    pub fn opcode(&self) -> &'a str {
        self.mnemonic.split_once('.').map_or(self.mnemonic, |(opcode, _)| opcode)
    }
}

pub enum Operand<'a> {
    /// An index into [`Scopes::register_types`].
    Register {
        id: usize,
        is_negated: bool,
    },
    Integer(u64),
    Single(f32),
    Double(f64),
    /// A label, a variable or a special register.
    Symbol(&'a str),
    /// `_`, which discards a result.
    Sink,
    /// `{a, b}` or `a|b`.
    List(Vec<Operand<'a>>),
    Address {
        base: Box<Operand<'a>>,
        offset: u64,
    },
}

impl<'a> Operand<'a> {
    /// The members of a list, or else the operand alone.
    pub fn elements(&self) -> &[Operand<'a>] {
        match self {
            Self::List(elements) => elements,
            _ => std::slice::from_ref(self),
        }
    }

    /// The ids of the registers that it names.
    pub fn registers(&self) -> impl Iterator<Item = usize> {
        let elements = match self {
            Self::Address { base, .. } => base.elements(),
            _ => self.elements(),
        };
        elements.iter().filter_map(|element| match element {
            Self::Register { id, .. } => Some(*id),
            _ => None,
        })
    }
}
