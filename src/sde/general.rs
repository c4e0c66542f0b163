//! SDEs with any drift and a diffusion that may depend on the state, for data of a few dimensions.

use crate::runtime::philox::{Key, purpose};

/// `dx = f(x, t) dt + G(x, t) dw` in Itô's sense, for t from 0 to 1.
pub trait GeneralSde {
    /// `f(x, t)`.
    fn drift(&self, x: &[f64], t: f64) -> Vec<f64>;

    /// The square matrix `G(x, t)`, row by row.
    fn diffusion(&self, x: &[f64], t: f64) -> Vec<f64>;

    /// `∇ · (G Gᵀ)`, row by row. By default it is taken by central differences.
    fn divergence(&self, x: &[f64], t: f64) -> Vec<f64> {
        let (size, mut divergence) = (x.len(), vec![0.0; x.len()]);
        for axis in 0..size {
            let step = 1e-5 * (1.0 + x[axis].abs());
            for sign in [1.0, -1.0] {
                let mut moved = x.to_vec();
                moved[axis] += sign * step;
                let g = self.diffusion(&moved, t);
                let column = apply(&g, &g[axis * size..][..size]);
                divergence
                    .iter_mut()
                    .zip(column)
                    .for_each(|(sum, entry)| *sum += sign * entry / (2.0 * step));
            }
        }
        divergence
    }
}

fn apply<'a>(matrix: &'a [f64], vector: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    matrix.chunks(vector.len()).map(move |row| row.iter().zip(vector).map(|(a, b)| a * b).sum())
}

/// `f − share * (∇ · (G Gᵀ) + G Gᵀ score)`.
fn corrected_drift(sde: &dyn GeneralSde, x: &[f64], t: f64, score: &[f64], share: f64) -> Vec<f64> {
    let (g, size) = (sde.diffusion(x, t), x.len());
    let pulled: Vec<f64> =
        (0..size).map(|column| (0..size).map(|row| g[row * size + column] * score[row]).sum()).collect();
    let terms = sde.drift(x, t).into_iter().zip(sde.divergence(x, t)).zip(apply(&g, &pulled));
    terms.map(|((drift, divergence), pull)| drift - share * (divergence + pull)).collect()
}

/// The drift of the reverse-time SDE, whose diffusion is the forward one's.
pub fn reverse_drift(sde: &dyn GeneralSde, x: &[f64], t: f64, score: &[f64]) -> Vec<f64> {
    corrected_drift(sde, x, t, score, 1.0)
}

/// The velocity of the ODE that has the SDE's marginals.
pub fn probability_flow_drift(sde: &dyn GeneralSde, x: &[f64], t: f64, score: &[f64]) -> Vec<f64> {
    corrected_drift(sde, x, t, score, 0.5)
}

/// One Euler-Maruyama step of signed length `dt`. Without a key it adds no noise.
fn advance(
    sde: &dyn GeneralSde,
    x: &mut [f64],
    drift: Vec<f64>,
    [t, dt]: [f64; 2],
    noise: Option<(Key, u32)>,
) {
    let normal = |axis: usize| {
        noise.map_or(0.0, |(key, draw)| key.normals(purpose::PATH + draw, 0, axis / 4)[axis % 4])
    };
    let (g, z) = (sde.diffusion(x, t), (0..x.len()).map(normal).collect::<Vec<_>>());
    for ((x, drift), kick) in x.iter_mut().zip(drift).zip(apply(&g, &z)) {
        *x += drift * dt + kick * dt.abs().sqrt();
    }
}

/// Simulates one point from time 0 to `until`, in `steps` steps.
pub fn forward_path(sde: &dyn GeneralSde, x: &mut [f64], until: f64, steps: u32, key: Key) {
    let dt = until / f64::from(steps);
    for step in 0..steps {
        let t = f64::from(step) * dt;
        advance(sde, x, sde.drift(x, t), [t, dt], Some((key, 1 + step)));
    }
}

/// Takes points of `size` coordinates from time 1 back to 0: by the reverse SDE with a seed, and by the
/// probability flow without. `score` gives all the points' scores at a time.
pub fn reverse_path(
    sde: &dyn GeneralSde,
    points: &mut [f64],
    size: usize,
    steps: u32,
    seed: Option<u64>,
    mut score: impl FnMut(&[f64], f64) -> anyhow::Result<Vec<f64>>,
) -> anyhow::Result<()> {
    let dt = 1.0 / f64::from(steps);
    for step in 0..steps {
        let t = 1.0 - f64::from(step) * dt;
        let scores = score(points, t)?;
        for (index, (x, score)) in points.chunks_mut(size).zip(scores.chunks(size)).enumerate() {
            let drift = if seed.is_some() {
                reverse_drift(sde, x, t, score)
            } else {
                probability_flow_drift(sde, x, t, score)
            };
            advance(
                sde,
                x,
                drift,
                [t, -dt],
                seed.map(|seed| (Key { seed, step, first_image: index as u32 }, 0)),
            );
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Geometric Brownian motion: ln x(t) is normal, with mean −t/2 · 0.64 and variance 0.09 + 0.64 t.
    struct Geometric;

    impl GeneralSde for Geometric {
        fn drift(&self, _: &[f64], _: f64) -> Vec<f64> {
            vec![0.0]
        }

        fn diffusion(&self, x: &[f64], _: f64) -> Vec<f64> {
            vec![0.8 * x[0]]
        }
    }

    #[test]
    fn both_reversals_undo_a_state_dependent_diffusion() {
        let key = |point| Key { seed: 1, step: 0, first_image: point };
        let mut diffused: Vec<f64> =
            (0..3000).map(|point| (0.3 * key(point).normals(0, 0, 0)[0]).exp()).collect();
        diffused
            .chunks_mut(1)
            .zip(0..)
            .for_each(|(x, point)| forward_path(&Geometric, x, 1.0, 100, key(point)));
        for seed in [Some(2), None] {
            let mut points = diffused.clone();
            let score = |x: &[f64], t: f64| {
                Ok(x.iter().map(|x| -(1.0 + (x.ln() + 0.32 * t) / (0.09 + 0.64 * t)) / x).collect())
            };
            reverse_path(&Geometric, &mut points, 1, 200, seed, score).unwrap();
            let moment = |power| points.iter().map(|x| x.ln().powi(power)).sum::<f64>() / 3000.0;
            assert!(moment(1).abs() < 0.02 && (moment(2) - 0.09).abs() < 0.01, "{} {}", moment(1), moment(2));
        }
    }

    #[test]
    fn the_divergence_takes_rows_of_g_times_its_transpose() {
        struct Sheared;
        impl GeneralSde for Sheared {
            fn drift(&self, _: &[f64], _: f64) -> Vec<f64> {
                vec![0.0; 2]
            }

            fn diffusion(&self, x: &[f64], _: f64) -> Vec<f64> {
                vec![x[0], x[1], 0.0, 2.0]
            }
        }
        // G Gᵀ is [[x² + y², 2y], [2y, 4]].
        let drift = reverse_drift(&Sheared, &[3.0, 5.0], 0.5, &[1.0, 0.0]);
        assert!((drift[0] + 8.0 + 34.0).abs() < 1e-6 && (drift[1] + 10.0).abs() < 1e-6, "{drift:?}");
    }
}
