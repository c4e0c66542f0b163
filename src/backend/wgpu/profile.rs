//! What the choice of kernels depends on, as far as an adapter's maker, kind and name tell it.
//!
//! No API reports a GPU's size or its registers. A wrong guess costs only speed, and `tune` overrides the tiles.

use anyhow::{Result, bail};
use wgpu::{CooperativeScalarType, DeviceType};

const AMD: u32 = 0x1002;
const NVIDIA: u32 = 0x10DE;
/// The environment variable that overrides [`Winograd::WherePays`].
const WINOGRAD_VARIABLE: &str = "ENGINE_WINOGRAD";
/// Any value lets products run on cooperative matrices. They are experimental in wgpu, and so are off by default.
const COOPERATIVE_VARIABLE: &str = "ENGINE_COOPERATIVE";

/// When a 3×3 convolution that could take Winograd's method does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Winograd {
    Never,
    WherePays,
    Always,
}

impl Winograd {
    pub fn from_environment() -> Result<Self> {
        Ok(match &*std::env::var_os(WINOGRAD_VARIABLE).unwrap_or_default().to_string_lossy() {
            "" => Self::WherePays,
            "never" => Self::Never,
            "always" => Self::Always,
            other => bail!("{WINOGRAD_VARIABLE} is `{other}`; use never or always, or unset it"),
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Profile {
    /// The cores that a launch should fill, with two workgroups each when its depth is split.
    pub cores: usize,
    /// Whether a thread has only about 128 registers, where AMD's and NVIDIA's have 256.
    pub has_few_registers: bool,
    /// Whether products may run on cooperative matrices.
    pub is_cooperative: bool,
    pub winograd: Winograd,
}

impl Profile {
    pub fn of(name: &str, vendor: u32, kind: DeviceType) -> Self {
        // Metal gives no vendor, and Mesa's driver for Apple's GPUs gives its own.
        let is_apple = name.starts_with("Apple");
        let is_large_maker = [AMD, NVIDIA].contains(&vendor) || name.starts_with("AMD");
        let apple_sizes = [("Ultra", 64), ("Max", 32), ("Pro", 16)];
        let cores = match kind {
            _ if is_apple => {
                apple_sizes.iter().find(|(size, _)| name.contains(size)).map_or(8, |&(_, cores)| cores)
            }
            DeviceType::IntegratedGpu => 12,
            DeviceType::DiscreteGpu if !is_large_maker => 32,
            // A software adapter is for testing, so it takes the paths of a large GPU.
            _ => 100,
        };
        let has_few_registers = !is_large_maker && kind != DeviceType::Cpu;
        Self { cores, has_few_registers, is_cooperative: false, winograd: Winograd::WherePays }
    }
}

/// Whether it was asked for and the adapter can run `cooperative.wgsl`: 8×8×8 from f16 into f32, in subgroups of at most 32 threads.
pub fn has_cooperative_matrices(adapter: &wgpu::Adapter) -> bool {
    let info = adapter.get_info();
    let features = wgpu::Features::EXPERIMENTAL_COOPERATIVE_MATRIX
        | wgpu::Features::SUBGROUP
        | wgpu::Features::SHADER_F16;
    let has_shape = adapter.cooperative_matrix_properties().iter().any(|shape| {
        [shape.m_size, shape.n_size, shape.k_size] == [8; 3]
            && shape.ab_type == CooperativeScalarType::F16
            && shape.cr_type == CooperativeScalarType::F32
    });
    // On Metal wgpu states only bounds for all GPUs, and Apple's own have 32.
    let has_narrow_subgroups = info.subgroup_max_size <= 32 || info.name.starts_with("Apple");
    let is_asked_for = std::env::var_os(COOPERATIVE_VARIABLE).is_some_and(|value| !value.is_empty());
    is_asked_for && adapter.features().contains(features) && has_shape && has_narrow_subgroups
}
