//! A network's named tensors, packed into a few flat banks.
//!
//! A bank is what the optimiser updates in one op and what ranks exchange in one message. Weights, gradients,
//! Adam's moments and the moving average all share one packing.

use std::f64::consts::TAU;

use anyhow::Result;
use rand_pcg::Pcg64Mcg;
use rand_pcg::rand_core::{Rng, SeedableRng};

use super::Layout;
use crate::runtime::philox::uniform;
use crate::runtime::{Array, Device, Shape};

/// 32 MiB: under any GPU's binding limit, and large enough to send efficiently.
const BANK_ELEMENTS: usize = 1 << 23;
/// Every tensor starts on a cache line.
const ALIGNMENT: usize = 16;

#[derive(Clone, Copy, Debug)]
pub enum Init {
    Constant(f32),
    /// Uniform, with a variance of this scale over the mean of fan-in and fan-out. 0 stands for 1e-10.
    FanAverage(f64),
    /// Normal with this deviation, and never trained.
    Frozen(f64),
}

/// Where one tensor lies.
#[derive(Clone, Copy, Debug)]
pub struct Param {
    pub bank: usize,
    pub offset: usize,
    pub shape: Shape,
}

#[derive(Clone, Debug)]
pub struct Spec {
    /// The name in the published code's checkpoints.
    pub name: String,
    pub param: Param,
    pub layout: Layout,
    init: Init,
}

impl Spec {
    pub fn is_trainable(&self) -> bool {
        !matches!(self.init, Init::Frozen(_))
    }

    pub fn published_shape(&self) -> Vec<usize> {
        self.layout.published_shape(self.param.shape)
    }

    fn draw(&self, random: &mut Pcg64Mcg) -> Vec<f32> {
        let shape = self.param.shape;
        let mut next = || uniform(random.next_u32());
        let mut value = || match self.init {
            Init::Constant(value) => value.into(),
            Init::FanAverage(scale) => {
                let fan = (shape.n * shape.h * (shape.w + shape.c)) as f64 / 2.0;
                (3.0 * scale.max(1e-10) / fan).sqrt() * (2.0 * next() - 1.0)
            }
            Init::Frozen(deviation) => deviation * (-2.0 * next().ln()).sqrt() * (TAU * next()).cos(),
        };
        (0..shape.elements()).map(|_| value() as f32).collect()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Bank {
    pub elements: usize,
    pub tensors: usize,
    pub is_trainable: bool,
}

/// The tensors of one network, in the order in which its layers run.
#[derive(Clone, Debug, Default)]
pub struct Parameters {
    specs: Vec<Spec>,
    banks: Vec<Bank>,
}

impl Parameters {
    pub fn add(&mut self, name: String, shape: Shape, layout: Layout, init: Init) -> Param {
        let is_trainable = !matches!(init, Init::Frozen(_));
        let has_room = |bank: &Bank| {
            bank.is_trainable == is_trainable && bank.elements + shape.elements() <= BANK_ELEMENTS
        };
        if !self.banks.last().is_some_and(has_room) {
            self.banks.push(Bank { elements: 0, tensors: 0, is_trainable });
        }
        let bank = self.banks.len() - 1;
        let param = Param { bank, offset: self.banks[bank].elements, shape };
        self.banks[bank].elements += shape.elements().next_multiple_of(ALIGNMENT);
        self.banks[bank].tensors += 1;
        self.specs.push(Spec { name, param, layout, init });
        param
    }

    pub fn specs(&self) -> &[Spec] {
        &self.specs
    }

    pub fn banks(&self) -> &[Bank] {
        &self.banks
    }

    /// The number of values, frozen ones included.
    pub fn count(&self) -> usize {
        self.specs.iter().map(|spec| spec.param.shape.elements()).sum()
    }

    /// Zeros in this packing. Nothing is allocated until they are used.
    pub fn zeros(&self, device: &Device) -> Weights {
        Weights {
            banks: self.banks.iter().map(|bank| Array::zeros(device, Shape::vector(bank.elements))).collect(),
        }
    }

    /// Draws initial values once, and gives them to each of `copies`.
    pub fn initialize(&self, seed: u64, copies: &[&Weights]) -> Result<()> {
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
    banks: Vec<Array>,
}

impl Weights {
    pub fn array(&self, param: Param) -> Array {
        self.banks[param.bank].slice(param.offset, param.shape)
    }

    /// Tells one set of weights from another.
    pub fn checksum(&self) -> Result<u32> {
        let mut checksum = flate2::Crc::new();
        for bank in &self.banks {
            checksum.update(bytemuck::cast_slice(&bank.download()?));
        }
        Ok(checksum.sum())
    }

    pub fn banks(&self) -> &[Array] {
        &self.banks
    }
}
