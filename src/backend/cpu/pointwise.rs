//! Element-by-element ops, activations and noise. All are bound by memory.

use super::memory::Span;
use super::program::{Builder, stretch};
use super::simd::{MAX_LANES, Simd, vectors};
use crate::runtime::Tensor;
use crate::runtime::op::{Activate, ActivateGrad, Activation, Add, Blend, Combine, Dropout, Fill};
use crate::runtime::philox::{KEY_STEPS, Key, MULTIPLIERS, ROUNDS};

/// The elements of one task.
pub const STRETCH: usize = 1 << 14;

#[inline(always)]
pub fn activation_value<S: Simd>(activation: Activation, x: S) -> S {
    match activation {
        Activation::Identity => x,
        Activation::Silu => x / (S::splat(1.0) + (S::zero() - x).exp()),
        Activation::Relu => S::zero().max(x),
    }
}

#[inline(always)]
pub fn activation_slope<S: Simd>(activation: Activation, x: S) -> S {
    let one = S::splat(1.0);
    match activation {
        Activation::Identity => one,
        Activation::Silu => {
            let sigmoid = x.sigmoid();
            sigmoid * x.mul_add(one - sigmoid, one)
        }
        Activation::Relu => x.gate(one),
    }
}

/// # Safety
/// Nothing writes `words` meanwhile.
#[inline(always)]
pub unsafe fn read_key(words: Span) -> Key {
    // SAFETY: the caller's promise.
    let words = unsafe { words.all() };
    Key::from_words([words[0], words[1], words[2], words[3]])
}

/// Dropout's factors for an image's elements from `first`, a multiple of 8, on. Their number is a multiple of 128.
#[inline(never)]
pub fn dropout_factors<S: Simd>(
    dropout: &Dropout,
    key: Key,
    image: usize,
    first: usize,
    factors: &mut [f32],
) {
    const BLOCKS: usize = 16;
    let (gain, threshold) = (dropout.gain(), dropout.threshold as u16);
    S::vectorize(
        #[inline(always)]
        || {
            for (index, factors) in factors.as_chunks_mut::<{ 8 * BLOCKS }>().0.iter_mut().enumerate() {
                let mut words = [0.0_f32; 4 * BLOCKS];
                for block in vectors::<S>(BLOCKS) {
                    let [a, b, c, d] = random_blocks::<S>(
                        key,
                        dropout.noise.purpose,
                        image,
                        first / 8 + index * BLOCKS + block,
                    );
                    for (half, (even, odd)) in a.interleave(c).into_iter().zip(b.interleave(d)).enumerate() {
                        let [low, high] = even.interleave(odd);
                        low.write(&mut words, 4 * block + 2 * half * S::LANES);
                        high.write(&mut words, 4 * block + (2 * half + 1) * S::LANES);
                    }
                }
                let words = words.map(|word| word.to_bits().to_le());
                for (factor, &half) in factors.iter_mut().zip(bytemuck::cast_slice::<_, u16>(&words)) {
                    *factor = if u16::from_le(half) >= threshold { gain } else { 0.0 };
                }
            }
        },
    );
}

/// [`Key::bits`] for a block in each lane, from block `first` on.
#[inline(always)]
fn random_blocks<S: Simd>(key: Key, purpose: u32, image: usize, first: usize) -> [S; 4] {
    let mut indices = [0.0; MAX_LANES];
    for (lane, index) in indices.iter_mut().enumerate() {
        *index = f32::from_bits((first as u32).wrapping_add(lane as u32));
    }
    let (image, mut seed) =
        (key.first_image.wrapping_add(image as u32), [key.seed as u32, (key.seed >> 32) as u32]);
    let mut words = [S::read(&indices, 0), S::of_bits(image), S::of_bits(key.step), S::of_bits(purpose)];
    for _ in 0..ROUNDS {
        let (low, high) = (words[0].multiply_bits(MULTIPLIERS[0]), words[2].multiply_bits(MULTIPLIERS[1]));
        words = [
            high[0].xor(words[1]).xor(S::of_bits(seed[0])),
            high[1],
            low[0].xor(words[3]).xor(S::of_bits(seed[1])),
            low[1],
        ];
        seed = [seed[0].wrapping_add(KEY_STEPS[0]), seed[1].wrapping_add(KEY_STEPS[1])];
    }
    words
}

/// `y = function(inputs)`. An input with one image serves all, and an input may be `y` itself.
pub fn map<S: Simd, const N: usize>(
    b: &mut Builder<S>,
    inputs: [Tensor; N],
    y: Tensor,
    function: impl Fn([S; N]) -> S + Send + Sync + 'static,
) {
    let size = inputs.iter().map(Tensor::elements).fold(y.elements(), usize::min);
    let (inputs, count) = (inputs.map(|input| (b.span(input), input.elements() > size)), y.elements());
    let (y, stretches) = (b.span(y), size.div_ceil(STRETCH));
    b.step(
        count / size * stretches,
        0,
        #[inline(always)]
        // SAFETY: each task has its own stretch of `y`, and reads an element before it writes it.
        move |task, _| unsafe {
            let (start, range) = (task / stretches * size, stretch(task % stretches, STRETCH, size));
            for at in range.clone().step_by(S::LANES) {
                let mut values = [S::zero(); N];
                for (value, (input, advances)) in values.iter_mut().zip(inputs) {
                    *value = S::load_up_to(input.at(if advances { start + at } else { at }), range.end - at);
                }
                function(values).store_up_to(y.at(start + at), range.end - at);
            }
        },
    );
}

/// [`map`], with a closure that is inlined into the vector code.
macro_rules! map {
    ($b:expr, $inputs:expr, $y:expr, |$values:pat_param| $result:expr) => {
        map(
            $b,
            $inputs,
            $y,
            #[inline(always)]
            move |$values| $result,
        )
    };
}

pub fn fill<S: Simd>(b: &mut Builder<S>, &Fill { y, value }: &Fill) {
    map!(b, [], y, |[]| S::splat(value));
}

pub fn add<S: Simd>(builder: &mut Builder<S>, &Add { a, b, y, scale }: &Add) {
    match b {
        Some(b) => map!(builder, [a, b], y, |[a, b]| (a + b).times(scale)),
        None => map!(builder, [a], y, |[a]| a.times(scale)),
    }
}

pub fn activate<S: Simd>(b: &mut Builder<S>, &Activate { x, y, activation }: &Activate) {
    map!(b, [x], y, |[x]| activation_value(activation, x));
}

pub fn activate_grad<S: Simd>(
    b: &mut Builder<S>,
    &ActivateGrad { x, dy, dx, activation, .. }: &ActivateGrad,
) {
    map!(b, [x, dy], dx, |[x, dy]| activation_slope(activation, x) * dy);
}

pub fn blend<S: Simd>(builder: &mut Builder<S>, &Blend { mask, a, b, y }: &Blend) {
    match b {
        Some(b) => map!(builder, [mask, a, b], y, |[mask, a, b]| mask.mul_add(a, (S::splat(1.0) - mask) * b)),
        None => map!(builder, [mask, a], y, |[mask, a]| mask * a),
    }
}

pub fn combine<S: Simd>(b: &mut Builder<S>, op: &Combine) {
    const LENGTH: usize = 2048;
    let terms: Vec<Span> = op.terms.iter().map(|&term| b.span(term)).collect();
    let (y, coefficients, noise) =
        (b.span(op.y), b.span(op.coefficients), op.noise.map(|noise| (b.span(noise.key), noise.purpose)));
    let (size, width, constant, per_image) =
        (op.y.shape.per_image(), op.width(), op.constant, op.coefficients.shape.n > 1);
    let (stretches, images_a_task) = (size.div_ceil(LENGTH), (LENGTH / size).max(1));
    let images = op.y.shape.n;
    b.step(
        images.div_ceil(images_a_task) * stretches,
        LENGTH,
        #[inline(always)]
        // SAFETY: each task has its own stretch of `y`, and reads an element before it writes it.
        move |task, scratch| unsafe {
            let (range, normals) = (stretch(task % stretches, LENGTH, size), scratch.part_mut(0..LENGTH));
            for image in stretch(task / stretches, images_a_task, images) {
                let k = coefficients.row(if per_image { image } else { 0 }, width);
                if let Some((key, purpose)) = noise {
                    let (key, blocks) = (read_key(key), range.start / 4..range.end.div_ceil(4));
                    for (block, normals) in blocks.zip(normals.as_chunks_mut::<4>().0) {
                        *normals = key.normals(purpose, image, block).map(|normal| normal as f32);
                    }
                }
                for at in vectors::<S>(range.len()) {
                    let (element, count) = (image * size + range.start + at, range.len() - at);
                    let mut sum = S::splat(if constant { k[width - 1] } else { 0.0 });
                    for (term, &factor) in terms.iter().zip(k) {
                        sum = sum.plus(factor, S::load_up_to(term.at(element), count));
                    }
                    if noise.is_some() {
                        sum = sum.plus(k[terms.len()], S::read(normals, at));
                    }
                    sum.store_up_to(y.at(element), count);
                }
            }
        },
    );
}
