//! The transforms of F(4, 3) along one axis, on a vector of channels: `y = Aᵀ ((G g) ⊙ (Bᵀ d))` in the symbols of
//! Lavin and Gray.
//!
//! The interpolation points are 0, ±P, ±Q and ∞, with P = 5/8 and Q = 3/2. They round several times less than the
//! textbook's ±1 and ±2, for the same number of instructions. The values at a point and at its negative share their
//! even and odd parts.

use crate::backend::cpu::simd::Simd;

const P: f32 = 0.625;
const Q: f32 = 1.5;
const P2: f32 = P * P;
const Q2: f32 = Q * Q;
/// This and the next two are the reciprocals of the Lagrange denominators at 0, ±P and ±Q.
const AT_ZERO: f32 = 1.0 / (P2 * Q2);
const AT_P: f32 = 1.0 / (2.0 * P2 * (P2 - Q2));
const AT_Q: f32 = 1.0 / (2.0 * Q2 * (Q2 - P2));

/// `Bᵀ d`, for six inputs `d`.
#[inline(always)]
pub fn input_line<S: Simd>(d: [S; 6]) -> [S; 6] {
    let even_p = d[4].plus(-Q2, d[2]);
    let odd_p = d[3].plus(-Q2, d[1]);
    let even_q = d[4].plus(-P2, d[2]);
    let odd_q = d[3].plus(-P2, d[1]);
    [
        d[4].plus(-P2 - Q2, d[2]).plus(P2 * Q2, d[0]),
        even_p.plus(P, odd_p),
        even_p.plus(-P, odd_p),
        even_q.plus(Q, odd_q),
        even_q.plus(-Q, odd_q),
        d[5].plus(-P2 - Q2, d[3]).plus(P2 * Q2, d[1]),
    ]
}

/// `G g`, for three taps `g`.
#[inline(always)]
pub fn weight_line<S: Simd>(g: [S; 3]) -> [S; 6] {
    let even_p = g[0].plus(P2, g[2]).times(AT_P);
    let even_q = g[0].plus(Q2, g[2]).times(AT_Q);
    [
        g[0].times(AT_ZERO),
        even_p.plus(P * AT_P, g[1]),
        even_p.plus(-P * AT_P, g[1]),
        even_q.plus(Q * AT_Q, g[1]),
        even_q.plus(-Q * AT_Q, g[1]),
        g[2],
    ]
}

/// The constant factor of each of [`weight_line`]'s values.
pub const WEIGHT_FACTORS: [f32; 6] = [AT_ZERO, AT_P, AT_P, AT_Q, AT_Q, 1.0];

/// [`weight_line`] before its [`WEIGHT_FACTORS`]. No coefficient is negative at a positive point.
#[inline(always)]
pub fn unscaled_weight_line<S: Simd>(g: [S; 3]) -> [S; 6] {
    let [at_p, at_minus_p] = PAIRS[1].weights(g);
    let [at_q, at_minus_q] = PAIRS[2].weights(g);
    [g[0], at_p, at_minus_p, at_q, at_minus_q, g[2]]
}

/// Bounds the lengths of [`unscaled_weight_line`]'s values, given those of the three taps.
#[inline(always)]
pub fn weight_bound_line<S: Simd>(lengths: [S; 3]) -> [S; 6] {
    let [at_zero, at_p, _, at_q, _, at_infinity] = unscaled_weight_line(lengths);
    [at_zero, at_p, at_p, at_q, at_q, at_infinity]
}

/// Two of the six values of [`weight_line`], with their constant factors kept apart.
#[derive(Clone, Copy)]
pub struct Pair {
    /// Their places among the six.
    pub places: [usize; 2],
    pub scales: [f32; 2],
    /// The pair is at this point and its negative, or else at 0 and ∞.
    point: Option<f32>,
}

pub const PAIRS: [Pair; 3] = [
    Pair { places: [0, 5], scales: [AT_ZERO, 1.0], point: None },
    Pair { places: [1, 2], scales: [AT_P; 2], point: Some(P) },
    Pair { places: [3, 4], scales: [AT_Q; 2], point: Some(Q) },
];

impl Pair {
    /// The two values, before their scales.
    #[inline(always)]
    pub fn weights<S: Simd>(self, g: [S; 3]) -> [S; 2] {
        let Some(point) = self.point else { return [g[0], g[2]] };
        let even = g[0].plus(point * point, g[2]);
        [even.plus(point, g[1]), even.plus(-point, g[1])]
    }
}

/// `Aᵀ m`, for six products `m`.
#[inline(always)]
pub fn output_line<S: Simd>(m: [S; 6]) -> [S; 4] {
    let even_p = m[1] + m[2];
    let odd_p = m[1] - m[2];
    let even_q = m[3] + m[4];
    let odd_q = m[3] - m[4];
    [
        m[0] + even_p + even_q,
        odd_p.times(P).plus(Q, odd_q),
        even_p.times(P2).plus(Q2, even_q),
        m[5].plus(P * P2, odd_p).plus(Q * Q2, odd_q),
    ]
}

/// `A dy`, the transpose of [`output_line`].
#[inline(always)]
pub fn output_grad_line<S: Simd>(dy: [S; 4]) -> [S; 6] {
    let even_p = dy[0].plus(P2, dy[2]);
    let odd_p = dy[1].plus(P2, dy[3]);
    let even_q = dy[0].plus(Q2, dy[2]);
    let odd_q = dy[1].plus(Q2, dy[3]);
    [
        dy[0],
        even_p.plus(P, odd_p),
        even_p.plus(-P, odd_p),
        even_q.plus(Q, odd_q),
        even_q.plus(-Q, odd_q),
        dy[3],
    ]
}

/// `Gᵀ du`, the transpose of [`weight_line`].
#[inline(always)]
pub fn weight_grad_line<S: Simd>(du: [S; 6]) -> [S; 3] {
    let even_p = (du[1] + du[2]).times(AT_P);
    let even_q = (du[3] + du[4]).times(AT_Q);
    [
        (even_p + even_q).plus(AT_ZERO, du[0]),
        (du[1] - du[2]).times(P * AT_P).plus(Q * AT_Q, du[3] - du[4]),
        du[5].plus(P2, even_p).plus(Q2, even_q),
    ]
}
