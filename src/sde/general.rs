//! SDEs with any drift and a diffusion that may depend on the state, for data of a few dimensions.

use anyhow::{Result, ensure};

use crate::report;
use crate::runtime::philox::{Key, purpose};

/// `dx = f(x, t) dt + G(x, t) dw` in Itô's sense, for t from 0 to 1.
pub trait GeneralSde {
    /// `f(x, t)`.
    fn drift(&self, x: &[f64], t: f64) -> Vec<f64>;

    /// The square matrix `G(x, t)`, row by row.
    fn diffusion(&self, x: &[f64], t: f64) -> Vec<f64>;

    /// `∇ · (G Gᵀ)`, row by row. By default it is taken by central differences.
    fn divergence(&self, x: &[f64], t: f64) -> Vec<f64> {
        let size = x.len();
        let mut divergence = vec![0.0; size];
        for axis in 0..size {
            let h = 1e-5 * (1.0 + x[axis].abs());
            for sign in [1.0, -1.0] {
                let mut moved = x.to_vec();
                moved[axis] += sign * h;
                let g = self.diffusion(&moved, t);
                if g.len() != size * size {
                    return vec![f64::NAN; size];
                }
                let column = multiply(&g, &g[axis * size..][..size]);
                for (sum, entry) in divergence.iter_mut().zip(column) {
                    *sum += sign * entry / (2.0 * h);
                }
            }
        }
        divergence
    }
}

fn multiply<'a>(matrix: &'a [f64], vector: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    matrix.chunks(vector.len()).map(move |row| row.iter().zip(vector).map(|(a, b)| a * b).sum())
}

/// `f − share * (∇ · (G Gᵀ) + G Gᵀ score)`.
fn corrected_drift(sde: &dyn GeneralSde, x: &[f64], t: f64, score: &[f64], share: f64) -> Result<Vec<f64>> {
    let size = x.len();
    ensure!(size > 0, "the point has no coordinates");
    let expect = |what: &str, values: &[f64], length: usize| {
        let given = values.len();
        ensure!(
            given == length,
            "{what} has {given} values, and a point of {size} coordinates needs {length}"
        );
        Ok(())
    };
    expect("the score", score, size)?;
    let f = sde.drift(x, t);
    expect("the drift", &f, size)?;
    let g = sde.diffusion(x, t);
    expect("the diffusion", &g, size * size)?;
    let divergence = sde.divergence(x, t);
    expect("the divergence", &divergence, size)?;

    let transposed_product: Vec<f64> =
        (0..size).map(|column| (0..size).map(|row| g[row * size + column] * score[row]).sum()).collect();
    let terms = f.into_iter().zip(divergence).zip(multiply(&g, &transposed_product));
    Ok(terms.map(|((f, divergence), pull)| f - share * (divergence + pull)).collect())
}

/// The drift of the reverse-time SDE, whose diffusion is the forward one's. It is an error if `score` or what
/// `sde` returns does not fit the length of `x`.
pub fn try_reverse_drift(sde: &dyn GeneralSde, x: &[f64], t: f64, score: &[f64]) -> Result<Vec<f64>> {
    corrected_drift(sde, x, t, score, 1.0)
}

/// The velocity of the ODE that has the SDE's marginals. It fails as [`try_reverse_drift`] does.
pub fn try_probability_flow_drift(
    sde: &dyn GeneralSde,
    x: &[f64],
    t: f64,
    score: &[f64],
) -> Result<Vec<f64>> {
    corrected_drift(sde, x, t, score, 0.5)
}

/// [`try_reverse_drift`], with a warning and a result of NaNs in place of an error.
pub fn reverse_drift(sde: &dyn GeneralSde, x: &[f64], t: f64, score: &[f64]) -> Vec<f64> {
    or_nans(try_reverse_drift(sde, x, t, score), x.len())
}

/// [`try_probability_flow_drift`], with a warning and a result of NaNs in place of an error.
pub fn probability_flow_drift(sde: &dyn GeneralSde, x: &[f64], t: f64, score: &[f64]) -> Vec<f64> {
    or_nans(try_probability_flow_drift(sde, x, t, score), x.len())
}

/// For functions whose signatures have no room for an error. A NaN cannot be taken for a result.
pub(crate) fn or_nans(result: Result<Vec<f64>>, length: usize) -> Vec<f64> {
    result.unwrap_or_else(|error| {
        report::warn(format!("{error:#}; the result is NaN"));
        vec![f64::NAN; length]
    })
}

/// The standard normal noise of one draw along a point's path.
fn normals(key: Key, draw: u32, size: usize) -> Vec<f64> {
    (0..size).map(|axis| key.normals(purpose::PATH + draw, 0, axis / 4)[axis % 4]).collect()
}

/// One Euler-Maruyama step of signed length `dt`, with the standard normal noise `z`.
fn advance(sde: &dyn GeneralSde, x: &mut [f64], drift: &[f64], t: f64, dt: f64, z: &[f64]) {
    let g = sde.diffusion(x, t);
    for ((x, drift), noise) in x.iter_mut().zip(drift).zip(multiply(&g, z)) {
        *x += drift * dt + noise * dt.abs().sqrt();
    }
}

/// Simulates one point from time 0 to `until`, in `steps` steps.
pub fn forward_path(sde: &dyn GeneralSde, x: &mut [f64], until: f64, steps: u32, key: Key) {
    let dt = until / f64::from(steps);
    for step in 0..steps {
        let t = f64::from(step) * dt;
        let drift = sde.drift(x, t);
        let z = normals(key, 1 + step, x.len());
        advance(sde, x, &drift, t, dt, &z);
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
    mut score: impl FnMut(&[f64], f64) -> Result<Vec<f64>>,
) -> Result<()> {
    let dt = 1.0 / f64::from(steps);
    for step in 0..steps {
        let t = 1.0 - f64::from(step) * dt;
        let scores = score(points, t)?;
        for (index, (x, score)) in points.chunks_mut(size).zip(scores.chunks(size)).enumerate() {
            let drift = match seed {
                Some(_) => try_reverse_drift(sde, x, t, score)?,
                None => try_probability_flow_drift(sde, x, t, score)?,
            };
            let z = match seed {
                Some(seed) => normals(Key { seed, step, first_image: index as u32 }, 0, size),
                None => vec![0.0; size],
            };
            advance(sde, x, &drift, t, -dt, &z);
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
    fn wrong_lengths_are_errors_or_nans() {
        let error = try_reverse_drift(&Geometric, &[1.0], 0.5, &[]).unwrap_err();
        assert!(error.to_string().contains("the score has 0 values"), "{error}");
        // `Geometric` has one coordinate, so its own results are too short for two.
        for score in [&[1.0][..], &[1.0, 1.0], &[1.0; 3]] {
            for drift in [reverse_drift, probability_flow_drift] {
                let result = drift(&Geometric, &[1.0, 2.0], 0.5, score);
                assert!(result.len() == 2 && result.iter().all(|value| value.is_nan()));
            }
        }
        assert!(Geometric.divergence(&[1.0, 2.0], 0.5)[0].is_nan());
        assert!(reverse_drift(&Geometric, &[], 0.5, &[]).is_empty());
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
