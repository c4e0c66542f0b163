//! The mean and the deviation of the draws for each input, as those come.

use crate::io::Images;

/// Sums over the draws of the present input, taken from its first so that a value that never changes is exact.
pub(super) struct Moments {
    draws: usize,
    seen: usize,
    first: Vec<f32>,
    sums: Vec<f64>,
    squares: Vec<f64>,
}

/// One image for each input that is complete.
pub(super) struct Summaries {
    pub mean: Images,
    pub spread: Images,
}

impl Moments {
    pub fn new(draws: usize) -> Self {
        Self { draws, seen: 0, first: Vec::new(), sums: Vec::new(), squares: Vec::new() }
    }

    /// Takes the next draws, and gives the summaries of the inputs that they complete.
    pub fn push(&mut self, images: &Images) -> Summaries {
        let mut mean = images.slice(0..0);
        let mut spread = images.slice(0..0);
        for image in images.values.chunks(images.shape.per_image()) {
            if self.seen == 0 {
                self.first = image.to_vec();
                self.sums = vec![0.0; image.len()];
                self.squares = vec![0.0; image.len()];
            }
            for (index, &value) in image.iter().enumerate() {
                let offset = f64::from(value) - f64::from(self.first[index]);
                self.sums[index] += offset;
                self.squares[index] += offset * offset;
            }
            self.seen = (self.seen + 1) % self.draws;
            if self.seen == 0 {
                for index in 0..image.len() {
                    let offset = self.sums[index] / self.draws as f64;
                    mean.values.push((f64::from(self.first[index]) + offset) as f32);
                    spread
                        .values
                        .push((self.squares[index] / self.draws as f64 - offset * offset).max(0.0).sqrt()
                            as f32);
                }
                mean.shape.n += 1;
                spread.shape.n += 1;
            }
        }
        Summaries { mean, spread }
    }
}
