//! Branches, barriers, and instructions that do nothing when blocks run one after another.

use super::decoder::Decoder;
use crate::error::{Result, bail};
use crate::instruction::Op;

pub fn jump(decoder: &mut Decoder) -> Result<Op> {
    decoder.take("uni");
    let scopes = &decoder.entry.scopes;
    match decoder.opcode {
        "bra" => Ok(Op::Branch(scopes.label(decoder.scope, decoder.symbol()?)?)),
        "brx" => {
            decoder.require(&["idx"])?;
            let index = decoder.source::<u32>()?;
            let targets = scopes.table(decoder.scope, decoder.symbol()?)?.into();
            Ok(Op::IndexedBranch { index, targets })
        }
        "trap" => Ok(Op::scalar(|_, _| bail!("the kernel trapped"))),
        _ => Ok(Op::Exit),
    }
}

pub fn barrier(decoder: &mut Decoder) -> Result<Op> {
    decoder.require(&["sync"])?;
    if decoder.take("warp") {
        return Ok(Op::WarpBarrier { members: decoder.source::<u32>()? });
    }
    decoder.ignore(|modifier| matches!(modifier, "cta" | "aligned"));
    if decoder.immediate()? != 0 || decoder.peek(0).is_some() {
        bail!("only barrier 0, for the whole block, is supported");
    }
    Ok(Op::BlockBarrier)
}

pub fn no_op(decoder: &mut Decoder) -> Op {
    decoder.ignore(|_| true);
    decoder.skip_operands();
    Op::scalar(|_, _| Ok(()))
}
