//! Inverse problems: inpainting, colorization and restoration.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::condition::Unasked;
use super::draw::Steering;
use super::measurement::Measurement;
use super::operator::{LinearOperator, Masked, Separable};
use super::posterior::{Measurements, Moments, Perturbed};
use super::replacement::{Part, Replacement};
use super::sampler::Sampler;
use super::spec::PosteriorSpec;
use super::task::Task;
use crate::advice::{self, wrong_call};
use crate::config::Method;
use crate::io::Images;
use crate::runtime::Shape;
use crate::runtime::philox::purpose;

/// Images of which a part is known exactly.
struct Exact<'a> {
    images: &'a Images,
    part: Part<'a>,
}

impl Sampler {
    /// Fills in `images` where `mask`, one for all or one for each, is white. `first` is the first one's index.
    pub fn inpaint(&mut self, first: usize, images: &Images, mask: &Images) -> Result<Images> {
        self.check_size(images)?;
        ensure!(
            mask.shape == images.shape || mask.shape == images.shape.with_n(1),
            "the masks are {:?}, which is neither one for all nor one for each of the images, {:?}",
            mask.shape,
            images.shape
        );
        if self.tells_known_cells() {
            return self.draw_unknown_cells(first, images, mask);
        }
        let Shape { h, w, c, .. } = images.shape;
        let identity = Arc::new(Separable::identity([h, w, c]));
        let masked = |mask| Ok(Arc::new(Masked::new(identity.clone(), mask)?) as Arc<dyn LinearOperator>);
        let operators = mask.values.chunks(h * w * c).map(masked).collect::<Result<Vec<_>>>()?;
        // What lies under the mask may be anything, even NaN.
        let is_known: Vec<bool> = mask.values.iter().map(|&white| white < 0.5).collect();
        let pixels = images.values.iter().zip(is_known.iter().cycle());
        let values = pixels.map(|(&pixel, &is_known)| if is_known { pixel } else { 0.0 }).collect();
        let images = Images { shape: images.shape, values };
        self.solve(
            first,
            &images,
            &operators,
            Some(Exact { images: &images, part: Part::Elements(&is_known) }),
        )
    }

    fn draw_unknown_cells(&mut self, first: usize, rows: &Images, mask: &Images) -> Result<Images> {
        let cells = rows.values.iter().zip(mask.values.iter().cycle());
        let values: Vec<f32> =
            cells.map(|(&value, &white)| if white < 0.5 { value } else { f32::NAN }).collect();
        self.known = Some(Images { shape: rows.shape, values: values.clone() });
        let drawn = self.sample(first..first + rows.shape.n);
        self.known = None;
        let mut drawn = drawn?;
        for (drawn, known) in drawn.values.iter_mut().zip(values).filter(|(_, known)| !known.is_nan()) {
            *drawn = known;
        }
        Ok(drawn)
    }

    /// Gives `images` new colours. Only the mean of their channels is read.
    pub fn colorize(&mut self, first: usize, images: &Images) -> Result<Images> {
        let channels = self.config.image_shape().c;
        ensure!(channels > 1, "the model draws one channel, so it has no colours to give");
        self.check_input(images)?;
        let values =
            images.values.chunks(channels).map(|pixel| pixel.iter().sum::<f32>() / channels as f32).collect();
        let grey = Images { shape: images.shape.with_c(1), values };
        let operator = Arc::new(Separable::grey(images.shape));
        self.solve(first, &grey, &[operator], Some(Exact { images, part: Part::Brightness }))
    }

    /// Draws an image that explains each of `measurements`.
    pub fn restore(
        &mut self,
        first: usize,
        measurements: &Images,
        operator: Arc<dyn LinearOperator>,
    ) -> Result<Images> {
        self.restore_each(first, measurements, &[operator])
    }

    /// As [`restore`](Self::restore), with one operator for all or one for each.
    pub fn restore_each(
        &mut self,
        first: usize,
        measurements: &Images,
        operators: &[Arc<dyn LinearOperator>],
    ) -> Result<Images> {
        let count = measurements.shape.n;
        ensure!(
            [1, count].contains(&operators.len()),
            "there are {} operators for {count} images",
            operators.len()
        );
        self.solve(first, measurements, operators, None)
    }

    /// What `operator` would measure of clean `images`, noise included. `first` is the first one's index.
    pub fn measure(&self, first: usize, images: &Images, operator: &Separable) -> Result<Images> {
        let key = self.key(first);
        let mut values = Vec::new();
        for (image, pixels) in images.values.chunks(images.shape.per_image()).enumerate() {
            let pixels: Vec<f64> = pixels.iter().map(|&pixel| pixel.into()).collect();
            for (index, value) in operator.try_apply(&pixels)?.into_iter().enumerate() {
                let z = key.normals(purpose::MEASUREMENT, image, index / 4)[index % 4];
                values.push((value + operator.noise() * z) as f32);
            }
        }
        let [h, w, c] = operator.measured_size();
        Images::new([images.shape.n, h, w, c], values)
    }

    fn solve(
        &mut self,
        first: usize,
        measured: &Images,
        operators: &[Arc<dyn LinearOperator>],
        exact: Option<Exact>,
    ) -> Result<Images> {
        let task = if exact.is_some() { Task::Complete } else { Task::Restore };
        let mut settings = self.sampling_for(task);
        let posterior = PosteriorSpec::of(task, &settings);
        let is_by_moments = matches!(posterior, PosteriorSpec::Moments { .. });
        let moments = advice::ways(&["use <sampling.posterior=moments>"]);
        ensure!(
            posterior != PosteriorSpec::Replace || exact.is_some(),
            wrong_call(format!(
                "only pixels or a brightness that are known exactly can be replaced{moments}"
            ))
        );
        ensure!(
            is_by_moments || settings.method != Method::Ode,
            wrong_call(format!(
                "{} needs a sampler with steps, which ode is not{moments}",
                settings.posterior
            ))
        );
        // A measurement makes the score stiff at the end, where a predictor's last step would overshoot.
        settings.tweedie |=
            settings.noise_removal && (is_by_moments || posterior == PosteriorSpec::Perturbed);
        // The measurement gives the image its level, which a centred prior would only guess.
        settings.centered_prior &= is_by_moments;

        let Shape { h, w, c, .. } = self.config.image_shape();
        let each =
            Measurement::all(measured.values.chunks(measured.shape.per_image()), operators, [h, w, c])?;
        let (low, span) = self.config.data_range();
        let measurements =
            Measurements { each, prior: self.points.clone(), low: low.into(), span: span.into() };
        let route = self.begin_route(first..first + measured.shape.n, settings, Unasked::IsRefused)?;
        let replacement = exact.map(|exact| {
            let target = self.in_model_range(exact.images);
            Replacement::new(&mut self.step, &target, exact.part)
        });
        let replacement = replacement.transpose()?;
        let mut steering = Steering::default();
        match posterior {
            PosteriorSpec::Replace => steering.replacement = replacement.as_ref(),
            PosteriorSpec::Dps { zeta } => steering.dps = Some((measurements, zeta)),
            PosteriorSpec::Perturbed => self.step.score = Rc::new(Perturbed(measurements)),
            PosteriorSpec::Moments { iterations } => {
                self.step.score = Rc::new(Moments { measurements, iterations })
            }
        }

        let mut x = self.prior(&route)?;
        if let Some(replacement) = steering.replacement {
            x = replacement.perturbed(&mut self.step, &x, route.start);
        }
        x = self.follow(&route, x, steering)?;
        if let Some(replacement) = &replacement {
            x = replacement.exact(&mut self.step, &x);
        }
        self.finish(&x)
    }
}
