//! Splits PTX into words, directives and punctuation.

use super::Literal;
use crate::error::{Result, ensure, error};

#[derive(Clone, Copy)]
pub struct Position {
    offset: usize,
    pub line: u32,
}

impl Position {
    pub const START: Self = Self { offset: 0, line: 1 };
}

#[derive(Clone, Copy)]
pub struct Lexer<'a> {
    pub text: &'a str,
    pub position: Position,
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | b'%') || !byte.is_ascii()
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.position.offset..]
    }

    pub fn skip_line(&mut self) {
        self.position.offset += self.rest().find('\n').unwrap_or(self.rest().len());
    }

    fn skip_blanks(&mut self) {
        loop {
            match self.rest().as_bytes() {
                [b'/', b'/', ..] => self.skip_line(),
                [b'/', b'*', ..] => {
                    let length = self.rest().find("*/").map_or(self.rest().len(), |end| end + 2);
                    self.position.line += self.rest()[..length].matches('\n').count() as u32;
                    self.position.offset += length;
                }
                [byte, ..] if byte.is_ascii_whitespace() => {
                    self.position.line += u32::from(*byte == b'\n');
                    self.position.offset += 1;
                }
                _ => return,
            }
        }
    }

    /// The next token, which is empty at the end of the text.
    pub fn take(&mut self) -> &'a str {
        self.skip_blanks();
        let rest = self.rest();
        let bytes = rest.as_bytes();
        let length = match bytes.first() {
            None => 0,
            Some(b'"') => rest[1..].find('"').map_or(rest.len(), |end| end + 2),
            Some(b'.') => 1 + bytes[1..].iter().take_while(|&&byte| is_word(byte)).count(),
            Some(&first) if is_word(first) => {
                let mut end = 1;
                loop {
                    match bytes[end..] {
                        [b':', b':', ..] => end += 2,
                        [b'e' | b'E', b'-' | b'+', ..]
                            if first.is_ascii_digit() && rest[..end].contains('.') =>
                        {
                            end += 2
                        }
                        [byte, ..] if is_word(byte) || byte == b'.' => end += 1,
                        _ => break end,
                    }
                }
            }
            Some(_) => 1,
        };
        self.position.offset += length;
        &rest[..length]
    }

    pub fn peek(&self) -> &'a str {
        { *self }.take()
    }

    pub fn accept(&mut self, token: &str) -> bool {
        let mut ahead = *self;
        let found = ahead.take() == token;
        if found {
            *self = ahead;
        }
        found
    }

    pub fn expect(&mut self, token: &str) -> Result {
        let found = self.take();
        ensure!(found == token, InvalidPtx, "expected `{token}`, found `{found}`");
        Ok(())
    }

    /// Skips past the next `;`, or past the next balanced pair of braces. Says whether it was braces.
    pub fn skip_item(&mut self) -> Result<bool> {
        let mut depth = 0;
        loop {
            match self.take() {
                "" => return Err(error!(InvalidPtx, "the text ends early")),
                ";" if depth == 0 => return Ok(false),
                "}" if depth == 1 => return Ok(true),
                "{" => depth += 1,
                "}" => depth -= 1,
                _ => {}
            }
        }
    }

    pub fn literal(&mut self) -> Result<Literal> {
        let negative = self.accept("-");
        let word = self.take();
        let literal = parse_literal(word).ok_or_else(|| error!(InvalidPtx, "`{word}` is not a number"))?;
        Ok(match literal {
            Literal::Integer(value) if negative => Literal::Integer(value.wrapping_neg()),
            Literal::Single(bits) if negative => Literal::Single(bits ^ 1 << 31),
            Literal::Double(value) if negative => Literal::Double(-value),
            _ => literal,
        })
    }

    pub fn integer(&mut self) -> Result<u64> {
        match self.literal()? {
            Literal::Integer(value) => Ok(value),
            _ => Err(error!(InvalidPtx, "expected an integer")),
        }
    }

    /// Reads comma-separated items up to and including `close`.
    pub fn list<T>(&mut self, close: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.accept(close) {
            if !items.is_empty() {
                self.expect(",")?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }
}

fn parse_literal(word: &str) -> Option<Literal> {
    let word = word.trim_end_matches('U');
    let digits = |skip: usize, radix| u64::from_str_radix(&word[skip..], radix).ok();
    Some(match word.as_bytes() {
        [b'0', b'f' | b'F', ..] => Literal::Single(digits(2, 16)? as u32),
        [b'0', b'd' | b'D', ..] => Literal::Double(f64::from_bits(digits(2, 16)?)),
        [b'0', b'x' | b'X', ..] => Literal::Integer(digits(2, 16)?),
        [b'0', b'b' | b'B', ..] => Literal::Integer(digits(2, 2)?),
        _ if word.contains('.') => Literal::Double(word.parse().ok()?),
        [b'0', ..] => Literal::Integer(digits(0, 8)?),
        _ => Literal::Integer(digits(0, 10)?),
    })
}
