//! The counter-based noise that every backend reproduces: Philox4x32-10 (Salmon et al., SC 2011).
//!
//! The key is the seed. The counter is `[block, image, step, purpose]`, where blocks count along one image
//! in HWC order. Nothing depends on the batch size or the number of ranks.

use std::f64::consts::PI;

pub const MULTIPLIERS: [u32; 2] = [0xD251_1F53, 0xCD9E_8D57];
pub const KEY_STEPS: [u32; 2] = [0x9E37_79B9, 0xBB67_AE85];
pub const ROUNDS: usize = 10;

/// Purposes keep the draws of one step apart. Each family has 2^24 of them.
pub mod purpose {
    pub const PERTURBATION: u32 = 0;
    /// Plus the index of the layer.
    pub const DROPOUT: u32 = 1 << 24;
    /// Plus an index of the sampler's choosing.
    pub const SAMPLING: u32 = 2 << 24;
    /// This and the rest are drawn on the host.
    pub const TIME: u32 = 3 << 24;
    pub const FLIP: u32 = TIME + 1;
    pub const DEQUANTIZATION: u32 = TIME + 2;
    pub const PROBE: u32 = TIME + 3;
    pub const MEASUREMENT: u32 = TIME + 4;
    /// Plus the index of a draw along a general SDE's path.
    pub const PATH: u32 = 4 << 24;
}

pub fn block(mut counter: [u32; 4], mut key: [u32; 2]) -> [u32; 4] {
    for _ in 0..ROUNDS {
        let low = u64::from(MULTIPLIERS[0]) * u64::from(counter[0]);
        let high = u64::from(MULTIPLIERS[1]) * u64::from(counter[2]);
        counter = [
            (high >> 32) as u32 ^ counter[1] ^ key[0],
            high as u32,
            (low >> 32) as u32 ^ counter[3] ^ key[1],
            low as u32,
        ];
        key = [key[0].wrapping_add(KEY_STEPS[0]), key[1].wrapping_add(KEY_STEPS[1])];
    }
    counter
}

/// What a step's noise depends on. On the device it is the four words of [`Key::to_words`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub seed: u64,
    pub step: u32,
    /// The global index of the batch's first image.
    pub first_image: u32,
}

impl Key {
    /// The seed's low and high halves, the step and the first image, as bit patterns to upload.
    pub fn to_words(self) -> [f32; 4] {
        [self.seed as u32, (self.seed >> 32) as u32, self.step, self.first_image].map(f32::from_bits)
    }

    pub fn from_words(words: [f32; 4]) -> Self {
        let [low, high, step, first_image] = words.map(f32::to_bits);
        Self { seed: u64::from(high) << 32 | u64::from(low), step, first_image }
    }

    /// Block `index` of the batch's image `image`.
    pub fn bits(self, purpose: u32, image: usize, index: usize) -> [u32; 4] {
        let counter = [index as u32, self.first_image.wrapping_add(image as u32), self.step, purpose];
        block(counter, [self.seed as u32, (self.seed >> 32) as u32])
    }

    /// Elements `4 * index ..` of an image's standard normal noise.
    pub fn normals(self, purpose: u32, image: usize, index: usize) -> [f64; 4] {
        let [a, b, c, d] = self.bits(purpose, image, index);
        let [z0, z1] = box_muller(a, b);
        let [z2, z3] = box_muller(c, d);
        [z0, z1, z2, z3]
    }

    /// Whether dropout keeps an element. A block serves eight, with the low half of each word first.
    pub fn keeps(self, purpose: u32, image: usize, element: usize, threshold: u32) -> bool {
        let word = self.bits(purpose, image, element / 8)[element % 8 / 2];
        (word >> (16 * (element % 2))) & 0xFFFF >= threshold
    }
}

/// A value strictly between 0 and 1 that is exact in `f32`.
pub fn uniform(word: u32) -> f64 {
    (f64::from(word >> 9) + 0.5) / f64::from(1 << 23)
}

/// The angle lies in (-π, π), where a GPU's sine is at its best.
fn box_muller(radius_word: u32, angle_word: u32) -> [f64; 2] {
    let radius = (-2.0 * uniform(radius_word).ln()).sqrt();
    let angle = PI * (2.0 * uniform(angle_word) - 1.0);
    [radius * angle.cos(), radius * angle.sin()]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The known-answer vectors published with Random123.
    #[test]
    fn matches_the_published_vectors() {
        assert_eq!(block([0; 4], [0; 2]), [0x6627_e8d5, 0xe169_c58d, 0xbc57_ac4c, 0x9b00_dbd8]);
        assert_eq!(block([!0; 4], [!0; 2]), [0x408f_276d, 0x41c8_3b0e, 0xa20b_c7c6, 0x6d54_51fd]);
        assert_eq!(
            block([0x243f_6a88, 0x85a3_08d3, 0x1319_8a2e, 0x0370_7344], [0xa409_3822, 0x299f_31d0]),
            [0xd16c_fe09, 0x94fd_cceb, 0x5001_e420, 0x2412_6ea1]
        );
    }

    #[test]
    fn normals_have_the_moments_of_a_gaussian() {
        let key = Key { seed: 7, step: 3, first_image: 5 };
        let draws: Vec<f64> = (0..50_000).flat_map(|index| key.normals(0, 0, index)).collect();
        let moment = |power| draws.iter().map(|z| z.powi(power)).sum::<f64>() / draws.len() as f64;
        assert!(moment(1).abs() < 0.01 && (moment(2) - 1.0).abs() < 0.01 && (moment(4) - 3.0).abs() < 0.07);
    }
}
