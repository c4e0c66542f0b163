//! Gives each virtual register its rows. Compilers name thousands of temporaries; those that live
//! within one basic block share rows, which keeps a warp's registers in the host's cache.

use crate::machine::Slot;
use crate::ptx::{Body, Operand, Statement};

#[derive(Clone, Copy)]
struct Life {
    block: usize,
    last_use: usize,
    is_temporary: bool,
}

/// Calls `visit` with each register, sources first, and whether all active lanes overwrite it.
fn visit_registers(statement: &Statement, mut visit: impl FnMut(usize, bool)) {
    for source in statement.guard.iter().chain(statement.operands.iter().skip(1)) {
        source.visit_registers(&mut |id| visit(id, false));
    }
    if let Some(first) = statement.operands.first() {
        let is_source = matches!(first, Operand::Offset(..))
            || ["bar", "brx", "nanosleep", "wgmma"].iter().any(|name| statement.opcode.starts_with(name));
        first.visit_registers(&mut |id| visit(id, !is_source && statement.guard.is_none()));
    }
}

/// Each register's slot, and the number of rows used.
pub fn assign(body: &Body, is_join: &[bool]) -> (Vec<Slot>, u32) {
    let mut lives = vec![None; body.registers.len()];
    let mut block = 0;
    for (pc, statement) in body.statements.iter().enumerate() {
        block += usize::from(is_join[pc]);
        visit_registers(statement, |id, overwritten| {
            let life = lives[id].get_or_insert(Life { block, last_use: pc, is_temporary: overwritten });
            life.last_use = pc;
            life.is_temporary &= life.block == block;
        });
    }

    let mut slots = vec![Slot::SINK; lives.len()];
    let mut rows = Slot::RESERVED_ROWS;
    let mut free = Vec::new();
    for (pc, statement) in body.statements.iter().enumerate() {
        visit_registers(statement, |id, _| {
            if slots[id] == Slot::SINK {
                let is_temporary = lives[id].is_some_and(|life| life.is_temporary);
                let mut take = || {
                    free.pop_if(|_| is_temporary).unwrap_or_else(|| {
                        rows += 1;
                        rows - 1
                    })
                };
                let low = take();
                let high = if body.registers[id].width() == 64 { take() } else { Slot::ZERO.high };
                slots[id] = Slot { low, high };
            }
        });
        visit_registers(statement, |id, _| {
            if lives[id].take_if(|life| life.is_temporary && life.last_use == pc).is_some() {
                free.push(slots[id].low);
                free.extend(slots[id].is_wide().then_some(slots[id].high));
            }
        });
    }
    (slots, rows)
}
