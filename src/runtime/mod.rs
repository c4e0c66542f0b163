//! Record once, replay many times.
//!
//! Layers append [`Op`]s to a [`Graph`], which becomes a [`Plan`] once the [`passes`] have rewritten it. A
//! [`Device`] compiles the plan into an [`Executable`] and replays it. State that outlives a replay, per-step
//! scalars included, is an [`Array`].

// Some of this serves only the GPU backends.
#![cfg_attr(not(all(feature = "cuda", feature = "wgpu")), allow(dead_code, unused_imports))]

mod array;
mod backend;
mod budget;
mod capabilities;
mod device;
mod graph;
pub mod memory;
pub mod op;
pub mod passes;
pub mod philox;
mod plan;
mod tensor;

pub use array::{Array, Buffer};
pub use backend::{Backend, Launches, Memory, OwnReducer, Peers, Program, Reducer};
pub use budget::{Bytes, OutOfMemory, largest_batch};
pub use capabilities::{Capabilities, Collective};
pub use device::{Device, DeviceInfo, DeviceKind, Executable, Precision, Tuning, Vetting};
pub use graph::Graph;
pub use op::Op;
pub use plan::{Plan, Slot};
pub use tensor::{Dtype, Shape, Tensor};
