//! Python's pickles, read as data. Nothing is imported or called: a call stays a record of one.
//!
//! The pickle crates drop or refuse the calls and persistent ids in which numpy arrays and PyTorch
//! tensors are kept, so the machine is run here. It covers the binary protocols, 1 to 5.

use std::collections::HashMap;
use std::io::Read;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};

pub const MAX_NESTING: usize = 100;
const MAX_OPCODES: usize = 10_000_000;
const MAX_LINE: usize = 1024;
const CUT_OFF: &str = "the pickle is cut off";
const DAMAGED: &str = "the pickle is damaged";

/// A Python value. Clones share their contents.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    None,
    Bool(bool),
    Int(i64),
    /// An integer beyond 64 bits, in little-endian two's complement.
    BigInt(Rc<[u8]>),
    Float(f64),
    /// Also Python 2's `str`.
    Bytes(Rc<Vec<u8>>),
    Text(Rc<str>),
    /// A list, tuple or set.
    List(Rc<[Value]>),
    Dict(Rc<[(Value, Value)]>),
    /// A module's name, and a name in it.
    Global(Rc<(String, String)>),
    Object(Rc<Object>),
    /// A reference to something stored outside the pickle, such as a tensor's storage.
    Persistent(Rc<Value>),
}

/// What Python would make by calling `callable(*args)` and filling in the result.
#[derive(Debug, PartialEq)]
pub struct Object {
    pub callable: Value,
    pub args: Value,
    /// The argument of `__setstate__`.
    pub state: Option<Value>,
    /// What was appended to it.
    pub items: Vec<Value>,
    /// What was assigned by key, as in an `OrderedDict`.
    pub entries: Vec<(Value, Value)>,
}

impl Value {
    pub fn int(&self) -> Option<i64> {
        match *self {
            Self::Int(number) => Some(number),
            Self::Bool(flag) => Some(flag.into()),
            _ => None,
        }
    }

    /// A string of Python 2 or 3.
    pub fn text(&self) -> Option<&str> {
        self.text_within(usize::MAX)
    }

    /// A string of at most `max_bytes`. A pickle can use one long string many times over, so a loop over
    /// its values must not decode or copy long ones.
    pub fn text_within(&self, max_bytes: usize) -> Option<&str> {
        match self {
            Self::Text(text) if text.len() <= max_bytes => Some(text),
            Self::Bytes(bytes) if bytes.len() <= max_bytes => str::from_utf8(bytes).ok(),
            // How Python 3 writes bytes in the protocols that it shares with Python 2.
            Self::Object(call) if call.callable.global() == Some(("_codecs", "encode")) => {
                call.args.items()?.first()?.text_within(max_bytes)
            }
            _ => None,
        }
    }

    pub fn items(&self) -> Option<&[Self]> {
        if let Self::List(items) = self { Some(items) } else { None }
    }

    /// The pairs of a dict, or of an object that was filled like one.
    pub fn entries(&self) -> Option<&[(Self, Self)]> {
        match self {
            Self::Dict(entries) => Some(entries),
            Self::Object(object) => Some(&object.entries),
            _ => None,
        }
    }

    /// The entry under a string key.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let entry = self.entries()?.iter().rfind(|(known, _)| known.text_within(key.len()) == Some(key));
        entry.map(|(_, value)| value)
    }

    pub fn global(&self) -> Option<(&str, &str)> {
        if let Self::Global(name) = self { Some((&name.0, &name.1)) } else { None }
    }

    pub fn object(&self) -> Option<&Object> {
        if let Self::Object(object) = self { Some(object) } else { None }
    }
}

/// Reads one pickle, and leaves `input` just after it. Give it a buffered reader.
pub fn read(input: &mut dyn Read) -> Result<Value> {
    let mut machine =
        Machine { input, nodes: Vec::new(), stack: Vec::new(), marks: Vec::new(), memo: HashMap::new() };
    for _ in 0..MAX_OPCODES {
        match machine.array()? {
            [b'.'] => {
                let root = machine.pop()?;
                return Ok(resolve(&mut machine.nodes, root, 0)?.0);
            }
            [opcode] => machine.step(opcode)?,
        }
    }
    bail!("the pickle is beyond the limit of {MAX_OPCODES} instructions")
}

/// A value under construction. Containers refer to nodes by number, because a pickle memoizes a
/// container first and fills it afterwards.
enum Node {
    /// With the height of its tree.
    Done(Value, usize),
    List(Vec<usize>),
    /// Keys and values by turns.
    Dict(Vec<usize>),
    Object(Box<Call>),
    Persistent(usize),
    /// Being resolved, so that meeting it again is a cycle.
    Open,
}

#[derive(Default)]
struct Call {
    callable: usize,
    args: usize,
    state: Option<usize>,
    items: Vec<usize>,
    entries: Vec<usize>,
}

struct Machine<'a> {
    input: &'a mut dyn Read,
    nodes: Vec<Node>,
    stack: Vec<usize>,
    marks: Vec<usize>,
    memo: HashMap<u64, usize>,
}

impl Machine<'_> {
    /// Runs one instruction. The comments give the names in Python's `pickletools`.
    fn step(&mut self, opcode: u8) -> Result<()> {
        let node = match opcode {
            b']' | b')' | 0x8f => Node::List(Vec::new()), // EMPTY_LIST, _TUPLE, _SET
            b'}' => Node::Dict(Vec::new()),               // EMPTY_DICT
            b'l' | b't' | 0x91 => Node::List(self.pop_to_mark()?), // LIST, TUPLE, FROZENSET
            b'd' => Node::Dict(self.pop_to_mark()?),      // DICT
            0x85..=0x87 => Node::List(self.pop_many(opcode - 0x84)?), // TUPLE1 to TUPLE3
            b'Q' => Node::Persistent(self.pop()?),        // BINPERSID
            // REDUCE, NEWOBJ
            b'R' | 0x81 => {
                let args = self.pop()?;
                let callable = self.pop()?;
                Node::Object(Box::new(Call { callable, args, ..Call::default() }))
            }
            _ => match self.scalar(opcode)? {
                Some(value) => Node::Done(value, 0),
                None => return self.rearrange(opcode),
            },
        };
        self.stack.push(self.nodes.len());
        self.nodes.push(node);
        Ok(())
    }

    /// The value of an instruction that makes one with no parts.
    fn scalar(&mut self, opcode: u8) -> Result<Option<Value>> {
        Ok(Some(match opcode {
            b'N' => Value::None,
            0x88 | 0x89 => Value::Bool(opcode == 0x88),
            b'K' => Value::Int(self.number(1)? as i64),
            b'M' => Value::Int(self.number(2)? as i64),
            b'J' => Value::Int(i32::from_le_bytes(self.array()?).into()),
            b'I' | b'L' => Value::Int(self.line()?.trim_end_matches('L').parse().context(DAMAGED)?),
            0x8a => long(self.counted(1)?),
            0x8b => long(self.counted(4)?),
            b'G' => Value::Float(f64::from_be_bytes(self.array()?)),
            b'U' | b'C' => Value::Bytes(self.counted(1)?.into()),
            b'T' | b'B' => Value::Bytes(self.counted(4)?.into()),
            0x8e | 0x96 => Value::Bytes(self.counted(8)?.into()),
            0x8c => text(&self.counted(1)?),
            b'X' => text(&self.counted(4)?),
            0x8d => text(&self.counted(8)?),
            b'c' => Value::Global((self.line()?, self.line()?).into()),
            // STACK_GLOBAL
            0x93 => {
                let name = self.pop_name()?;
                let module = self.pop_name()?;
                Value::Global((module, name).into())
            }
            _ => return Ok(None),
        }))
    }

    /// The instructions that make no new value.
    fn rearrange(&mut self, opcode: u8) -> Result<()> {
        match opcode {
            0x80 => drop(self.number(1)?),             // PROTO
            0x95 => drop(self.number(8)?),             // FRAME
            b'(' => self.marks.push(self.stack.len()), // MARK
            b'0' => drop(self.pop()?),                 // POP
            b'1' => drop(self.pop_to_mark()?),         // POP_MARK
            b'2' => self.stack.push(self.top()?),      // DUP
            // BINPUT, LONG_BINPUT, MEMOIZE
            b'q' | b'r' | 0x94 => {
                let key = if opcode == 0x94 {
                    self.memo.len() as u64
                } else {
                    self.number(if opcode == b'q' { 1 } else { 4 })?
                };
                self.memo.insert(key, self.top()?);
            }
            // BINGET, LONG_BINGET
            b'h' | b'j' => {
                let key = self.number(if opcode == b'h' { 1 } else { 4 })?;
                self.stack.push(*self.memo.get(&key).context(DAMAGED)?);
            }
            // APPEND, SETITEM, BUILD, APPENDS, SETITEMS, ADDITEMS
            b'a' | b's' | b'b' | b'e' | b'u' | 0x90 => {
                let parts = match opcode {
                    b'a' | b'b' => self.pop_many(1)?,
                    b's' => self.pop_many(2)?,
                    _ => self.pop_to_mark()?,
                };
                let top = self.top()?;
                match (&mut self.nodes[top], opcode) {
                    (Node::Object(call), b'b') => call.state = parts.first().copied(),
                    (Node::Object(call), b's' | b'u') => call.entries.extend(parts),
                    (Node::Object(call), _) => call.items.extend(parts),
                    (Node::Dict(known), b's' | b'u') | (Node::List(known), b'a' | b'e' | 0x90) => {
                        known.extend(parts)
                    }
                    _ => bail!(DAMAGED),
                }
            }
            _ => bail!("it is not a pickle of plain data in protocol 1 to 5 (instruction 0x{opcode:02x})"),
        }
        Ok(())
    }

    fn top(&self) -> Result<usize> {
        self.stack.last().copied().context(DAMAGED)
    }

    fn pop(&mut self) -> Result<usize> {
        self.stack.pop().context(DAMAGED)
    }

    fn pop_many(&mut self, count: u8) -> Result<Vec<usize>> {
        Ok(self.stack.split_off(self.stack.len().checked_sub(count.into()).context(DAMAGED)?))
    }

    fn pop_to_mark(&mut self) -> Result<Vec<usize>> {
        let mark = self.marks.pop().filter(|&mark| mark <= self.stack.len()).context(DAMAGED)?;
        Ok(self.stack.split_off(mark))
    }

    fn pop_name(&mut self) -> Result<String> {
        let top = self.pop()?;
        match &self.nodes[top] {
            Node::Done(Value::Text(name), _) if name.len() <= MAX_LINE => Ok(name.to_string()),
            _ => bail!(DAMAGED),
        }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).ok().context(CUT_OFF)?;
        Ok(bytes)
    }

    /// An unsigned little-endian number of `len` bytes.
    fn number(&mut self, len: usize) -> Result<u64> {
        let mut bytes = [0; 8];
        self.input.read_exact(&mut bytes[..len]).ok().context(CUT_OFF)?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// Bytes after their count. Memory follows the bytes that are there, not the count.
    fn counted(&mut self, count_len: usize) -> Result<Vec<u8>> {
        let count = self.number(count_len)?;
        let mut bytes = Vec::new();
        ensure!(self.input.take(count).read_to_end(&mut bytes)? as u64 == count, CUT_OFF);
        Ok(bytes)
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        while line.len() <= MAX_LINE {
            match self.array()? {
                [b'\n'] => return Ok(line),
                [byte] => line.push(byte.into()),
            }
        }
        bail!(DAMAGED)
    }
}

fn text(bytes: &[u8]) -> Value {
    Value::Text(String::from_utf8_lossy(bytes).into())
}

fn long(bytes: Vec<u8>) -> Value {
    if bytes.len() > 8 {
        return Value::BigInt(bytes.into());
    }
    let sign = bytes.last().map_or(0, |&top| i64::from(top as i8) >> 7);
    Value::Int(bytes.iter().rev().fold(sign, |number, &byte| number << 8 | i64::from(byte)))
}

/// Turns a node into a value and its height. A node that is used twice is resolved once and shared.
fn resolve(nodes: &mut [Node], number: usize, depth: usize) -> Result<(Value, usize)> {
    let check = |levels: usize| {
        ensure!(levels <= MAX_NESTING, "the pickle is nested beyond the limit of {MAX_NESTING} levels");
        Ok(())
    };
    check(depth)?;
    let node = std::mem::replace(&mut nodes[number], Node::Open);
    let mut height = 0;
    let mut part = |number: usize| -> Result<Value> {
        let (value, below) = resolve(nodes, number, depth + 1)?;
        height = height.max(below + 1);
        Ok(value)
    };
    let pairs = |values: Vec<Value>| -> Result<Vec<(Value, Value)>> {
        let (pairs, rest) = values.as_chunks::<2>();
        ensure!(rest.is_empty(), DAMAGED);
        Ok(pairs.iter().cloned().map(Into::into).collect())
    };
    let value = match node {
        Node::Open => bail!("the pickle holds a value that contains itself"),
        Node::Done(value, known) => {
            height = known;
            value
        }
        Node::List(items) => Value::List(items.into_iter().map(part).collect::<Result<_>>()?),
        Node::Dict(entries) => {
            Value::Dict(pairs(entries.into_iter().map(part).collect::<Result<_>>()?)?.into())
        }
        Node::Persistent(id) => Value::Persistent(part(id)?.into()),
        Node::Object(call) => Value::Object(Rc::new(Object {
            callable: part(call.callable)?,
            args: part(call.args)?,
            state: call.state.map(&mut part).transpose()?,
            items: call.items.into_iter().map(&mut part).collect::<Result<_>>()?,
            entries: pairs(call.entries.into_iter().map(&mut part).collect::<Result<_>>()?)?,
        })),
    };
    check(height)?;
    nodes[number] = Node::Done(value.clone(), height);
    Ok((value, height))
}
