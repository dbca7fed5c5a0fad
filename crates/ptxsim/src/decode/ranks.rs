//! Orders instructions so that diverged lanes meet again early.
//!
//! The order of the text will not do, because NVRTC moves cold blocks to the end of the kernel. In reverse
//! postorder, both sides of a branch come before the place where they join. Only speed depends on this order,
//! since lanes wait for each other wherever it matters.

use crate::instruction::{Instruction, Op};

pub fn assign(code: &mut [Instruction]) {
    let mut is_visited = vec![false; code.len()];
    let mut next_rank = code.len() as u32;
    let mut stack = vec![(0, successors(code, 0))];
    is_visited[0] = true;
    while let Some((position, unvisited)) = stack.last_mut() {
        match unvisited.pop() {
            Some(successor) if is_visited[successor] => {}
            Some(successor) => {
                is_visited[successor] = true;
                stack.push((successor, successors(code, successor)));
            }
            None => {
                next_rank -= 1;
                code[*position].rank = next_rank;
                stack.pop();
            }
        }
    }
}

/// The last successor is visited first, and so ranks last. That is usually a loop's exit.
fn successors(code: &[Instruction], position: usize) -> Vec<usize> {
    let instruction = &code[position];
    let (mut successors, is_jump) = match &instruction.op {
        Op::Branch(target) => (vec![*target], true),
        Op::IndexedBranch { targets, .. } => (targets.to_vec(), true),
        Op::Exit => (Vec::new(), true),
        _ => (Vec::new(), false),
    };
    if !is_jump || !instruction.guard.is_always_true() {
        successors.push(position + 1);
    }
    successors.sort_unstable();
    successors
}
