//! The WGSL that precedes a kernel's own code: its `args`, its bindings, and the functions that reach its buffers.
//!
//! `build/wgsl.rs` includes this file too, to validate the kernels, so it uses nothing else of the crate.
//!
//! A buffer holds `f32`, `u32` or `act`, the activation type. With `x4` after that, it is stored as quads, and a
//! thread that writes part of a quad must own all of it. Functions count elements, and convert `act` to and from `f32`:
//!
//! | Function | Does |
//! |---|---|
//! | `has_x()` | tells whether the launch gave the buffer `x` |
//! | `x_get(i)`, `x_some(i, count)` | reads one element, or up to four with zeros after them |
//! | `x_set_some(i, quad, count)` | writes up to four; with `x4`, `i` is a multiple of 4 |
//! | `x_get4(i)`, `x_set4(i, quad)` | with `x4` only: moves the quad at a multiple of 4 |
//! | `x_set(i, value)` | without `x4` only |
//!
//! Every binding is `read_write`, as one allocation cannot be bound both ways in a dispatch. WebGPU forbids writable
//! bindings that overlap, so buffers that lie that close share one binding. So do those past the last binding.

/// The storage buffers that every adapter allows a kernel. The uniform is bound after them.
pub const BINDINGS: usize = 8;
pub const MAX_BUFFERS: usize = 16;
/// Room for the longest `args`.
pub const ARGS_BYTES: usize = 256;
/// The launches that can share a dispatch.
pub const MAX_MEMBERS: usize = 64;

/// A buffer or a scalar, as a kernel declares it.
#[derive(Clone, Copy, Debug)]
pub struct Declaration<'a> {
    pub name: &'a str,
    pub kind: &'a str,
}

/// What differs between the compiled forms of one kernel's source.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Form {
    /// The binding that serves each buffer. Those of one binding have elements of one size.
    pub binding_of: Vec<usize>,
    /// Whether each row of the grid has `args` of its own.
    pub is_group: bool,
}

impl Form {
    /// One launch, with a binding for each buffer while they last.
    pub fn plain(buffers: usize) -> Self {
        Self { binding_of: (0..buffers).map(|index| index.min(BINDINGS - 1)).collect(), is_group: false }
    }
}

/// The elements of a buffer or a binding.
#[derive(Clone, Copy)]
struct Storage<'a> {
    element: &'a str,
    in_quads: bool,
}

impl<'a> Storage<'a> {
    fn of(buffer: &Declaration<'a>, is_half: bool) -> Self {
        let element = match buffer.kind.trim_end_matches("x4") {
            "act" if is_half => "f16",
            "act" => "f32",
            other => other,
        };
        Self { element, in_quads: buffer.kind.ends_with("x4") }
    }

    /// What serves both. Integers carry either type's bits, and single elements serve quads too.
    fn shared_with(self, other: Self) -> Self {
        let element = if self.element == other.element { self.element } else { "u32" };
        Self { element, in_quads: self.in_quads && other.in_quads }
    }
}

pub fn prelude(buffers: &[Declaration], scalars: &[Declaration], form: &Form, is_half: bool) -> String {
    let mut source = String::from(if is_half { "enable f16;\n" } else { "" });
    source += &arguments(scalars, form.is_group);
    for binding in 0..BINDINGS {
        let served = (0..buffers.len()).filter(|&index| form.binding_of[index] == binding);
        let own = |index: usize| Storage::of(&buffers[index], is_half);
        let Some(stored) = served.clone().map(own).reduce(Storage::shared_with) else { continue };
        let item =
            if stored.in_quads { format!("vec4<{}>", stored.element) } else { stored.element.to_owned() };
        source += &format!(
            "@group(0) @binding({binding}) var<storage, read_write> buffer{binding}: array<{item}>;\n"
        );
        for index in served {
            source += &accessors(buffers[index].name, index, binding, own(index), stored);
        }
    }
    source
}

/// `args`, which `binding.rs` fills, and `load_args`, which tells whether a workgroup has work.
fn arguments(scalars: &[Declaration], is_group: bool) -> String {
    let quads = MAX_BUFFERS / 4;
    let fields: String =
        scalars.iter().map(|Declaration { name, kind }| format!("    {name}: {kind},\n")).collect();
    let declaration = format!(
        "struct Args {{
    offsets: array<vec4u, {quads}>,
    present: u32,
    first_group: u32,
    group_count: u32,
{fields}}}
"
    );
    let source = if is_group {
        format!(
            "struct Member {{ @size({ARGS_BYTES}) args: Args }}
@group(0) @binding({BINDINGS}) var<uniform> members: array<Member, {MAX_MEMBERS}>;
var<private> args: Args;
fn load_args(group: vec3u) -> bool {{
    args = members[group.y].args;
    return group.x < members[group.y].args.group_count;
}}
"
        )
    } else {
        format!(
            "@group(0) @binding({BINDINGS}) var<uniform> args: Args;
fn load_args(group: vec3u) -> bool {{ return true; }}
"
        )
    };
    declaration + &source
}

/// A binding starts where the adapter allows, so `args.offsets` holds the way from there to element 0. The sum
/// wraps round when only a later stretch of the tensor is bound.
fn accessors(name: &str, index: usize, binding: usize, own: Storage, stored: Storage) -> String {
    let buffer = format!("buffer{binding}");
    let at = format!("(args.offsets[{}][{}] + i)", index / 4, index % 4);
    let value = if own.element == "u32" { "u32" } else { "f32" };
    let quad = format!("vec4<{value}>");
    let convert =
        |to: &str| if own.element == stored.element { to.to_owned() } else { format!("bitcast<{to}>") };
    let load = convert(value);
    let later_lanes = |line: &dyn Fn(usize) -> String| {
        (1..4).map(|lane| format!("    if count > {lane}u {{ {} }}\n", line(lane))).collect::<String>()
    };
    let bit = 1 << index;
    let gets = later_lanes(&|lane| format!("quad[{lane}] = {name}_get(i + {lane}u);"));
    let common = format!(
        "fn has_{name}() -> bool {{ return (args.present & {bit}u) != 0u; }}
fn {name}_some(i: u32, count: u32) -> {quad} {{
    var quad = {quad}({name}_get(i), 0, 0, 0);
{gets}    return quad;
}}
"
    );
    if stored.in_quads {
        let load4 = convert(&quad);
        let store4 = convert(&format!("vec4<{}>", stored.element));
        return format!(
            "{common}fn {name}_get(i: u32) -> {value} {{ return {load}({buffer}[{at} / 4u][i % 4u]); }}
fn {name}_get4(i: u32) -> {quad} {{ return {load4}({buffer}[{at} / 4u]); }}
fn {name}_set4(i: u32, quad: {quad}) {{ {buffer}[{at} / 4u] = {store4}(quad); }}
fn {name}_set_some(i: u32, quad: {quad}, count: u32) {{
    var stored = {store4}(quad);
    if count < 4u {{ stored = select({buffer}[{at} / 4u], stored, LANES < vec4u(count)); }}
    {buffer}[{at} / 4u] = stored;
}}
"
        );
    }
    let store = convert(stored.element);
    let sets = later_lanes(&|lane| format!("{name}_set(i + {lane}u, quad[{lane}]);"));
    let singles = format!(
        "{common}fn {name}_get(i: u32) -> {value} {{ return {load}({buffer}[{at}]); }}
fn {name}_set(i: u32, value: {value}) {{ {buffer}[{at}] = {store}(value); }}
fn {name}_set_some(i: u32, quad: {quad}, count: u32) {{
    {name}_set(i, quad[0]);
{sets}}}
"
    );
    if !own.in_quads {
        return singles;
    }
    format!(
        "{singles}fn {name}_get4(i: u32) -> {quad} {{ return {name}_some(i, 4u); }}
fn {name}_set4(i: u32, quad: {quad}) {{ {name}_set_some(i, quad, 4u); }}
"
    )
}
