//! Assembles `kernels/wgsl` into one module for each kernel, and validates every form of each with naga.
//!
//! A file is a list of sections, in which a few lines start with `#`:
//! - `#kernel NAME` starts a kernel, which defines `fn run(group: u32)`. `#part NAME` starts shared code.
//! - `#use A, B` brings in parts from any file, each once, with their own `#` lines.
//! - `#scalars NAME: u32, NAME: f32` adds fields to the uniform `args`.
//! - `#enable EXTENSION` adds that directive. Such a kernel runs only in f16, and with subgroups.
//! - `#buffers NAME: TYPE, ..` adds buffers, whose types and functions [`prelude`] explains.

#[path = "../src/backend/wgpu/prelude.rs"]
mod prelude;

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::Write;
use std::path::Path;

use naga::valid::{Capabilities, ValidationFlags, Validator};

use self::prelude::{BINDINGS, Declaration, Form, prelude};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const FOLDER: &str = "kernels/wgsl";

/// A kernel with the parts that it uses.
#[derive(Default)]
struct Kernel<'a> {
    sections: Vec<&'a str>,
    buffers: Vec<Declaration<'a>>,
    scalars: Vec<Declaration<'a>>,
    extensions: String,
    code: String,
}

#[derive(Default)]
struct Sections<'a> {
    lines: BTreeMap<&'a str, Vec<&'a str>>,
    kernels: Vec<&'a str>,
}

impl<'a> Sections<'a> {
    fn read(&mut self, file: &'a str) -> Result<()> {
        let mut current = None;
        for line in file.lines() {
            if let Some((kind @ ("#kernel" | "#part"), name)) = line.split_once(' ') {
                if self.lines.insert(name, Vec::new()).is_some() {
                    return Err(format!("two WGSL sections are named {name}").into());
                }
                self.kernels.extend((kind == "#kernel").then_some(name));
                current = Some(name);
            } else if let Some(name) = current {
                self.lines.entry(name).or_default().push(line);
            }
        }
        Ok(())
    }

    fn gather(&self, names: &[&'a str]) -> Result<Kernel<'a>> {
        let mut kernel = Kernel::default();
        names.iter().try_for_each(|name| self.add(name, &mut kernel))?;
        Ok(kernel)
    }

    fn add(&self, name: &'a str, kernel: &mut Kernel<'a>) -> Result<()> {
        if kernel.sections.contains(&name) {
            return Ok(());
        }
        kernel.sections.push(name);
        for line in self.lines.get(name).ok_or_else(|| format!("no WGSL section is named {name}"))? {
            match line.split_once(' ') {
                Some(("#use", parts)) => parts.split(", ").try_for_each(|part| self.add(part, kernel))?,
                Some(("#buffers", list)) => kernel.buffers.extend(declarations(list)?),
                Some(("#scalars", list)) => kernel.scalars.extend(declarations(list)?),
                Some(("#enable", name)) => writeln!(kernel.extensions, "enable {name};")?,
                _ => writeln!(kernel.code, "{line}")?,
            }
        }
        Ok(())
    }
}

fn declarations(list: &str) -> Result<Vec<Declaration<'_>>> {
    let parse = |item| match str::split_once(item, ": ") {
        Some((name, kind)) => Ok(Declaration { name, kind }),
        None => Err(format!("`{item}` is not `name: type`").into()),
    };
    list.split(", ").map(parse).collect()
}

/// The two ways in which a kernel can end.
struct Entries {
    with_subgroups: String,
    without_subgroups: String,
}

impl Kernel<'_> {
    /// Each precision is validated with and without subgroups, and once as a group.
    fn validate(&self, name: &str, entries: &Entries) -> Result<()> {
        let surplus = if self.buffers.len() > BINDINGS { &self.buffers[BINDINGS - 1..] } else { &[] };
        if let Some(buffer) = surplus.iter().find(|buffer| buffer.kind.starts_with("act")) {
            return Err(
                format!("{} of {name} shares the last binding, so it cannot be act", buffer.name).into()
            );
        }
        for is_half in [false, true] {
            for has_subgroups in [false, true] {
                let is_supported = self.extensions.is_empty() || is_half && has_subgroups;
                if !is_supported {
                    continue;
                }
                let form = Form { is_group: has_subgroups, ..Form::plain(self.buffers.len()) };
                let entry = if has_subgroups { &entries.with_subgroups } else { &entries.without_subgroups };
                let source = self.extensions.clone()
                    + &prelude(&self.buffers, &self.scalars, &form, is_half)
                    + &self.code
                    + entry;
                let mut capabilities = Capabilities::empty();
                capabilities.set(Capabilities::SHADER_FLOAT16, is_half);
                capabilities.set(Capabilities::SUBGROUP, has_subgroups);
                capabilities.set(Capabilities::COOPERATIVE_MATRIX, !self.extensions.is_empty());
                let module = naga::front::wgsl::parse_str(&source)
                    .map_err(|error| error.emit_to_string_with_path(&source, name))?;
                Validator::new(ValidationFlags::all(), capabilities)
                    .validate(&module)
                    .map_err(|error| error.emit_to_string_with_path(&source, name))?;
            }
        }
        Ok(())
    }
}

/// Writes `wgsl.rs`, which `src/backend/wgpu/kernels.rs` includes.
pub fn build() -> Result<()> {
    println!("cargo::rerun-if-changed={FOLDER}");
    let mut files = Vec::new();
    for entry in std::fs::read_dir(FOLDER)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "wgsl") {
            files.push(std::fs::read_to_string(path)?);
        }
    }
    let mut sections = Sections::default();
    files.iter().try_for_each(|file| sections.read(file))?;
    sections.kernels.sort_unstable();
    let entries = Entries {
        with_subgroups: sections.gather(&["with_subgroups"])?.code,
        without_subgroups: sections.gather(&["without_subgroups"])?.code,
    };

    let mut table = String::new();
    writeln!(table, "const WITH_SUBGROUPS: &str = {:?};", entries.with_subgroups)?;
    writeln!(table, "const WITHOUT_SUBGROUPS: &str = {:?};", entries.without_subgroups)?;
    writeln!(table, "const KERNELS: &[Kernel] = &[")?;
    let mut faults = Vec::new();
    for name in &sections.kernels {
        let kernel = sections.gather(&["entry", name])?;
        faults.extend(kernel.validate(name, &entries).err().map(|fault| fault.to_string()));
        let Kernel { buffers, scalars, extensions, code, .. } = &kernel;
        let uses_subgroups = kernel.sections.contains(&"block") || !extensions.is_empty();
        writeln!(
            table,
            "Kernel {{ name: {name:?}, buffers: &{buffers:?}, scalars: &{scalars:?}, uses_subgroups: {uses_subgroups}, \
             extensions: {extensions:?}, code: {code:?} }},"
        )?;
    }
    if !faults.is_empty() {
        return Err(faults.join("\n").into());
    }
    Ok(std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("wgsl.rs"), table + "];\n")?)
}
