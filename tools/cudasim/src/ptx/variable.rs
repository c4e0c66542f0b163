//! Declarations of variables and parameters.

use super::{Type, lexer::Lexer};
use crate::error::{Result, bail, ensure, error};

#[derive(Clone)]
pub struct Variable {
    pub name: String,
    pub align: usize,
    /// Zero for an array of unstated length.
    pub size: usize,
    pub initial: Vec<u8>,
}

impl Variable {
    /// Parses what follows the state space, as in `.align 8 .b8 name[24]`.
    pub fn parse(lexer: &mut Lexer) -> Result<Self> {
        let mut ty = None;
        let mut align = None;
        let mut count = 1;
        let mut is_pointer = false;
        while let Some(directive) = lexer.peek().strip_prefix('.') {
            lexer.take();
            match directive {
                "align" if is_pointer => drop(lexer.integer()?),
                "align" => align = Some(lexer.integer()? as usize),
                "ptr" => is_pointer = true,
                "global" | "shared" | "const" | "local" if is_pointer => {}
                "v2" => count = 2,
                "v4" => count = 4,
                _ => {
                    ty = Some(
                        Type::parse(directive).ok_or_else(|| error!(InvalidPtx, "unknown `.{directive}`"))?,
                    )
                }
            }
        }
        let name = lexer.take().to_owned();
        let Some(ty) = ty else { bail!(InvalidPtx, "`{name}` has no type") };
        let mut size = ty.bytes() * count;
        let align = align.unwrap_or(size);
        while lexer.accept("[") {
            let length = if lexer.peek() == "]" { 0 } else { lexer.integer()? };
            size = size.saturating_mul(length as usize);
            lexer.expect("]")?;
        }
        ensure!(
            align.is_power_of_two() && size < 1 << 32,
            InvalidPtx,
            "`{name}` has a bad size or alignment"
        );
        let mut initial = Vec::new();
        if lexer.accept("=") {
            while lexer.peek() != ";" {
                if !["{", "}", ","].iter().any(|mark| lexer.accept(mark)) {
                    initial.extend(&lexer.literal()?.bits(ty).to_le_bytes()[..ty.bytes()]);
                }
            }
        }
        Ok(Self { name, align, size: size.max(initial.len()), initial })
    }

    /// Appends the variable to a space of `used` bytes, and returns its offset.
    pub fn place(&self, used: &mut usize) -> usize {
        let offset = used.next_multiple_of(self.align);
        *used = offset + self.size;
        offset
    }
}

/// Parses a parenthesised parameter list, if there is one.
pub fn parameters(lexer: &mut Lexer) -> Result<Vec<Variable>> {
    if !lexer.accept("(") {
        return Ok(Vec::new());
    }
    lexer.list(")", |lexer| {
        lexer.expect(".param")?;
        Variable::parse(lexer)
    })
}
