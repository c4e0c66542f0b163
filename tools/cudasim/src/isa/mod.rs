//! The instruction set. Each family decodes a statement into a closure that acts on a whole warp.

mod access;
mod atomic;
mod bits;
mod compare;
mod convert;
mod copy;
mod decoder;
mod float;
mod integer;
mod lanewise;
mod matrix;
mod rounding;
mod warp;
mod warpgroup;

pub use decoder::{Decoder, Inputs, Predicate, Special};

use crate::error::{Result, bail};
use crate::machine::{Machine, Mask};

pub type Op = Box<dyn Fn(&mut Machine, Mask) -> Result + Send + Sync>;

pub struct Instruction {
    pub action: Action,
    pub guard: Option<Predicate>,
    pub class: Class,
    /// Floating-point operations for each active lane.
    pub flops: u32,
    pub line: u32,
}

pub enum Action {
    Compute(Op),
    /// Runs once its lanes have arrived: those in the mask that a row holds, or else all 32.
    Collective(Op, Option<u32>),
    /// `bar.warp.sync`, with the row of its mask.
    WarpBarrier(u32),
    Barrier(Barrier),
    Branch(usize),
    /// `brx.idx`, with the row of its index.
    Switch(u32, Vec<usize>),
    Exit,
}

pub struct Barrier {
    /// The row of the barrier's number.
    pub id: u32,
    /// The row of the number of threads that take part, unless all do.
    pub threads: Option<u32>,
    pub reduction: Option<Reduction>,
}

/// What `bar.red` computes.
pub struct Reduction {
    pub dest: u32,
    pub vote: Predicate,
    /// From the number of true votes and the number of threads.
    pub result: fn(u32, u32) -> u32,
}

macro_rules! classes {
    ($($variant:ident $name:literal)*) => {
        #[derive(Clone, Copy, PartialEq)]
        pub enum Class { $($variant),* }

        impl Class {
            pub const NAMES: &[&str] = &[$($name),*];
        }
    };
}

classes! {
    Mma "mma" Ldmatrix "ldmatrix" CpAsync "cp_async" GlobalLoad "global_load" GlobalStore "global_store"
    SharedLoad "shared_load" SharedStore "shared_store" Local "local" Param "param" Atomic "atomic"
    Integer "integer" Float "float" Special "special" Convert "convert" Compare "compare" Move "move"
    Warp "warp" Barrier "barrier" Control "control"
}

fn action(d: &mut Decoder) -> Result<Action> {
    let op = match d.name {
        "bra" | "brx" | "ret" | "exit" | "trap" => return warp::control(d),
        "bar" | "barrier" => return warp::barrier(d),
        "shfl" => return warp::shuffle(d),
        "vote" => return warp::vote(d),
        "redux" => return warp::reduce(d),
        "mma" => return matrix::multiply(d),
        "wgmma" => return warpgroup::decode(d),
        "ldmatrix" => return matrix::load(d),
        "movmatrix" => return matrix::transpose(d),
        "activemask" => warp::active_mask(d),
        "membar" | "fence" => atomic::fence(d),
        "atom" | "red" => atomic::atomic(d),
        "ld" | "ldu" => access::load(d),
        "st" => access::store(d),
        "cp" => copy::copy_async(d),
        "prefetch" => access::prefetch(d),
        "mov" => convert::mov(d),
        "cvt" => convert::convert(d),
        "cvta" | "isspacep" => convert::address(d),
        "setp" | "set" => compare::compare(d),
        "selp" => compare::select(d),
        "testp" => compare::test(d),
        "and" | "or" | "xor" | "not" | "cnot" | "lop3" | "shl" | "shr" | "shf" | "bfe" | "bfi" | "prmt"
        | "popc" | "clz" | "brev" | "bfind" => bits::decode(d),
        "ex2" | "lg2" | "sin" | "cos" | "tanh" | "rcp" | "sqrt" | "rsqrt" => float::function(d),
        "add" | "sub" | "mul" | "mad" | "fma" | "div" | "rem" | "min" | "max" | "neg" | "abs"
        | "copysign" | "addc" | "subc" | "madc" | "mul24" | "mad24" | "sad" => match d.take_type()? {
            ty if ty.is_float() => float::arithmetic(d, ty),
            ty => integer::decode(d, ty),
        },
        _ => bail!(InvalidPtx, "unknown instruction"),
    };
    op.map(Action::Compute)
}
