//! Assembles `kernels/wgsl` into one module for each kernel, and validates every form of each with naga.
//!
//! A file is a list of sections, in which a few lines start with `#`:
//! - `#kernel NAME` starts a kernel, which defines `fn run(group: u32)`. `#part NAME` starts shared code.
//! - `#use A, B` brings in parts from any file, each once, with their own `#` lines.
//! - `#scalars NAME: u32, NAME: f32` adds fields to the uniform `args`.
//! - `#buffers NAME: TYPE, ..` adds buffers of `f32`, `u32` or `act`, the activation type. With `x4` after it,
//!   a buffer is stored as quads, and a thread that writes part of a quad must own all of it.
//!
//! A buffer `x` is reached through functions, which count elements and convert `act` to and from `f32`:
//!
//! | Function | Does |
//! |---|---|
//! | `has_x()` | tells whether the launch gave it |
//! | `x_get(i)`, `x_some(i, count)` | reads one element, or up to four with zeros after them |
//! | `x_set_some(i, quad, count)` | writes up to four; with `x4`, `i` is a multiple of 4 |
//! | `x_get4(i)`, `x_set4(i, quad)` | with `x4` only: moves the quad at a multiple of 4 |
//! | `x_set(i, value)` | without `x4` only |
//!
//! Every binding is `read_write`, as one allocation cannot be bound both ways in a dispatch. When a kernel has
//! more buffers than [`BINDINGS`], the last binding serves all the rest.

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::Write;
use std::path::Path;

use naga::valid::{Capabilities, ValidationFlags, Validator};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const FOLDER: &str = "kernels/wgsl";
/// The storage buffers that every adapter allows a kernel.
const BINDINGS: usize = 8;
const MAX_BUFFERS: usize = 16;
const SINGLE: &str = "alias act = f32;\n";
const HALF: &str = "enable f16;\nalias act = f16;\n";

/// A kernel with the parts that it uses.
#[derive(Default)]
struct Kernel<'a> {
    sections: Vec<&'a str>,
    buffers: Vec<(&'a str, &'a str)>,
    scalars: Vec<(&'a str, &'a str)>,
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
                _ => writeln!(kernel.code, "{line}")?,
            }
        }
        Ok(())
    }
}

fn declarations(list: &str) -> Result<Vec<(&str, &str)>> {
    let parse =
        |item| str::split_once(item, ": ").ok_or_else(|| format!("`{item}` is not `name: type`").into());
    list.split(", ").map(parse).collect()
}

impl Kernel<'_> {
    /// The code, after its uniform, bindings and accessors. `dispatch.rs` fills the uniform.
    fn source(&self) -> Result<String> {
        let mut source = format!(
            "struct Args {{\n    offsets: array<vec4u, {}>,\n    present: u32,\n    first_group: u32,\n",
            MAX_BUFFERS / 4
        );
        self.scalars.iter().try_for_each(|(name, kind)| writeln!(source, "    {name}: {kind},"))?;
        writeln!(source, "}}\n@group(0) @binding({BINDINGS}) var<uniform> args: Args;")?;
        for (index, (name, kind)) in self.buffers.iter().enumerate() {
            let (element, quads) = kind.strip_suffix("x4").map_or((*kind, false), |element| (element, true));
            let shares = self.buffers.len() > BINDINGS && index >= BINDINGS - 1;
            if shares && (!quads || element == "act") {
                return Err(format!("{name} shares a binding, so it must be f32x4 or u32x4").into());
            }
            let stored = if shares { "u32" } else { element };
            if index < BINDINGS {
                let item = if quads { format!("vec4<{stored}>") } else { stored.to_owned() };
                writeln!(
                    source,
                    "@group(0) @binding({index}) var<storage, read_write> buffer{index}: array<{item}>;"
                )?;
            }
            let value = if element == "act" { "f32" } else { element };
            source += &accessors(name, index, [stored, value], quads, shares);
        }
        Ok(source + &self.code)
    }
}

/// A binding starts where the adapter allows, so `args.offsets` holds the way from there to element 0. The sum
/// wraps round when only a later stretch of the tensor is bound.
fn accessors(name: &str, index: usize, [stored, value]: [&str; 2], quads: bool, shares: bool) -> String {
    let buffer = format!("buffer{}", index.min(BINDINGS - 1));
    let at = format!("(args.offsets[{}][{}] + i)", index / 4, index % 4);
    let convert = |to: &str| if shares { format!("bitcast<{to}>") } else { to.to_owned() };
    let quad = format!("vec4<{value}>");
    let (load, load4, store4) = (convert(value), convert(&quad), convert(&format!("vec4<{stored}>")));
    let later_lanes = |line: &dyn Fn(usize) -> String| {
        (1..4).map(|lane| format!("    if count > {lane}u {{ {} }}\n", line(lane))).collect::<String>()
    };
    let gets = later_lanes(&|lane| format!("quad[{lane}] = {name}_get(i + {lane}u);"));
    let common = format!(
        "fn has_{name}() -> bool {{ return (args.present & {}u) != 0u; }}
fn {name}_some(i: u32, count: u32) -> {quad} {{
    var quad = {quad}({name}_get(i), 0, 0, 0);
{gets}    return quad;
}}
",
        1 << index
    );
    let sets = later_lanes(&|lane| format!("{name}_set(i + {lane}u, quad[{lane}]);"));
    common
        + &if quads {
            format!(
                "fn {name}_get(i: u32) -> {value} {{ return {load}({buffer}[{at} / 4u][i % 4u]); }}
fn {name}_get4(i: u32) -> {quad} {{ return {load4}({buffer}[{at} / 4u]); }}
fn {name}_set4(i: u32, quad: {quad}) {{ {buffer}[{at} / 4u] = {store4}(quad); }}
fn {name}_set_some(i: u32, quad: {quad}, count: u32) {{
    var stored = {store4}(quad);
    if count < 4u {{ stored = select({buffer}[{at} / 4u], stored, LANES < vec4u(count)); }}
    {buffer}[{at} / 4u] = stored;
}}
"
            )
        } else {
            format!(
                "fn {name}_get(i: u32) -> {value} {{ return {load}({buffer}[{at}]); }}
fn {name}_set(i: u32, value: {value}) {{ {buffer}[{at}] = {stored}(value); }}
fn {name}_set_some(i: u32, quad: {quad}, count: u32) {{
    {name}_set(i, quad[0]);
{sets}}}
"
            )
        }
}

fn validate(name: &str, source: &str, capabilities: Capabilities) -> Result<()> {
    let module =
        naga::front::wgsl::parse_str(source).map_err(|e| e.emit_to_string_with_path(source, name))?;
    let mut validator = Validator::new(ValidationFlags::all(), capabilities);
    validator.validate(&module).map_err(|e| e.emit_to_string_with_path(source, name))?;
    Ok(())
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
    let (with, without) =
        (sections.gather(&["with_subgroups"])?.code, sections.gather(&["without_subgroups"])?.code);

    let mut table = format!(
        "pub const BINDINGS: usize = {BINDINGS};\npub const MAX_BUFFERS: usize = {MAX_BUFFERS};
const SINGLE: &str = {SINGLE:?};\nconst HALF: &str = {HALF:?};
const WITH_SUBGROUPS: &str = {with:?};\nconst WITHOUT_SUBGROUPS: &str = {without:?};
const KERNELS: &[Kernel] = &[\n"
    );
    let mut faults = Vec::new();
    for name in &sections.kernels {
        let kernel = sections.gather(&["entry", name])?;
        let source = kernel.source()?;
        let forms = [(SINGLE, Capabilities::empty()), (HALF, Capabilities::SHADER_FLOAT16)]
            .into_iter()
            .try_for_each(|(precision, needs)| {
                validate(name, &[precision, &source, &without].concat(), needs)?;
                validate(name, &[precision, &source, &with].concat(), needs | Capabilities::SUBGROUP)
            });
        faults.extend(forms.err().map(|fault| fault.to_string()));
        let names =
            |list: &[(&str, &str)]| format!("&{:?}", list.iter().map(|(name, _)| name).collect::<Vec<_>>());
        writeln!(
            table,
            "Kernel {{ name: {name:?}, buffers: {}, scalars: {}, has_activations: {}, reduces: {}, source: {source:?} }},",
            names(&kernel.buffers),
            names(&kernel.scalars),
            kernel.buffers.iter().any(|(_, kind)| kind.starts_with("act")),
            kernel.sections.contains(&"block"),
        )?;
    }
    if !faults.is_empty() {
        return Err(faults.join("\n").into());
    }
    Ok(std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("wgsl.rs"), table + "];\n")?)
}
