//! Hands out the modifiers and operands of one statement. Whatever is not taken is an error.

use super::allocation::{Allocation, class_of};
use crate::error::{Result, bail};
use crate::machine::registers::{Class, SPECIAL_REGISTERS, Slot, Value};
use crate::machine::shared::SHARED_BASE;
use crate::syntax::{Entry, Operand, Statement, Type, Variable};

pub struct Decoder<'a> {
    pub opcode: &'a str,
    pub entry: &'a Entry<'a>,
    pub scope: usize,
    modifiers: Vec<&'a str>,
    operands: &'a [Operand<'a>],
    /// The type that was taken last, which gives float literals their width.
    literal_type: Option<Type>,
    allocation: &'a mut Allocation,
}

impl<'a> Decoder<'a> {
    pub fn new(entry: &'a Entry, statement: &'a Statement, allocation: &'a mut Allocation) -> Self {
        Self {
            opcode: statement.opcode(),
            entry,
            scope: statement.scope,
            modifiers: statement.mnemonic.split('.').skip(1).collect(),
            operands: &statement.operands,
            literal_type: None,
            allocation,
        }
    }

    pub fn finish(self) -> Result<()> {
        if let Some(modifier) = self.modifiers.first() {
            bail!("the modifier `.{modifier}` is not supported here");
        }
        if !self.operands.is_empty() {
            bail!("there are too many operands");
        }
        Ok(())
    }

    /// Takes a modifier, and returns whether it was there.
    pub fn take(&mut self, modifier: &str) -> bool {
        let position = self.modifiers.iter().position(|&present| present == modifier);
        position.map(|position| self.modifiers.remove(position)).is_some()
    }

    /// Takes the first of these modifiers that is there, and returns what it is paired with.
    pub fn choose<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(modifier, _)| self.take(modifier)).map(|&(_, choice)| choice)
    }

    pub fn require(&mut self, modifiers: &[&str]) -> Result<()> {
        match modifiers.iter().find(|modifier| !self.take(modifier)) {
            Some(missing) => bail!("it is supported only with `.{missing}`"),
            None => Ok(()),
        }
    }

    pub fn ignore(&mut self, is_ignored: impl Fn(&str) -> bool) {
        self.modifiers.retain(|modifier| !is_ignored(modifier));
    }

    pub fn has_float_type(&self) -> bool {
        self.modifiers.iter().filter_map(|modifier| Type::parse(modifier)).any(Type::is_float)
    }

    /// Takes the first type among the modifiers.
    pub fn ty(&mut self) -> Result<Type> {
        let found = self.modifiers.iter().find_map(|&modifier| Some((modifier, Type::parse(modifier)?)));
        let Some((modifier, ty)) = found else {
            bail!("the instruction is not supported, or lacks a type");
        };
        self.take(modifier);
        self.literal_type = Some(ty);
        Ok(ty)
    }

    pub fn peek(&self, index: usize) -> Option<&'a Operand<'a>> {
        self.operands.get(index)
    }

    pub fn operand(&mut self) -> Result<&'a Operand<'a>> {
        match self.operands.split_off_first() {
            Some(operand) => Ok(operand),
            None => bail!("there are too few operands"),
        }
    }

    pub fn skip_operands(&mut self) {
        self.operands = &[];
    }

    pub fn immediate(&mut self) -> Result<u64> {
        match self.operand()? {
            Operand::Integer(value) => Ok(*value),
            _ => bail!("an operand must be an integer constant"),
        }
    }

    pub fn symbol(&mut self) -> Result<&'a str> {
        match self.operand()? {
            Operand::Symbol(name) => Ok(name),
            _ => bail!("an operand must be a label"),
        }
    }

    pub fn is_wide_register(&self, operand: &Operand) -> bool {
        matches!(operand, Operand::Register { id, .. } if self.register_class(*id) == Class::Wide)
    }

    pub fn destination<T: Value>(&mut self) -> Result<Slot> {
        let operand = self.operand()?;
        self.destination_of::<T>(operand)
    }

    pub fn source<T: Value>(&mut self) -> Result<Slot> {
        let operand = self.operand()?;
        self.source_of::<T>(operand)
    }

    /// Takes `d` or `d|p`. A missing `p` is discarded.
    pub fn destination_and_predicate<T: Value>(&mut self) -> Result<(Slot, Slot)> {
        match self.operand()?.elements() {
            [only] => Ok((self.destination_of::<T>(only)?, Slot::PREDICATE_SINK)),
            [first, second] => Ok((self.destination_of::<T>(first)?, self.destination_of::<bool>(second)?)),
            _ => bail!("there are too many destinations"),
        }
    }

    /// Takes a vector of `len` operands, and resolves each.
    pub fn vector<T>(
        &mut self,
        len: usize,
        resolve: impl Fn(&mut Self, &Operand) -> Result<T>,
    ) -> Result<Vec<T>> {
        let elements = self.operand()?.elements();
        if elements.len() != len {
            bail!("a vector has {} elements, but should have {len}", elements.len());
        }
        elements.iter().map(|element| resolve(self, element)).collect()
    }

    pub fn destination_of<T: Value>(&mut self, operand: &Operand) -> Result<Slot> {
        match *operand {
            Operand::Sink if T::CLASS == Class::Predicate => Ok(Slot::PREDICATE_SINK),
            Operand::Sink => Ok(Slot::SINK),
            Operand::Register { id, is_negated: false } if self.register_class(id) == T::CLASS => {
                Ok(Slot::register(self.allocation.indices[id]))
            }
            _ => bail!("a destination is not a declared register of the right size"),
        }
    }

    pub fn source_of<T: Value>(&mut self, operand: &Operand) -> Result<Slot> {
        self.resolve_source(operand, T::CLASS)
    }

    fn resolve_source(&mut self, operand: &Operand, class: Class) -> Result<Slot> {
        let bits = match *operand {
            Operand::Register { id, is_negated } => return self.register(id, is_negated, class),
            Operand::Integer(0) if class == Class::Predicate => return Ok(Slot::FALSE),
            Operand::Integer(_) if class == Class::Predicate => return Ok(Slot::TRUE),
            _ if class == Class::Predicate => bail!("an operand is not a declared predicate"),
            Operand::Symbol(name) => return self.resolve_symbol(name, class),
            Operand::Integer(value) => value,
            Operand::Single(value) if self.literal_type == Some(Type::F64) => f64::from(value).to_bits(),
            Operand::Single(value) => value.to_bits().into(),
            Operand::Double(value) if class == Class::Narrow => (value as f32).to_bits().into(),
            Operand::Double(value) => value.to_bits(),
            _ => bail!("a source is not a register or a constant"),
        };
        Ok(self.allocation.constant(bits, class))
    }

    /// A 64-bit register may stand for its low half, as it does in `st` and `cvt`.
    fn register(&self, id: usize, is_negated: bool, class: Class) -> Result<Slot> {
        match (self.register_class(id), class, is_negated) {
            (Class::Predicate, Class::Predicate, _)
            | (Class::Narrow | Class::Wide, Class::Narrow, false)
            | (Class::Wide, Class::Wide, false) => {
                Ok(Slot { is_negated, ..Slot::register(self.allocation.indices[id]) })
            }
            _ => bail!("a source register has the wrong size"),
        }
    }

    fn resolve_symbol(&mut self, name: &str, class: Class) -> Result<Slot> {
        let special = SPECIAL_REGISTERS.iter().position(|&special| special == name);
        if let (Some(index), Class::Narrow) = (special, class) {
            return Ok(Slot::register(index as u32));
        }
        let value = match (name, self.entry.variables.get(name)) {
            ("%tid.y" | "%tid.z" | "%ctaid.y" | "%ctaid.z", _) => 0,
            ("%ntid.y" | "%ntid.z" | "%nctaid.y" | "%nctaid.z", _) => 1,
            ("WARP_SZ", _) => 32,
            (_, Some(Variable::Parameter(offset))) => *offset,
            (_, Some(Variable::StaticShared(offset))) => SHARED_BASE as usize + offset,
            (_, Some(Variable::DynamicShared)) => SHARED_BASE as usize + self.entry.static_shared_bytes,
            (_, None) => bail!("`{name}` is not declared, or not supported"),
        };
        Ok(self.allocation.constant(value as u64, class))
    }

    fn register_class(&self, id: usize) -> Class {
        class_of(self.entry.scopes.register_types[id])
    }
}
