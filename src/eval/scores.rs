//! The Inception score (Salimans et al., 2016) and the kernel distance (Bińkowski et al., 2018).

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::rows::Rows;

const KERNEL_BLOCK: usize = 1024;

/// `exp E[KL(p(y|x) ‖ p(y))]`, over all the images at once.
pub fn inception_score(logits: &Rows) -> f64 {
    let entropy =
        |probabilities: &[f64]| -probabilities.iter().filter(|&&p| p > 0.0).map(|p| p * p.ln()).sum::<f64>();
    let count = logits.count() as f64;
    let mut marginal = vec![0.0; logits.width];
    let mut conditional = 0.0;
    for row in logits.values.chunks(logits.width) {
        let largest = f64::from(row.iter().copied().fold(f32::MIN, f32::max));
        let mut probabilities: Vec<f64> =
            row.iter().map(|&logit| (f64::from(logit) - largest).exp()).collect();
        let total: f64 = probabilities.iter().sum();
        for (probability, marginal) in probabilities.iter_mut().zip(&mut marginal) {
            *probability /= total;
            *marginal += *probability / count;
        }
        conditional += entropy(&probabilities) / count;
    }
    (entropy(&marginal) - conditional).exp()
}

/// The unbiased squared MMD under the kernel `(x·y / width + 1)³`. Each set has at least two images.
///
/// Large sets are dealt into blocks like cards, so that a set sorted by class gives mixed blocks.
pub fn kernel_distance(first: &Rows, second: &Rows) -> f64 {
    let larger = first.count().max(second.count());
    let smaller = first.count().min(second.count());
    let blocks = larger.div_ceil(KERNEL_BLOCK).min(smaller / 2);
    let estimate = |block: usize| {
        // Only a set hundreds of times the other's size is cut short, which keeps the kernel matrix small.
        let deal = |rows: &Rows| rows.columns((block..rows.count()).step_by(blocks).take(KERNEL_BLOCK));
        let x = deal(first);
        let y = deal(second);
        let kernel = |a: &DMatrix<f64>, b: &DMatrix<f64>| {
            (a.transpose() * b).map(|dot: f64| (dot / first.width as f64 + 1.0).powi(3))
        };
        let within = |a| {
            let kernel: DMatrix<f64> = kernel(a, a);
            (kernel.sum() - kernel.trace()) / (kernel.len() - kernel.nrows()) as f64
        };
        within(&x) + within(&y) - 2.0 * kernel(&x, &y).mean()
    };
    (0..blocks).into_par_iter().map(estimate).collect::<Vec<_>>().iter().sum::<f64>() / blocks as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_inception_score_counts_classes_that_are_sure_and_used() {
        let score = |values: &[f32]| inception_score(&Rows { width: 3, values: values.to_vec() });
        assert!((score(&[900.0, 0.0, 0.0, 0.0, 900.0, 0.0]) - 2.0).abs() < 1e-12);
        assert!((score(&[1.0, 2.0, 3.0, 5.0, 6.0, 7.0]) - 1.0).abs() < 1e-12);
    }

    #[test]
    fn the_kernel_distance_leaves_out_each_image_with_itself() {
        let rows = |values: &[f32]| Rows { width: 1, values: values.to_vec() };
        let within = 1.0 + (27.0 + 1.0 + 1.0) / 3.0;
        let across = (3.0 + 1.0 + 8.0 + 27.0) / 6.0;
        assert!(
            (kernel_distance(&rows(&[0.0, 1.0]), &rows(&[0.0, 1.0, 2.0])) - (within - 2.0 * across)).abs()
                < 1e-12
        );
    }

    #[test]
    fn sorting_a_large_set_by_class_does_not_move_the_kernel_distance() {
        let rows = |class: fn(usize) -> bool| Rows {
            width: 1,
            values: (0..3000).map(|index| class(index).into()).collect(),
        };
        assert!(kernel_distance(&rows(|index| index < 1500), &rows(|index| index % 2 == 0)).abs() < 0.01);
    }
}
