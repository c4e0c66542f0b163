//! Philox4x32-10 with a counter in each lane, and the dropout factors made from it.
//!
//! The bits are those of [`crate::runtime::philox`]. Vectors hold them as the bit patterns of floats, and only
//! integer instructions touch them. It is bound by the 32-bit multiplies.

use super::memory::Span;
use super::simd::{MAX_LANES, Simd, vectors};
use crate::runtime::op::Dropout;
use crate::runtime::philox::{KEY_STEPS, Key, MULTIPLIERS, ROUNDS};

/// The Philox blocks that are made at a time, each of which decides on eight elements.
const BLOCKS: usize = 16;
/// [`dropout_factors`] makes its factors in batches of this many.
pub const FACTOR_BATCH: usize = 8 * BLOCKS;

/// # Safety
/// Nothing writes `words` during the call.
#[inline(always)]
pub unsafe fn read_key(words: Span) -> Key {
    // SAFETY: nothing writes the words during this call, and the slice does not outlive it.
    let words = unsafe { words.all() };
    Key::from_words([words[0], words[1], words[2], words[3]])
}

/// Fills `factors`, a whole number of batches, for an image's elements from `first`, a multiple of 8, on.
#[inline(never)]
pub fn dropout_factors<S: Simd>(
    dropout: &Dropout,
    key: Key,
    image: usize,
    first: usize,
    factors: &mut [f32],
) {
    let gain = dropout.gain();
    let threshold = dropout.threshold as u16;
    S::vectorize(
        #[inline(always)]
        move || {
            for (batch, factors) in factors.as_chunks_mut::<FACTOR_BATCH>().0.iter_mut().enumerate() {
                let mut words = [0.0_f32; 4 * BLOCKS];
                for block in vectors::<S>(BLOCKS) {
                    let counter = first / 8 + batch * BLOCKS + block;
                    let [a, b, c, d] = random_blocks::<S>(key, dropout.noise.purpose, image, counter);
                    // Two rounds of interleaving bring each block's four words together.
                    for (half, (even, odd)) in a.interleave(c).into_iter().zip(b.interleave(d)).enumerate() {
                        let [low, high] = even.interleave(odd);
                        low.write(&mut words, 4 * block + 2 * half * S::LANES);
                        high.write(&mut words, 4 * block + (2 * half + 1) * S::LANES);
                    }
                }
                let words = words.map(|word| word.to_bits().to_le());
                for (factor, &draw) in factors.iter_mut().zip(bytemuck::cast_slice::<_, u16>(&words)) {
                    // A branch here would be mispredicted at random.
                    *factor = gain * f32::from(u16::from_le(draw) >= threshold);
                }
            }
        },
    );
}

/// [`Key::bits`] for a block in each lane, from block `first` on.
#[inline(always)]
fn random_blocks<S: Simd>(key: Key, purpose: u32, image: usize, first: usize) -> [S; 4] {
    let mut blocks = [0.0; MAX_LANES];
    for (lane, block) in blocks.iter_mut().enumerate() {
        *block = f32::from_bits((first as u32).wrapping_add(lane as u32));
    }
    let image = key.first_image.wrapping_add(image as u32);
    let mut seed = [key.seed as u32, (key.seed >> 32) as u32];
    let mut words = [S::read(&blocks, 0), S::of_bits(image), S::of_bits(key.step), S::of_bits(purpose)];
    for _ in 0..ROUNDS {
        let [first_high, first_low] = words[0].multiply_bits(MULTIPLIERS[0]);
        let [second_high, second_low] = words[2].multiply_bits(MULTIPLIERS[1]);
        words = [
            second_high.xor(words[1]).xor(S::of_bits(seed[0])),
            second_low,
            first_high.xor(words[3]).xor(S::of_bits(seed[1])),
            first_low,
        ];
        seed = [seed[0].wrapping_add(KEY_STEPS[0]), seed[1].wrapping_add(KEY_STEPS[1])];
    }
    words
}
