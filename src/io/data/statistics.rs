//! The extremes and the moments of each channel, gathered in one pass.

#[derive(Clone, Copy)]
pub struct Channel {
    count: f64,
    pub mean: f64,
    /// The sum of squared distances from the mean.
    squares: f64,
    pub least: f64,
    pub most: f64,
}

impl Channel {
    const EMPTY: Self = Self { count: 0.0, mean: 0.0, squares: 0.0, least: f64::MAX, most: f64::MIN };

    /// Squares are taken about the mean, so that a small spread on a large offset keeps its digits.
    fn of(values: impl Iterator<Item = f64> + Clone) -> Self {
        let mut channel = Self::EMPTY;
        let mut sum = 0.0;
        for value in values.clone() {
            channel.count += 1.0;
            sum += value;
            channel.least = if value < channel.least { value } else { channel.least };
            channel.most = if value > channel.most { value } else { channel.most };
        }
        channel.mean = sum / channel.count;
        channel.squares = values.map(|value| (value - channel.mean).powi(2)).sum();
        channel
    }

    /// The update of Chan, Golub and LeVeque.
    fn merge(&mut self, other: &Self) {
        if other.count == 0.0 {
            return;
        }
        let count = self.count + other.count;
        let delta = other.mean - self.mean;
        self.squares += other.squares + delta * delta * (self.count * other.count / count);
        self.mean += delta * (other.count / count);
        self.count = count;
        self.least = self.least.min(other.least);
        self.most = self.most.max(other.most);
    }

    pub fn span(&self) -> f64 {
        self.most - self.least
    }

    /// It is exactly 0 for a constant, whatever the rounding of the mean.
    pub fn std(&self) -> f64 {
        if self.span() == 0.0 { 0.0 } else { (self.squares / self.count).sqrt() }
    }
}

#[derive(Clone)]
pub struct Statistics {
    pub channels: Vec<Channel>,
}

impl Statistics {
    pub fn new(channels: usize) -> Self {
        Self { channels: vec![Channel::EMPTY; channels] }
    }

    /// Adds pixels of `depth` values, of which the first are the channels. A NaN counts for nothing.
    pub fn add<T: Copy + Into<f64>>(&mut self, pixels: &[T], depth: usize) {
        for (index, channel) in self.channels.iter_mut().enumerate() {
            let values = pixels[index..].iter().step_by(depth).map(|&value| value.into());
            channel.merge(&Channel::of(values.filter(|value: &f64| !value.is_nan())));
        }
    }

    /// Grey counts for every channel of colour.
    pub fn merge(&mut self, other: &Self) {
        for (channel, more) in self.channels.iter_mut().zip(other.channels.iter().cycle()) {
            channel.merge(more);
        }
    }

    /// The least and the greatest value of all channels.
    pub fn extremes(&self) -> [f64; 2] {
        let least = self.channels.iter().map(|channel| channel.least).fold(f64::MAX, f64::min);
        let most = self.channels.iter().map(|channel| channel.most).fold(f64::MIN, f64::max);
        [least, most]
    }
}
