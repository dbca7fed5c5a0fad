//! Reads the directives and statements of a module that holds one kernel.

use super::tokens::Tokens;
use super::types::Type;
use super::{Entry, Operand, Statement, Variable};
use crate::error::{Result, bail};

/// No size, count or alignment in a real kernel comes near this. It keeps their sums from overflowing.
const MAX_COUNT: u64 = 1 << 24;

pub fn parse(ptx: &str) -> Result<Entry<'_>> {
    let mut parser = Parser {
        tokens: Tokens::new(ptx),
        entry: Entry::default(),
        dynamic_shared_alignment: 1,
        is_after_label: false,
    };
    match parser.module() {
        Ok(()) => Ok(parser.entry),
        Err(error) => Err(error.at(format_args!("line {}", parser.tokens.line))),
    }
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    entry: Entry<'a>,
    dynamic_shared_alignment: usize,
    is_after_label: bool,
}

/// A parameter or a shared array.
struct Declaration<'a> {
    name: &'a str,
    alignment: usize,
    /// An array with empty brackets has no size.
    bytes: Option<usize>,
}

impl<'a> Parser<'a> {
    fn module(&mut self) -> Result<()> {
        loop {
            match self.tokens.peek() {
                "" => break,
                ".version" | ".target" | ".address_size" | ".file" => self.tokens.skip_line(),
                ".section" => self.tokens.skip_past("}")?,
                ".entry" => self.kernel()?,
                _ => self.directive()?,
            }
        }
        if self.entry.name.is_empty() {
            bail!("the module has no kernel");
        }
        let shared_bytes = &mut self.entry.static_shared_bytes;
        *shared_bytes = shared_bytes.next_multiple_of(self.dynamic_shared_alignment);
        Ok(())
    }

    fn directive(&mut self) -> Result<()> {
        match self.tokens.take()? {
            ".visible" | ".extern" | ".weak" => Ok(()),
            ".pragma" => self.tokens.skip_past(";"),
            ".reg" => self.registers(),
            ".shared" => self.shared_array(),
            ".local" => {
                bail!("local memory is refused: an array is indexed by a variable, or its address is taken")
            }
            ".func" | ".param" => bail!("calls are not supported: every function must be inlined"),
            ".global" | ".const" => bail!("variables in global or constant memory are not supported"),
            other => bail!("unexpected `{other}`"),
        }
    }

    fn kernel(&mut self) -> Result<()> {
        if !self.entry.name.is_empty() {
            bail!("the module has more than one kernel");
        }
        self.tokens.expect(".entry")?;
        self.entry.name = self.tokens.take()?;
        if self.tokens.take_if("(") && !self.tokens.take_if(")") {
            self.list(Self::parameter)?;
            self.tokens.expect(")")?;
        }
        while !self.tokens.take_if("{") {
            self.tuning_directive()?;
        }
        self.body()
    }

    fn parameter(&mut self) -> Result<()> {
        self.tokens.expect(".param")?;
        let Declaration { name, alignment, bytes: Some(bytes) } = self.declaration()? else {
            bail!("a parameter has no size");
        };
        let start = self.entry.parameters.last().map_or(0, |last| last.end).next_multiple_of(alignment);
        self.entry.parameters.push(start..start + bytes);
        self.entry.variables.insert(name, Variable::Parameter(start));
        Ok(())
    }

    fn tuning_directive(&mut self) -> Result<()> {
        let directive = self.tokens.take()?;
        if directive == ".pragma" {
            return self.tokens.skip_past(";");
        }
        let product = self.list(Self::count)?.into_iter().fold(1, usize::saturating_mul);
        match directive {
            ".maxntid" => self.entry.max_threads = Some(product),
            ".reqntid" => self.entry.required_threads = Some(product),
            ".minnctapersm" | ".maxnreg" => {}
            _ => bail!("unexpected `{directive}`"),
        }
        Ok(())
    }

    fn body(&mut self) -> Result<()> {
        loop {
            if self.tokens.take_if("{") {
                self.entry.scopes.open();
            } else if self.tokens.take_if("}") {
                if !self.entry.scopes.close() {
                    break;
                }
            } else if !self.tokens.take_if(";") {
                self.body_item()?;
            }
        }
        // With this, no thread runs off the end, and every label stands before a statement.
        self.push_statement(self.tokens.line, None, "ret", Vec::new());
        Ok(())
    }

    fn body_item(&mut self) -> Result<()> {
        match self.tokens.peek() {
            ".loc" => self.tokens.skip_line(),
            token if token.starts_with('.') => self.directive()?,
            _ => self.statement()?,
        }
        Ok(())
    }

    fn registers(&mut self) -> Result<()> {
        let ty = self.ty()?;
        self.list(|parser| parser.register_declaration(ty))?;
        self.tokens.expect(";")
    }

    fn register_declaration(&mut self, ty: Type) -> Result<()> {
        let name = self.tokens.take()?;
        if !self.tokens.take_if("<") {
            self.entry.scopes.declare_register(name, ty);
            return Ok(());
        }
        let count = self.count()?;
        self.entry.scopes.declare_family(name, ty, count);
        self.tokens.expect(">")
    }

    fn shared_array(&mut self) -> Result<()> {
        let Declaration { name, alignment, bytes } = self.declaration()?;
        let variable = if let Some(bytes) = bytes {
            let start = self.entry.static_shared_bytes.next_multiple_of(alignment);
            self.entry.static_shared_bytes = start + bytes;
            Variable::StaticShared(start)
        } else {
            self.dynamic_shared_alignment = self.dynamic_shared_alignment.max(alignment);
            Variable::DynamicShared
        };
        self.entry.variables.insert(name, variable);
        self.tokens.expect(";")
    }

    fn declaration(&mut self) -> Result<Declaration<'a>> {
        let alignment = if self.tokens.take_if(".align") { self.count()? } else { 1 };
        let element_bytes = self.ty()?.bytes();
        // These describe what a pointer points to, which changes nothing here.
        if self.tokens.peek().starts_with(".ptr") {
            self.tokens.skip_past(".align")?;
            self.count()?;
        }
        let name = self.tokens.take()?;
        let bytes = self.array_len()?.map(|len| len * element_bytes);
        Ok(Declaration { name, alignment: alignment.max(element_bytes), bytes })
    }

    fn array_len(&mut self) -> Result<Option<usize>> {
        if !self.tokens.take_if("[") {
            return Ok(Some(1));
        }
        let len = if self.tokens.peek() == "]" { None } else { Some(self.count()?) };
        self.tokens.expect("]")?;
        Ok(len)
    }

    fn statement(&mut self) -> Result<()> {
        let line = self.tokens.line;
        let guard = if self.tokens.take_if("@") { Some(self.scalar()?) } else { None };
        let word = self.tokens.take()?;
        if guard.is_none() && self.tokens.take_if(":") {
            return self.label(word);
        }
        let operands = if self.tokens.peek() == ";" { Vec::new() } else { self.list(Self::operand)? };
        self.push_statement(line, guard, word, operands);
        self.tokens.expect(";")
    }

    fn push_statement(
        &mut self,
        line: usize,
        guard: Option<Operand<'a>>,
        mnemonic: &'a str,
        operands: Vec<Operand<'a>>,
    ) {
        let scope = self.entry.scopes.current;
        let is_labelled = std::mem::take(&mut self.is_after_label);
        self.entry.statements.push(Statement { line, scope, is_labelled, guard, mnemonic, operands });
    }

    fn label(&mut self, name: &'a str) -> Result<()> {
        if self.tokens.take_if(".branchtargets") {
            let labels = self.list(|parser| parser.tokens.take())?;
            self.entry.scopes.declare_table(name, labels);
            return self.tokens.expect(";");
        }
        self.is_after_label = true;
        self.entry.scopes.declare_label(name, self.entry.statements.len())
    }

    fn operand(&mut self) -> Result<Operand<'a>> {
        if self.tokens.take_if("{") {
            let elements = self.list(Self::scalar)?;
            self.tokens.expect("}")?;
            return Ok(Operand::List(elements));
        }
        if self.tokens.take_if("[") {
            return self.address();
        }
        let first = self.scalar()?;
        if self.tokens.take_if("|") {
            return Ok(Operand::List(vec![first, self.scalar()?]));
        }
        Ok(first)
    }

    fn address(&mut self) -> Result<Operand<'a>> {
        let base = Box::new(self.scalar()?);
        let mut offset = 0u64;
        while !self.tokens.take_if("]") {
            self.tokens.take_if("+");
            let Operand::Integer(term) = self.scalar()? else {
                bail!("an address's offset must be an integer");
            };
            offset = offset.wrapping_add(term);
        }
        Ok(Operand::Address { base, offset })
    }

    fn scalar(&mut self) -> Result<Operand<'a>> {
        let is_negative = self.tokens.take_if("-");
        let is_negated = self.tokens.take_if("!");
        let word = self.tokens.take()?;
        let operand = match self.entry.scopes.register(word) {
            Some(id) => Operand::Register { id, is_negated },
            None if is_negated => bail!("`{word}` is not a predicate"),
            None if word == "_" => Operand::Sink,
            None => literal(word).unwrap_or(Operand::Symbol(word)),
        };
        match operand {
            _ if !is_negative => Ok(operand),
            Operand::Integer(value) => Ok(Operand::Integer(value.wrapping_neg())),
            Operand::Double(value) => Ok(Operand::Double(-value)),
            _ => bail!("`{word}` cannot take a minus sign"),
        }
    }

    fn ty(&mut self) -> Result<Type> {
        let word = self.tokens.take()?;
        match word.strip_prefix('.').and_then(Type::parse) {
            Some(ty) => Ok(ty),
            None => bail!("the type `{word}` is not supported"),
        }
    }

    fn count(&mut self) -> Result<usize> {
        let word = self.tokens.take()?;
        match literal(word) {
            Some(Operand::Integer(count)) if count <= MAX_COUNT => Ok(count as usize),
            _ => bail!("expected a count of at most {MAX_COUNT}, found `{word}`"),
        }
    }

    /// Reads one or more items with commas between them.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.tokens.take_if(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }
}

fn literal(word: &str) -> Option<Operand<'static>> {
    let word = word.strip_suffix('U').unwrap_or(word);
    let digits = |skip: usize, radix: u32| u64::from_str_radix(&word[skip..], radix).ok();
    match word.as_bytes() {
        [b'0', b'f' | b'F', ..] => Some(Operand::Single(f32::from_bits(digits(2, 16)?.try_into().ok()?))),
        [b'0', b'd' | b'D', ..] => Some(Operand::Double(f64::from_bits(digits(2, 16)?))),
        [b'0', b'x' | b'X', ..] => digits(2, 16).map(Operand::Integer),
        [b'0', b'b' | b'B', ..] => digits(2, 2).map(Operand::Integer),
        [b'0'..=b'9', ..] if word.contains('.') => word.parse().ok().map(Operand::Double),
        [b'0', ..] => digits(0, 8).map(Operand::Integer),
        _ => digits(0, 10).map(Operand::Integer),
    }
}
