//! Parses one kernel: resolves scoped names and labels, lays out variables, and inlines calls.

use super::lexer::Lexer;
use super::variable::{Variable, parameters};
use super::{Literal, Module, Operand, Space, Statement, Type};
use crate::error::{Result, bail, ensure, error};
use std::{collections::HashMap, ops::Range};

const MAX_CALL_DEPTH: usize = 32;
/// The label that ends an inlined function. No PTX name can clash with it.
const RETURN: &str = "<return>";

#[derive(Default)]
pub struct Body<'a> {
    pub line: u32,
    pub statements: Vec<Statement<'a>>,
    pub registers: Vec<Type>,
    pub parameters: Vec<Range<usize>>,
    /// Static shared memory, padded to where dynamic shared memory starts.
    pub shared_bytes: usize,
    pub local_bytes: usize,
    pub required_block: Option<[u32; 3]>,
    pub max_threads: Option<u32>,
}

#[derive(Default)]
struct Scope<'a> {
    parent: Option<usize>,
    names: HashMap<String, Operand<'a>>,
    /// `%r<9>` declares a family: its first register, and how many there are.
    families: HashMap<&'a str, (usize, usize)>,
    labels: HashMap<&'a str, usize>,
    branch_tables: HashMap<&'a str, Vec<&'a str>>,
}

struct Parser<'a> {
    module: &'a Module,
    body: Body<'a>,
    scopes: Vec<Scope<'a>>,
    scope: usize,
    /// The statement, scope and label of each branch, resolved once all labels are known.
    branches: Vec<(usize, usize, &'a str)>,
    call_depth: usize,
    line: u32,
}

impl<'a> Body<'a> {
    pub fn parse(module: &'a Module, name: &str) -> Result<Self> {
        let Some(&position) = module.entries.get(name) else { bail!(NotFound, "no kernel is named {name}") };
        let mut parser = Parser {
            module,
            body: Body { line: position.line, ..Body::default() },
            scopes: vec![Scope::default()],
            scope: 0,
            branches: Vec::new(),
            call_depth: 0,
            line: position.line,
        };
        let parsed = parser.kernel(&mut Lexer { text: &module.text, position });
        parsed.map_err(|error| error.at(format!("kernel {name}, line {}", parser.line)))?;
        Ok(parser.body)
    }
}

fn dimensions(lexer: &mut Lexer) -> Result<[u32; 3]> {
    let mut sizes = [1; 3];
    for size in &mut sizes {
        *size = lexer.integer()? as u32;
        if !lexer.accept(",") {
            break;
        }
    }
    Ok(sizes)
}

impl<'a> Parser<'a> {
    fn kernel(&mut self, lexer: &mut Lexer<'a>) -> Result {
        self.enter(Some(0));
        let mut used = 0;
        for parameter in parameters(lexer)? {
            let offset = parameter.place(&mut used);
            self.body.parameters.push(offset..used);
            self.declare(parameter.name, Operand::Variable(Space::Param, offset as u64));
        }
        loop {
            match lexer.take() {
                "{" => break,
                ".reqntid" => self.body.required_block = Some(dimensions(lexer)?),
                ".maxntid" => {
                    self.body.max_threads = dimensions(lexer)?.into_iter().reduce(u32::saturating_mul)
                }
                ".minnctapersm" | ".maxnctapersm" | ".maxnreg" => drop(lexer.integer()?),
                ".pragma" => drop(lexer.skip_item()?),
                other => bail!(InvalidPtx, "unknown directive `{other}`"),
            }
        }
        self.block(lexer)?;
        self.push("ret", None, Vec::new());
        let dynamic = self.module.shared.iter().filter(|variable| variable.size == 0);
        let align = dynamic.map(|variable| variable.align).max().unwrap_or(1);
        self.body.shared_bytes = self.body.shared_bytes.next_multiple_of(align);
        self.resolve_branches()
    }

    fn enter(&mut self, parent: Option<usize>) {
        self.scope = self.scopes.len();
        self.scopes.push(Scope { parent, ..Scope::default() });
    }

    fn declare(&mut self, name: String, meaning: Operand<'a>) {
        self.scopes[self.scope].names.insert(name, meaning);
    }

    fn visible(&self, from: usize) -> impl Iterator<Item = &Scope<'a>> {
        std::iter::successors(Some(&self.scopes[from]), |scope| scope.parent.map(|id| &self.scopes[id]))
    }

    fn push(&mut self, opcode: &'a str, guard: Option<Operand<'a>>, operands: Vec<Operand<'a>>) {
        self.body.statements.push(Statement {
            line: self.line,
            opcode,
            guard,
            operands,
            targets: Vec::new(),
        });
    }

    /// Parses up to the brace that closes the current scope.
    fn block(&mut self, lexer: &mut Lexer<'a>) -> Result {
        let outermost = self.scope;
        loop {
            let token = lexer.take();
            self.line = lexer.position.line;
            match token {
                "{" => self.enter(Some(self.scope)),
                "}" if self.scope == outermost => return Ok(()),
                "}" => self.scope = self.scopes[self.scope].parent.unwrap_or(outermost),
                ";" => {}
                ".loc" => lexer.skip_line(),
                ".pragma" => drop(lexer.skip_item()?),
                ".reg" => self.registers(lexer)?,
                // The parameters of an inlined call live in local memory.
                ".shared" | ".local" | ".param" => {
                    let variable = Variable::parse(lexer)?;
                    let (space, used) = match token {
                        ".shared" => (Space::Shared, &mut self.body.shared_bytes),
                        _ => (Space::Local, &mut self.body.local_bytes),
                    };
                    let address = Operand::Variable(space, variable.place(used) as u64);
                    self.declare(variable.name, address);
                }
                "@" => {
                    let guard = self.operand(lexer)?;
                    self.instruction(lexer.take(), Some(guard), lexer)?;
                }
                _ if lexer.accept(":") => {
                    let scope = &mut self.scopes[self.scope];
                    if lexer.accept(".branchtargets") {
                        scope.branch_tables.insert(token, lexer.list(";", |lexer| Ok(lexer.take()))?);
                    } else {
                        scope.labels.insert(token, self.body.statements.len());
                    }
                }
                _ => self.instruction(token, None, lexer)?,
            }
        }
    }

    fn registers(&mut self, lexer: &mut Lexer<'a>) -> Result {
        let name = lexer.take();
        let ty = name.strip_prefix('.').and_then(Type::parse);
        let ty = ty.ok_or_else(|| error!(InvalidPtx, "unsupported register type `{name}`"))?;
        let declared = lexer.list(";", |lexer| {
            let name = lexer.take();
            let first = self.body.registers.len();
            let mut count = 1;
            if lexer.accept("<") {
                count = lexer.integer()? as usize;
                ensure!(count < 1 << 24, InvalidPtx, "too many registers");
                lexer.expect(">")?;
                self.scopes[self.scope].families.insert(name, (first, count));
            } else {
                self.declare(name.to_owned(), Operand::Register(first));
            }
            self.body.registers.resize(first + count, ty);
            Ok(())
        });
        declared.map(drop)
    }

    fn instruction(&mut self, opcode: &'a str, guard: Option<Operand<'a>>, lexer: &mut Lexer<'a>) -> Result {
        if matches!(opcode, "call" | "call.uni") {
            ensure!(guard.is_none(), InvalidPtx, "a guarded call is not supported");
            return self.inline_call(lexer);
        }
        let mut operands = lexer.list(";", |lexer| self.operand(lexer))?;
        let here = self.body.statements.len();
        match opcode {
            "ret" | "ret.uni" if self.call_depth > 0 => {
                self.branches.push((here, self.scope, RETURN));
                self.push("bra", guard, operands);
                return Ok(());
            }
            "bra" | "bra.uni" | "brx.idx" | "brx.idx.uni" => {
                let Some(Operand::Name(label)) = operands.pop() else {
                    bail!(InvalidPtx, "expected a label")
                };
                let table = self.visible(self.scope).find_map(|scope| scope.branch_tables.get(label));
                let labels = table.cloned().unwrap_or_else(|| vec![label]);
                self.branches.extend(labels.into_iter().map(|label| (here, self.scope, label)));
            }
            _ => {}
        }
        self.push(opcode, guard, operands);
        Ok(())
    }

    fn inline_call(&mut self, lexer: &mut Lexer<'a>) -> Result {
        let mut arguments = Vec::new();
        if lexer.accept("(") {
            arguments = lexer.list(")", |lexer| self.operand(lexer))?;
            lexer.expect(",")?;
        }
        let name = lexer.take();
        if lexer.accept(",") {
            lexer.expect("(")?;
            arguments.extend(lexer.list(")", |lexer| self.operand(lexer))?);
        }
        let Some(&position) = self.module.functions.get(name) else {
            // An assertion that holds never reaches this call.
            ensure!(name == "__assertfail", InvalidPtx, "`{name}` is not defined in this module");
            self.push("trap", None, Vec::new());
            return Ok(());
        };
        ensure!(self.call_depth < MAX_CALL_DEPTH, InvalidPtx, "recursion is not supported");
        let mut callee = Lexer { text: lexer.text, position };
        let mut formals = parameters(&mut callee)?;
        callee.take();
        formals.extend(parameters(&mut callee)?);
        ensure!(formals.len() == arguments.len(), InvalidPtx, "wrong number of arguments for `{name}`");
        callee.accept(".noreturn");
        callee.expect("{")?;

        let caller = self.scope;
        self.enter(Some(0));
        for (formal, argument) in formals.into_iter().zip(arguments) {
            self.declare(formal.name, argument);
        }
        self.call_depth += 1;
        self.block(&mut callee)?;
        self.call_depth -= 1;
        self.scopes[self.scope].labels.insert(RETURN, self.body.statements.len());
        self.scope = caller;
        Ok(())
    }

    fn operand(&mut self, lexer: &mut Lexer<'a>) -> Result<Operand<'a>> {
        if lexer.peek().starts_with(|first: char| first == '-' || first.is_ascii_digit()) {
            return Ok(Operand::Literal(lexer.literal()?));
        }
        match lexer.take() {
            "{" => {
                let mut items = lexer.list("}", |lexer| self.operand(lexer))?;
                Ok(if items.len() == 1 { items.remove(0) } else { Operand::Vector(items) })
            }
            "[" => {
                let address = self.operand(lexer)?;
                lexer.expect("]")?;
                Ok(if let Operand::Offset(..) = address {
                    address
                } else {
                    Operand::Offset(address.into(), 0)
                })
            }
            "!" => match self.lookup(lexer.take()) {
                Operand::Register(id) => Ok(Operand::Negated(id)),
                _ => bail!(InvalidPtx, "`!` needs a predicate register"),
            },
            name => {
                let value = self.lookup(name);
                Ok(if lexer.accept("|") {
                    Operand::Pair(vec![value, self.lookup(lexer.take())])
                } else if lexer.accept("+") || lexer.peek() == "-" {
                    Operand::Offset(value.into(), lexer.integer()?)
                } else {
                    value
                })
            }
        }
    }

    fn lookup(&mut self, name: &'a str) -> Operand<'a> {
        let family = name.trim_end_matches(|last: char| last.is_ascii_digit());
        let index = name[family.len()..].parse::<usize>().ok();
        for scope in self.visible(self.scope) {
            if let (Some(index), Some(&(first, count))) = (index, scope.families.get(family))
                && index < count
            {
                return Operand::Register(first + index);
            }
            if let Some(meaning) = scope.names.get(name) {
                return meaning.clone();
            }
        }
        // A module's shared variable takes space only in the kernels that name it.
        if let Some(variable) = self.module.shared.iter().find(|variable| variable.name == name) {
            let address = match variable.size {
                0 => Operand::DynamicShared,
                _ => Operand::Variable(Space::Shared, variable.place(&mut self.body.shared_bytes) as u64),
            };
            self.scopes[0].names.insert(name.to_owned(), address.clone());
            return address;
        }
        match self.module.globals.iter().find(|(variable, _)| variable.name == name) {
            Some(&(_, address)) => Operand::Variable(Space::Global, address),
            None if name == "WARP_SZ" => Operand::Literal(Literal::Integer(32)),
            None => Operand::Name(name),
        }
    }

    fn resolve_branches(&mut self) -> Result {
        for (statement, scope, label) in std::mem::take(&mut self.branches) {
            self.line = self.body.statements[statement].line;
            let target = self.visible(scope).find_map(|scope| scope.labels.get(label).copied());
            let target = target.ok_or_else(|| error!(InvalidPtx, "unknown label `{label}`"))?;
            self.body.statements[statement].targets.push(target);
        }
        Ok(())
    }
}
