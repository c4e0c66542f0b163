//! Where the reference keeps tensors. They are stored in `f32`, and computed with in `f64`.

use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::Result;

use crate::runtime::op::Noise;
use crate::runtime::philox::Key;
use crate::runtime::{Memory, Plan, Slot, Tensor};

pub struct Values(Mutex<Vec<f32>>);

impl Values {
    pub fn filled(elements: usize, value: f32) -> Self {
        Self(Mutex::new(vec![value; elements]))
    }

    fn lock(&self) -> MutexGuard<'_, Vec<f32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Memory for Values {
    fn upload(&self, offset: usize, values: &[f32]) -> Result<()> {
        self.lock()[offset..][..values.len()].copy_from_slice(values);
        Ok(())
    }

    fn download(&self, offset: usize, values: &mut [f32]) -> Result<()> {
        values.copy_from_slice(&self.lock()[offset..][..values.len()]);
        Ok(())
    }
}

/// Hands tensors to the definitions as `f64`.
pub struct Store {
    slots: Vec<Slot>,
    temporaries: Vec<Values>,
}

impl Store {
    /// Temporaries start as NaN, so that reading one too early shows.
    pub fn new(plan: &Plan) -> Result<Self> {
        plan.buffers().try_for_each(|buffer| buffer.memory_as::<Values>().map(drop))?;
        let temporary = |slot: &Slot| match slot {
            Slot::Temporary { bytes } => Values::filled(*bytes as usize / 4, f32::NAN),
            Slot::Persistent { .. } => Values::filled(0, f32::NAN),
        };
        Ok(Self { slots: plan.slots().to_vec(), temporaries: plan.slots().iter().map(temporary).collect() })
    }

    fn values(&self, tensor: Tensor) -> MutexGuard<'_, Vec<f32>> {
        match &self.slots[tensor.slot] {
            Slot::Temporary { .. } => self.temporaries[tensor.slot].lock(),
            Slot::Persistent { buffer, .. } => buffer.memory_as::<Values>().expect("checked by `new`").lock(),
        }
    }

    pub fn read(&self, tensor: Tensor) -> Vec<f64> {
        self.values(tensor)[tensor.offset..][..tensor.elements()].iter().map(|&value| value.into()).collect()
    }

    /// A tensor of a few settings, to be taken apart by name.
    pub fn read_array<const N: usize>(&self, tensor: Tensor) -> [f64; N] {
        self.read(tensor).try_into().expect("the plan has checked the shape")
    }

    /// The tensor's values, or `elements` zeros when there is none.
    pub fn read_or_zeros(&self, tensor: Option<Tensor>, elements: usize) -> Vec<f64> {
        tensor.map_or_else(|| vec![0.0; elements], |tensor| self.read(tensor))
    }

    pub fn write(&self, tensor: Tensor, values: impl IntoIterator<Item = f64>) {
        let values: Vec<f32> = values.into_iter().map(|value| value as f32).collect();
        self.values(tensor)[tensor.offset..][..tensor.elements()].copy_from_slice(&values);
    }

    pub fn write_gradient(&self, tensor: Tensor, accumulate: bool, values: impl IntoIterator<Item = f64>) {
        let before = self.read_or_zeros(accumulate.then_some(tensor), tensor.elements());
        self.write(tensor, before.iter().zip(values).map(|(before, value)| before + value));
    }

    pub fn key(&self, noise: Noise) -> Key {
        let values = self.values(noise.key);
        Key::from_words(std::array::from_fn(|index| values[noise.key.offset + index]))
    }
}
