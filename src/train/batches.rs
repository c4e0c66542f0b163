//! What each step trains on. It is a function of the seed and the step alone, so a resumed run sees the same.

use std::ops::Range;
use std::sync::mpsc::{Receiver, sync_channel};

use anyhow::{Context, Result};
use rand_pcg::Pcg64Mcg;
use rand_pcg::rand_core::{Rng, SeedableRng};

use super::condition::condition_of;
use super::objective::{BoundObjective, Example, LossScale};
use super::rows::{self, RowBatch};
use super::trainer::Split;
use crate::io::Images;
use crate::io::data::Dataset;
use crate::models::{ConditionInput, network_condition};
use crate::nn::Frequencies;
use crate::runtime::philox::{Key, purpose, uniform};

/// Steps that are decoded ahead.
const AHEAD: usize = 2;

/// Spreads each 8-bit value evenly over its 256th of [0, 1].
pub fn dequantize(images: &mut Images, key: Key) {
    for (image, pixels) in images.values.chunks_mut(images.shape.per_image()).enumerate() {
        for (block, pixels) in pixels.chunks_mut(4).enumerate() {
            let words = key.bits(purpose::DEQUANTIZATION, image, block);
            pixels
                .iter_mut()
                .zip(words)
                .for_each(|(pixel, word)| *pixel = (*pixel * 255.0 + uniform(word) as f32) / 256.0);
        }
    }
}

fn flip_at_random(images: &mut Images, key: Key) {
    let shape = images.shape;
    for (image, pixels) in images.values.chunks_mut(shape.per_image()).enumerate() {
        if key.bits(purpose::FLIP, image, 0)[0] & 1 == 1 {
            pixels.chunks_mut(shape.w * shape.c).for_each(<[f32]>::reverse);
            pixels.chunks_mut(shape.c).for_each(<[f32]>::reverse);
        }
    }
}

/// Turns examples of a data set into uploads.
#[derive(Clone)]
pub struct Packer {
    pub objective: BoundObjective,
    pub features: Frequencies,
    pub data: Dataset,
    /// Whether examples are flipped and conditions dropped at random, as far as the settings ask for that.
    pub is_training: bool,
    pub micro_batch: usize,
    pub scale: LossScale,
}

impl Packer {
    pub fn pack(&self, indices: &[usize], key: Key) -> Result<Vec<f32>> {
        let pack = |examples: &[Example]| {
            self.objective.pack(&self.features, examples, self.micro_batch, key, self.scale)
        };
        if indices.is_empty() {
            return pack(&[]);
        }
        let config = &self.objective.config;
        let indices = &if self.is_training {
            self.data.in_key_order(indices.iter().copied())
        } else {
            indices.to_vec()
        };
        let tells = self.is_training && config.model.known_cells;
        let (mut images, mut pairs, known) = match self.data.rows() {
            Some(rows) => {
                let RowBatch { examples, known } = rows::batch(rows, indices, key, tells);
                (examples, self.data.condition().map(|pairs| pairs.read(indices)).transpose()?, Some(known))
            }
            None => self.data.read_pairs(indices).map(|(images, pairs)| (images, pairs, None))?,
        };
        if self.is_training && config.data.random_flip {
            flip_at_random(&mut images, key);
            // A vector is one pixel wide, so this leaves it as it is.
            pairs.iter_mut().for_each(|pairs| flip_at_random(pairs, key));
        }
        if config.data.uniform_dequantization && self.data.is_quantized() {
            dequantize(&mut images, key);
        }
        let (low, span) = config.data_range();
        images.values.iter_mut().for_each(|value| *value = low + span * *value);
        let encode = |input: ConditionInput| {
            let asked = condition_of(config.model.condition, &self.data, indices, pairs)?;
            let mut asked = input.encode(&asked, images.shape)?;
            for (image, values) in asked.values.chunks_mut(asked.shape.per_image()).enumerate() {
                if self.drops_condition(key, image) {
                    values.fill(0.0);
                }
            }
            anyhow::Ok(asked)
        };
        let asked =
            self.objective.condition_input().and(ConditionInput::asked(config)).map(encode).transpose()?;
        let conditions = self.objective.condition_input().and(network_condition(
            config,
            asked,
            known.as_ref(),
            images.shape,
        ));
        // The loss is taken where the network is not told the answer.
        let counted = self.objective.has_gaps.then(|| match &known {
            Some(known) => Images {
                values: known.values.iter().map(|value| f32::from(value.is_nan())).collect(),
                ..*known
            },
            None => Images { values: vec![1.0; images.values.len()], ..images },
        });
        let time_of = |image: usize| {
            let is_told =
                known.as_ref().is_some_and(|known| known.image(image).iter().any(|value| !value.is_nan()));
            self.objective.draw_noisier_time(key, image, if is_told { rows::TOLD_NOISE } else { 1.0 })
        };
        let example = |(image, pixels)| Example {
            pixels,
            known: counted.as_ref().map_or(&[], |counted| counted.image(image)),
            t: time_of(image),
            class: self.data.labels().map_or(0, |labels| labels[indices[image]]),
            condition: conditions.as_ref().map_or(&[], |conditions| conditions.image(image)),
            ..Example::default()
        };
        let examples: Vec<_> =
            images.values.chunks(images.shape.per_image()).enumerate().map(example).collect();
        pack(&examples)
    }

    fn drops_condition(&self, key: Key, image: usize) -> bool {
        // The flip takes the first word of this block, and the words are independent.
        let draw = uniform(key.bits(purpose::FLIP, image, 0)[1]);
        self.is_training && draw < self.objective.config.training.condition_dropout
    }
}

/// The images in a new order each epoch.
struct Shuffle {
    seed: u64,
    epoch: Option<u64>,
    order: Vec<usize>,
}

impl Shuffle {
    fn at(&mut self, position: u64) -> usize {
        let count = self.order.len();
        let epoch = position / count as u64;
        if self.epoch.replace(epoch) != Some(epoch) {
            let mut random =
                Pcg64Mcg::seed_from_u64(self.seed ^ (epoch + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15));
            for index in 0..count {
                self.order[index] = index;
                self.order.swap(index, (random.next_u64() % (index as u64 + 1)) as usize);
            }
        }
        self.order[(position % count as u64) as usize]
    }
}

/// Each step's uploads, made on a thread of their own.
pub struct Batches(Receiver<Result<Vec<Vec<f32>>>>);

impl Batches {
    /// For the images `share` of each batch, from step `first` on.
    pub fn start(packer: Packer, share: Range<usize>, split: Split, first: u64) -> Result<Self> {
        let (sender, receiver) = sync_channel(AHEAD);
        let seed = packer.objective.config.seed;
        let batch = packer.objective.config.training.batch_size as u64;
        let mut shuffle = Shuffle { seed, epoch: None, order: vec![0; packer.data.len()] };
        let produce = move || {
            (first..).try_for_each(|step| {
                let round = |round: usize| {
                    let start = share.start + round * split.micro_batch;
                    let images = start..share.end.min(start + split.micro_batch);
                    let indices: Vec<usize> =
                        images.map(|image| shuffle.at(step * batch + image as u64)).collect();
                    packer.pack(&indices, Key { seed, step: step as u32, first_image: start as u32 })
                };
                sender.send((0..split.rounds).map(round).collect())
            })
        };
        std::thread::Builder::new().spawn(produce).context("cannot start the thread that reads the data")?;
        Ok(Self(receiver))
    }

    pub fn next(&self) -> Result<Vec<Vec<f32>>> {
        self.0.recv().context("the thread that reads the data stopped")?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = Key { seed: 3, step: 0, first_image: 0 };

    #[test]
    fn each_epoch_is_a_new_permutation_wherever_it_is_entered() {
        let draw = |positions: Range<u64>| {
            let mut shuffle = Shuffle { seed: 1, epoch: None, order: vec![0; 50] };
            positions.map(|position| shuffle.at(position)).collect::<Vec<_>>()
        };
        let mut both = draw(0..100);
        assert!(both[..50] != both[50..] && both[70..] == draw(70..100));
        both[50..].sort();
        assert_eq!(both[50..], (0..50).collect::<Vec<_>>());
    }

    #[test]
    fn a_flip_mirrors_columns_and_keeps_colours() {
        let mut images = Images::new([200, 1, 2, 2], [1.0, 2.0, 3.0, 4.0].repeat(200)).unwrap();
        flip_at_random(&mut images, KEY);
        let count = |image: [f32; 4]| images.values.chunks(4).filter(|pixels| **pixels == image).count();
        assert!((70..130).contains(&count([3.0, 4.0, 1.0, 2.0])));
        assert_eq!(count([3.0, 4.0, 1.0, 2.0]) + count([1.0, 2.0, 3.0, 4.0]), 200);
    }

    #[test]
    fn a_pair_is_flipped_together() {
        let ramps =
            || Dataset::from_images(Images::new([32, 1, 2, 1], [0.125, 0.75].repeat(32)).unwrap()).unwrap();
        let data = ramps().with_condition(ramps()).unwrap();
        let mut settings = crate::Settings::default();
        settings.data().random_flip(true);
        settings.training().condition_dropout(0.0);
        let config = crate::train::settle(&settings, &data, true).unwrap();
        let objective = BoundObjective::new(&config, crate::io::checkpoint::Role::Score, None).unwrap();
        let device = crate::backend::reference::open();
        let weights = objective.parameters().zeros(&device);
        let features = objective.features().resolve(&weights).unwrap();
        let scale = LossScale { share: 1.0, gradient: 1.0 };
        let packer = Packer { objective, features, data, is_training: true, micro_batch: 32, scale };
        let upload = packer.pack(&(0..32).collect::<Vec<_>>(), KEY).unwrap();

        // The examples come first, with two values each. A pair's pixels each have a mark after them.
        let (examples, rest) = upload.split_at(64);
        let pairs = &rest[rest.iter().position(|&value| value != 0.0).unwrap()..][..128];
        let rises: Vec<bool> = examples.chunks(2).map(|example| example[0] < example[1]).collect();
        assert!(rises.contains(&true) && rises.contains(&false));
        assert_eq!(pairs.chunks(4).map(|pair| pair[0] < pair[2]).collect::<Vec<_>>(), rises);
    }

    #[test]
    fn dequantized_values_fill_their_own_bin() {
        let mut images = Images::new([2, 1, 999, 1], vec![200.0 / 255.0; 1998]).unwrap();
        dequantize(&mut images, KEY);
        assert!(images.values.iter().all(|value| (200.0..=201.0).contains(&(value * 256.0))));
        assert!((images.values.iter().sum::<f32>() * 256.0 / 1998.0 - 200.5).abs() < 0.03);
    }
}
