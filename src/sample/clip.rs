//! Keeping a denoised image within the data's range.

use crate::config::{Config, Method, Sampling};
use crate::io::data::Form;
use crate::sde::Sde;

/// Above this noise over signal, a steep schedule is clipped whatever the settings say.
const GUARDED_SIGMA: f64 = 3.0;

/// How a sampler limits its denoised images. Limits are in units of half the data's range, around its middle.
#[derive(Clone, Copy)]
pub struct Clip {
    pub middle: f64,
    pub half_span: f64,
    pub limit: f64,
    /// For the dynamic thresholding of Saharia et al. (2022): the share of each image that is kept unclipped.
    pub quantile: Option<f64>,
    /// Nothing is clipped where noise over signal is below this.
    pub least_sigma: f64,
}

impl Clip {
    pub fn of(config: &Config, settings: &Sampling, sde: &Sde) -> Option<Self> {
        let (low, span) = config.data_range();
        let half_span = f64::from(span) / 2.0;
        let fixed = Self {
            middle: f64::from(low) + half_span,
            half_span,
            limit: settings.clip_range,
            quantile: None,
            least_sigma: 0.0,
        };
        // On a schedule as steep as the cosine, a network hardly trains at the top, and a deterministic sampler
        // never mends its errors there. A true denoised image lies between black and white, so clipping is safe.
        let follows_diffusers =
            settings.spacing.is_of_timesteps() && !matches!(settings.method, Method::Heun | Method::Ode);
        let is_guarded = sde.is_steep() && !follows_diffusers && !Form::of(&config.data).has_own_units();
        let guard = is_guarded.then_some(Self { limit: 1.0, least_sigma: GUARDED_SIGMA, ..fixed });
        if settings.method == Method::Ode {
            return settings.clip.then_some(fixed).or(guard);
        }
        if settings.thresholding {
            // With a limit of 1 the threshold is 1 whatever the image, which needs no quantile.
            let quantile = (settings.threshold_max > 1.0).then_some(settings.threshold_ratio);
            return Some(Self { limit: settings.threshold_max, quantile, ..fixed });
        }
        // In diffusers, the schedulers of these two methods have no `clip_sample`.
        let heeds_scheduler = !matches!(settings.method, Method::Dpmpp | Method::Euler);
        (settings.clip || settings.clip_sample && heeds_scheduler).then_some(fixed).or(guard)
    }

    /// Clips `image` at its own `quantile`, and shrinks it by that threshold.
    pub fn threshold(self, image: &mut [f32], quantile: f64) {
        let centred = |value: f32| (f64::from(value) - self.middle) / self.half_span;
        let mut sizes: Vec<f64> = image.iter().map(|&value| centred(value).abs()).collect();
        sizes.sort_by(f64::total_cmp);
        let position = quantile * (sizes.len() - 1) as f64;
        let below = sizes[position.floor() as usize];
        let above = sizes[position.ceil() as usize];
        let threshold = (below + (above - below) * position.fract()).max(1.0).min(self.limit);
        for value in image {
            *value = (self.middle + self.half_span * (centred(*value) / threshold).clamp(-1.0, 1.0)) as f32;
        }
    }
}
