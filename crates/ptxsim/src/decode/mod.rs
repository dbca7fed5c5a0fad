//! Turns statements into instructions. Each family of opcodes has a file, which holds what they compute.

mod access;
mod address;
mod allocation;
mod async_copy;
mod atomic;
mod bits;
mod collective;
mod compare;
mod control;
mod convert;
mod decoder;
mod float;
mod integer;
mod lanewise;
mod matrix;
mod moves;
mod ranks;

use allocation::Allocation;
use decoder::Decoder;

use crate::error::{Result, bail};
use crate::instruction::{Instruction, Op};
use crate::machine::registers::{Layout, Slot};
use crate::syntax::{Entry, Statement};

pub struct Program {
    /// One instruction for each statement. The last is an unguarded exit.
    pub code: Vec<Instruction>,
    pub layout: Layout,
}

pub fn decode(entry: &Entry) -> Result<Program> {
    let mut allocation = Allocation::new(entry);
    let mut code = Vec::with_capacity(entry.statements.len());
    for statement in &entry.statements {
        let Statement { line, mnemonic, .. } = statement;
        let instruction = instruction(entry, statement, &mut allocation);
        code.push(instruction.map_err(|error| error.at(format_args!("line {line}, `{mnemonic}`")))?);
    }
    ranks::assign(&mut code);
    Ok(Program { code, layout: allocation.layout })
}

fn instruction(entry: &Entry, statement: &Statement, allocation: &mut Allocation) -> Result<Instruction> {
    let mut decoder = Decoder::new(entry, statement, allocation);
    if ["approx", "full", "ftz"].iter().any(|modifier| decoder.take(modifier)) {
        bail!("approximate and flushing instructions are refused");
    }
    if decoder.take("local") {
        bail!("local memory is refused");
    }
    let guard = match &statement.guard {
        Some(guard) => decoder.source_of::<bool>(guard)?,
        None => Slot::TRUE,
    };
    let op = op(&mut decoder)?;
    decoder.finish()?;
    let is_meeting_point = statement.is_labelled || op.waits_for_warp();
    Ok(Instruction { op, guard, is_meeting_point, rank: 0, line: statement.line as u32 })
}

fn op(decoder: &mut Decoder) -> Result<Op> {
    match decoder.opcode {
        "mov" => moves::mov(decoder),
        "cvta" => moves::convert_address(decoder),
        "selp" => moves::select(decoder),
        "slct" => moves::select_by_sign(decoder),
        "cvt" => convert::decode(decoder),
        "setp" => compare::set_predicate(decoder),
        "set" => compare::set(decoder),
        "ld" | "ldu" | "st" => access::decode(decoder),
        "atom" | "red" => atomic::decode(decoder),
        "cp" => async_copy::decode(decoder),
        "ldmatrix" => matrix::load(decoder),
        "mma" => matrix::multiply(decoder),
        "shfl" => collective::shuffle(decoder),
        "redux" => collective::reduce(decoder),
        "vote" => collective::vote(decoder),
        "bra" | "brx" | "ret" | "exit" | "trap" => control::jump(decoder),
        "bar" | "barrier" => control::barrier(decoder),
        "griddepcontrol" | "prefetch" | "membar" | "fence" => Ok(control::no_op(decoder)),
        "and" | "or" | "xor" | "not" | "cnot" | "lop3" | "shl" | "shr" | "shf" | "popc" | "clz" | "bfind"
        | "brev" | "bfe" | "bfi" | "prmt" | "szext" | "bmsk" => bits::decode(decoder),
        _ if decoder.has_float_type() => float::decode(decoder),
        _ => integer::decode(decoder),
    }
}
