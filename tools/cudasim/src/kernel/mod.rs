//! A kernel, decoded once and ready to run.

mod flow;
mod rows;

use crate::error::Result;
use crate::isa::{Decoder, Inputs, Instruction};
use crate::ptx::{Body, Module};
use std::ops::Range;

pub struct Kernel {
    pub name: String,
    pub line: u32,
    pub instructions: Vec<Instruction>,
    pub flow: flow::Flow,
    pub inputs: Inputs,
    pub parameters: Vec<Range<usize>>,
    pub shared_bytes: usize,
    pub local_bytes: usize,
    pub required_block: Option<[u32; 3]>,
    pub max_threads: Option<u32>,
}

impl Kernel {
    pub fn decode(module: &Module, name: &str) -> Result<Self> {
        let body = Body::parse(module, name)?;
        let flow = flow::Flow::analyse(&body.statements);
        let (slots, rows) = rows::assign(&body, &flow.is_join);
        let mut inputs = Inputs::new(rows);
        let decoded = body.statements.iter().map(|statement| {
            Decoder::decode(statement, &body, &slots, module.target, &mut inputs).map_err(|error| {
                error.at(format!("kernel {name}, line {} ({})", statement.line, statement.opcode))
            })
        });
        Ok(Self {
            name: name.to_owned(),
            instructions: decoded.collect::<Result<_>>()?,
            line: body.line,
            flow,
            inputs,
            parameters: body.parameters,
            shared_bytes: body.shared_bytes,
            local_bytes: body.local_bytes,
            required_block: body.required_block,
            max_threads: body.max_threads,
        })
    }
}
