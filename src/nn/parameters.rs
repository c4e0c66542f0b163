//! A network's named tensors, packed into a few flat buckets.
//!
//! A bucket is what the optimiser updates in one op and what ranks exchange in one message. Weights,
//! gradients, Adam's moments and the moving average all share one packing.

use std::f64::consts::TAU;

use anyhow::Result;
use rand_pcg::Pcg64Mcg;
use rand_pcg::rand_core::{Rng, SeedableRng};

use super::layout::Layout;
use crate::runtime::philox::uniform;
use crate::runtime::{Array, Device, Shape};

/// 32 MiB is under any GPU's binding limit, and large enough to send efficiently.
const BUCKET_ELEMENTS: usize = 1 << 23;
/// Every tensor starts on a cache line.
const ALIGNMENT: usize = 16;

/// How a tensor's first values are drawn.
#[derive(Clone, Copy, Debug)]
pub enum Init {
    Constant(f32),
    /// Uniform, with a variance of this scale over the mean of fan-in and fan-out. 0 stands for 1e-10.
    FanAverage(f64),
    /// Uniform up to this bound, on both sides.
    Uniform(f64),
    /// Normal around 1 with a deviation of 0.02 in the first `columns` of each row, and 0 in the rest.
    NearOne {
        columns: usize,
    },
    /// Normal with this deviation.
    Normal(f64),
    /// Normal with this deviation, and never trained.
    Frozen(f64),
}

/// Where one tensor lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Param {
    pub bucket: usize,
    pub offset: usize,
    pub shape: Shape,
}

/// All that is known of one tensor but its values.
#[derive(Clone, Debug)]
pub struct Spec {
    /// The name in checkpoints, which for a published network is the published code's.
    pub name: String,
    pub param: Param,
    pub layout: Layout,
    init: Init,
}

impl Spec {
    pub fn is_trainable(&self) -> bool {
        !matches!(self.init, Init::Frozen(_))
    }

    /// Whether the tensor only brings a condition into the network.
    pub fn is_for_condition(&self) -> bool {
        self.name.starts_with(Parameters::CONDITION_PREFIX)
    }

    pub fn published_shape(&self) -> Vec<usize> {
        self.layout.published_shape(self.param.shape)
    }

    fn draw(&self, random: &mut Pcg64Mcg) -> Vec<f32> {
        let [kernel_height, kernel_width, inputs, outputs] = self.param.shape.into();
        let mut value = |index: usize| match self.init {
            Init::Constant(value) => value.into(),
            Init::FanAverage(scale) => {
                let fan = (kernel_height * kernel_width * (inputs + outputs)) as f64 / 2.0;
                (3.0 * scale.max(1e-10) / fan).sqrt() * symmetric(random)
            }
            Init::Uniform(bound) => bound * symmetric(random),
            Init::NearOne { columns } if index % outputs < columns => 1.0 + normal(random, 0.02),
            Init::NearOne { .. } => 0.0,
            Init::Normal(deviation) | Init::Frozen(deviation) => normal(random, deviation),
        };
        (0..self.param.shape.elements()).map(|index| value(index) as f32).collect()
    }
}

/// Uniform from -1 to 1.
fn symmetric(random: &mut Pcg64Mcg) -> f64 {
    2.0 * uniform(random.next_u32()) - 1.0
}

/// The Box-Muller transform.
fn normal(random: &mut Pcg64Mcg, deviation: f64) -> f64 {
    let radius = deviation * (-2.0 * uniform(random.next_u32()).ln()).sqrt();
    radius * (TAU * uniform(random.next_u32())).cos()
}

#[derive(Clone, Copy, Debug)]
pub struct Bucket {
    pub elements: usize,
    pub is_trainable: bool,
}

/// The named tensors of one network. Each layer adds its own when it is made.
#[derive(Clone, Debug)]
pub struct Parameters {
    specs: Vec<Spec>,
    buckets: Vec<Bucket>,
    uses_torch_init: bool,
}

impl Parameters {
    /// Name a layer with this prefix if it only brings a condition in. When training starts from an
    /// unconditional model, such layers start at zero, and the score is at first that model's.
    pub const CONDITION_PREFIX: &'static str = "condition.";

    pub(crate) fn empty() -> Self {
        Self { specs: Vec::new(), buckets: Vec::new(), uses_torch_init: false }
    }

    /// Makes the convolutions that follow start as PyTorch's do, but for those of scale 0, which start at zero.
    pub(crate) fn use_torch_init(&mut self) {
        self.uses_torch_init = true;
    }

    /// How a convolution's weight and bias start, given what the layer asks for.
    pub(super) fn conv_init(&self, weight: Shape, asked: Init) -> (Init, Init) {
        let zero = Init::Constant(0.0);
        match asked {
            Init::FanAverage(0.0) if self.uses_torch_init => (zero, zero),
            Init::FanAverage(_) if self.uses_torch_init => {
                let uniform = Init::Uniform((weight.with_c(1).elements() as f64).sqrt().recip());
                (uniform, uniform)
            }
            _ => (asked, zero),
        }
    }

    pub(crate) fn add(&mut self, name: String, shape: Shape, layout: Layout, init: Init) -> Param {
        let is_trainable = !matches!(init, Init::Frozen(_));
        let elements = shape.elements().checked_next_multiple_of(ALIGNMENT).unwrap_or(usize::MAX);
        let has_room = |bucket: &Bucket| {
            bucket.is_trainable == is_trainable && bucket.elements.saturating_add(elements) <= BUCKET_ELEMENTS
        };
        if !self.buckets.last().is_some_and(has_room) {
            self.buckets.push(Bucket { elements: 0, is_trainable });
        }
        let bucket = self.buckets.len() - 1;
        let param = Param { bucket, offset: self.buckets[bucket].elements, shape };
        self.buckets[bucket].elements += elements;
        self.specs.push(Spec { name, param, layout, init });
        param
    }

    /// Adds a vector whose elements all start at `value`.
    pub(crate) fn add_vector(&mut self, name: String, length: usize, value: f32) -> Param {
        self.add(name, Shape::vector(length), Layout::Vector, Init::Constant(value))
    }

    pub(crate) fn specs(&self) -> &[Spec] {
        &self.specs
    }

    pub(crate) fn buckets(&self) -> &[Bucket] {
        &self.buckets
    }

    /// The number of values, frozen ones included.
    pub(crate) fn count(&self) -> usize {
        self.specs.iter().map(|spec| spec.param.shape.elements()).sum()
    }

    /// Zeros in this packing. Nothing is allocated until they are used.
    pub(crate) fn zeros(&self, device: &Device) -> Weights {
        let zeros = |bucket: &Bucket| Array::zeros(device, Shape::vector(bucket.elements));
        Weights { buckets: self.buckets.iter().map(zeros).collect() }
    }

    /// Draws initial values once, and gives them to each of `copies`.
    pub(crate) fn initialize(&self, seed: u64, copies: &[&Weights]) -> Result<()> {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        self.specs.iter().try_for_each(|spec| {
            let values = spec.draw(&mut random);
            copies.iter().try_for_each(|weights| weights.array(spec.param).upload(&values))
        })
    }
}

/// One value for each parameter, on a device. Clones share the memory.
#[derive(Clone)]
pub struct Weights {
    buckets: Vec<Array>,
}

impl Weights {
    pub fn array(&self, param: Param) -> Array {
        self.buckets[param.bucket].slice(param.offset, param.shape)
    }

    /// Tells one set of weights from another.
    pub fn checksum(&self) -> Result<u32> {
        let mut checksum = flate2::Crc::new();
        for bucket in &self.buckets {
            checksum.update(bytemuck::cast_slice(&bucket.download()?));
        }
        Ok(checksum.sum())
    }

    pub fn buckets(&self) -> &[Array] {
        &self.buckets
    }
}
