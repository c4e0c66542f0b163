//! The top level of a PTX file. Bodies are only located here, and parsed when a kernel is asked for.

use super::lexer::{Lexer, Position};
use super::variable::{Variable, parameters};
use crate::error::{Result, bail, ensure, error};
use std::collections::HashMap;
use std::fmt;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Target {
    /// 80 for `sm_80`.
    pub arch: u32,
    /// Whether it runs on that architecture alone, as `sm_90a` does.
    pub is_specific: bool,
}

impl Target {
    fn parse(name: &str) -> Option<Self> {
        let number = name.strip_prefix("sm_")?;
        let arch = number.strip_suffix('a').unwrap_or(number).parse().ok()?;
        Some(Self { arch, is_specific: number.ends_with('a') })
    }

    pub fn runs_on(self, arch: u32) -> bool {
        if self.is_specific { self.arch == arch } else { self.arch <= arch }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "sm_{}{}", self.arch, if self.is_specific { "a" } else { "" })
    }
}

#[derive(Default)]
pub struct Module {
    pub(super) text: String,
    pub version: (u32, u32),
    pub target: Target,
    /// Where each kernel's parameter list starts.
    pub(super) entries: HashMap<String, Position>,
    /// Where each device function's list of results starts.
    pub(super) functions: HashMap<String, Position>,
    pub(super) shared: Vec<Variable>,
    /// `.global` and `.const` variables, with the addresses that the loader gives them.
    pub globals: Vec<(Variable, u64)>,
}

impl Module {
    pub fn parse(text: String) -> Result<Self> {
        let mut module = Self::default();
        let mut lexer = Lexer { text: &text, position: Position::START };
        while !lexer.peek().is_empty() {
            module.item(&mut lexer).map_err(|error| error.at(format!("line {}", lexer.position.line)))?;
        }
        ensure!(
            module.version.0 > 0 && module.target.arch > 0,
            InvalidPtx,
            "`.version` or `.target` is missing"
        );
        Ok(Self { text, ..module })
    }

    fn item(&mut self, lexer: &mut Lexer) -> Result {
        match lexer.take() {
            ".version" => {
                let parts = lexer.take().split_once('.');
                let version = parts.and_then(|(major, minor)| major.parse().ok().zip(minor.parse().ok()));
                self.version = version.ok_or_else(|| error!(InvalidPtx, "bad `.version`"))?;
            }
            ".target" => {
                let name = lexer.take();
                self.target =
                    Target::parse(name).ok_or_else(|| error!(InvalidPtx, "unsupported target `{name}`"))?;
                while lexer.accept(",") {
                    lexer.take();
                }
            }
            ".address_size" => lexer.expect("64")?,
            ".visible" | ".extern" | ".weak" | ".common" => {}
            ".file" => lexer.skip_line(),
            ".section" | ".pragma" => drop(lexer.skip_item()?),
            ".entry" => {
                self.entries.insert(lexer.take().to_owned(), lexer.position);
                lexer.skip_item()?;
            }
            ".func" => {
                let start = lexer.position;
                parameters(lexer)?;
                let name = lexer.take();
                if lexer.skip_item()? {
                    self.functions.insert(name.to_owned(), start);
                }
            }
            ".shared" => self.shared.extend(lexer.list(";", Variable::parse)?),
            ".global" | ".const" => {
                self.globals.push((Variable::parse(lexer)?, 0));
                lexer.expect(";")?;
            }
            other => bail!(InvalidPtx, "unexpected `{other}`; only PTX text can be loaded"),
        }
        Ok(())
    }
}
