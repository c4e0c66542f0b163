//! The entry point: a score, its settings, and one method for each thing that can be drawn.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::guidance::{ClassGradient, Guided};
use super::observation::{Conditioned, ConditionedOnHost, Observation};
use super::ode::Flow;
use super::operator::widen;
use super::{Corrector, Field, LinearOperator, Score, Separable, Step, corrector, pc, solvers};
use crate::config::{Config, Method, Sampling, Settings};
use crate::io::Images;
use crate::models::{Classifier, Model};
use crate::runtime::philox::Key;
use crate::runtime::{Device, Shape};
use crate::sde::Sde;

/// Draws images from a score. Each call is one batch.
///
/// An image depends on the seed and its index, and not on the rest of its batch, except under the `ode`
/// method and under `langevin` without `sampling.per_image_norms`.
///
/// ```
/// use score_engine::{Device, DeviceOptions, DeviceSelector, Model, Sampler};
///
/// let device = Device::open(DeviceSelector::Cpu, &DeviceOptions::default())?;
/// let mut sampler = Sampler::new(&Model::bundled(&device)?);
/// sampler.set("sampling.steps", "5")?;
/// assert_eq!(sampler.sample(0..2)?.shape(), [2, 28, 28, 1]);
/// assert_eq!(sampler.evaluations(), 5);
/// # anyhow::Ok(())
/// ```
pub struct Sampler {
    pub(crate) config: Config,
    score: Rc<dyn Score>,
    corrector: Option<Box<dyn Corrector>>,
    pub(super) step: Step,
    /// Tells one guidance from another.
    pub(crate) guide_stamp: String,
}

impl Sampler {
    /// Samples `model` with its own settings.
    pub fn new(model: &Model) -> Self {
        Self::with_score(model.clone(), &model.config, &model.device)
    }

    /// Samples any score, with the SDE, image size and sampler that `config` describes.
    pub fn with_score(score: impl Score + 'static, config: &Config, device: &Device) -> Self {
        let score: Rc<dyn Score> = Rc::new(score);
        let step = Step::new(device, Sde::new(config), score.clone(), config.image_shape());
        Self { config: config.clone(), score, corrector: None, step, guide_stamp: String::new() }
    }

    /// One whose memory is planned for the ODE.
    pub(crate) fn for_ode(model: &Model) -> Self {
        let mut sampler = Self::new(model);
        sampler.config.sampling.method = Method::Ode;
        sampler
    }

    /// Sets `seed` or a key of the `sampling` section.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        ensure!(
            key == "seed" || key.starts_with("sampling."),
            "a sampler takes `seed` and `sampling.*` settings, not `{key}`"
        );
        let mut settings = Settings::from(self.config.clone());
        settings.set(key, value)?;
        self.config = settings.finish()?;
        Ok(())
    }

    /// Switches to the predictor-corrector method, with this corrector.
    pub fn use_corrector(&mut self, corrector: impl Corrector + 'static) {
        self.config.sampling.method = Method::Pc;
        self.corrector = Some(Box::new(corrector));
    }

    /// Steers all later images towards `class`. A `scale` of 1 is Bayes' rule, and more trades variety for purity.
    pub fn guide(&mut self, classifier: &Classifier, class: usize, scale: f64) -> Result<()> {
        let (theirs, ours) = (classifier.config.image_shape(), self.config.image_shape());
        ensure!(theirs == ours, "the classifier takes images of {theirs:?}, and the model draws {ours:?}");
        ensure!(
            class < classifier.classes,
            "there is no class {class}; the classifier has 0 to {}",
            classifier.classes - 1
        );
        ensure!(scale.is_finite(), "the guidance scale is not finite");
        self.guide_stamp += &format!("{} {class} {scale};", classifier.weights.checksum()?);
        self.add_likelihood(
            ClassGradient { classifier: classifier.clone(), class, config: self.config.clone() },
            scale,
        );
        Ok(())
    }

    pub(super) fn add_likelihood(&mut self, gradient: impl Score + 'static, scale: f64) {
        self.score = Rc::new(Guided { prior: self.score.clone(), likelihood: Box::new(gradient), scale });
    }

    /// How often the last call evaluated the score.
    pub fn evaluations(&self) -> usize {
        self.step.evaluations
    }

    /// The images with these indices.
    pub fn sample(&mut self, indices: Range<usize>) -> Result<Images> {
        self.begin(indices.start, indices.len())?;
        self.draw(None)
    }

    /// Fills in `images` where `mask`, one for all or one for each, is white. `first` is the first one's index.
    pub fn inpaint(&mut self, first: usize, images: &Images, mask: &Images) -> Result<Images> {
        self.begin_for(first, images)?;
        let known = Observation::of_pixels(&mut self.step, images, mask, self.config.data_range())?;
        self.draw(Some(known))
    }

    /// Gives `images` new colours. Only the mean of their channels is read.
    pub fn colorize(&mut self, first: usize, images: &Images) -> Result<Images> {
        ensure!(self.step.shape.c > 1, "the model draws one channel, so it has no colours to give");
        self.begin_for(first, images)?;
        let grey = Separable::grey(images.shape);
        let means: Vec<_> =
            images.values.chunks(images.shape.per_image()).map(|image| grey.apply(&widen(image))).collect();
        let known =
            Observation::of_measurements(&mut self.step, &grey, &means, true, self.config.data_range())?;
        self.draw(Some(known))
    }

    /// Draws an image that explains each of `measurements`.
    pub fn restore(
        &mut self,
        first: usize,
        measurements: &Images,
        operator: Arc<dyn LinearOperator>,
    ) -> Result<Images> {
        self.begin(first, measurements.shape.n)?;
        let (size, measured, range) =
            (self.step.shape.per_image(), measurements.shape.per_image(), self.config.data_range());
        let Shape { h, w, c, .. } = self.step.shape;
        ensure!(
            operator.separable().is_none_or(|operator| operator
                .factors
                .each_ref()
                .map(|factor| factor.ncols())
                == [h, w, c])
                && operator.apply(&vec![0.0; size]).len() == measured
                && operator.adjoint(&vec![0.0; measured]).len() == size,
            "the operator does not map the model's {size} values to a measurement's {measured}"
        );
        let measurements: Vec<_> = measurements.values.chunks(measured).map(widen).collect();
        // A measurement makes the score stiff at the end, where a predictor's last step would overshoot.
        let mut settings = self.config.sampling.clone();
        settings.tweedie |= settings.noise_removal;
        if let Some(operator) = operator.separable() {
            let known = Observation::of_measurements(&mut self.step, operator, &measurements, false, range)?;
            return self.draw_by(&settings, Some(known));
        }
        self.step.score =
            Rc::new(ConditionedOnHost { prior: self.score.clone(), operator, measurements, range });
        self.draw_by(&settings, None)
    }

    pub(crate) fn on_progress(&mut self, report: impl FnMut(f64) + 'static) {
        self.step.on_progress = Box::new(report);
    }

    pub(crate) fn steps(&self) -> usize {
        match (self.config.sampling.steps, self.config.sampling.method) {
            (0, Method::Pc) => self.config.model.num_scales,
            (0, Method::Ddim) => 50,
            (0, Method::Heun) => 18,
            (0, _) => 20,
            (steps, _) => steps,
        }
    }

    /// The memory that a batch of `count` takes, for a likelihood or for anything else.
    pub(crate) fn footprint(&mut self, count: usize, for_likelihood: bool) -> Result<u64> {
        self.begin(0, count)?;
        let (step, settings) = (&mut self.step, &self.config.sampling);
        let x = step.field();
        match for_likelihood {
            true => drop(self.score.evaluate_with_product(step, &x, 1.0, &x)?),
            false => drop(self.score.evaluate(step, &x, 1.0)?),
        }
        let fields = match settings.method {
            _ if for_likelihood => 32,
            Method::Ode => 26,
            Method::Pc => 4 + 3 * settings.n_steps_each as u64,
            _ => 4,
        };
        Ok(step.footprint()?.saturating_add(fields * 4 * step.shape.elements() as u64))
    }

    pub(crate) fn key(&self, first: usize) -> Key {
        Key { seed: self.config.seed, step: 0, first_image: first as u32 }
    }

    fn begin(&mut self, first: usize, count: usize) -> Result<()> {
        ensure!(count > 0, "there are no images in the batch");
        self.step.restart(count, self.key(first), self.score.clone());
        Ok(())
    }

    fn begin_for(&mut self, first: usize, images: &Images) -> Result<()> {
        let (given, Shape { h, w, c, .. }) = (images.shape, self.step.shape);
        ensure!(
            [given.h, given.w, given.c] == [h, w, c],
            "the input has {} channels of {}x{} pixels, and the model takes {c} of {h}x{w}",
            given.c,
            given.h,
            given.w
        );
        self.begin(first, given.n)
    }

    /// Starts a batch of the shape of `images` from `values`.
    pub(super) fn begin_at(&mut self, images: &Images, values: &[f32]) -> Result<Field> {
        self.begin_for(0, images)?;
        ensure!(values.iter().all(|value| value.is_finite()), "the input has values that are not finite");
        self.step.write(values)
    }

    pub(super) fn in_model_range(&self, images: &Images) -> Vec<f32> {
        let (low, span) = self.config.data_range();
        images.values.iter().map(|value| low + span * value).collect()
    }

    fn draw(&mut self, known: Option<Observation>) -> Result<Images> {
        self.draw_by(&self.config.sampling.clone(), known)
    }

    fn draw_by(&mut self, settings: &Sampling, known: Option<Observation>) -> Result<Images> {
        let (steps, step) = (self.steps(), &mut self.step);
        let x = step.noisy_sum(&[], step.sde.prior_std());
        let replaced = known.as_ref().filter(|known| known.is_exact() && settings.method == Method::Pc);
        match (replaced, &known) {
            (Some(known), _) => known.replace(step, &x, Some(1.0)),
            (None, Some(known)) => step.score = Rc::new(Conditioned(self.score.clone(), known.clone())),
            (None, None) => (),
        }
        step.hold()?;
        step.end(0.0)?;
        match settings.method {
            Method::Pc => {
                let built_in = corrector::built_in(settings);
                pc::sample(
                    step,
                    &x,
                    settings,
                    steps,
                    self.corrector.as_deref().or(built_in.as_deref()),
                    replaced,
                )?;
            }
            Method::Ode => {
                let end = step.sde.last_time();
                Flow::new(step, settings, &x, None, 1.0)?.solve(1.0, end)?;
                if settings.noise_removal || settings.tweedie {
                    let denoised = step.denoise(&x, end)?;
                    step.assign(&x, &denoised);
                }
            }
            Method::Heun | Method::Dpmpp | Method::Ddim => solvers::sample(step, &x, settings, steps)?,
        }
        known.filter(Observation::is_exact).inspect(|known| known.replace(step, &x, None));
        self.read(&x, self.config.data_range())
    }

    pub(super) fn read(&mut self, x: &Field, (low, span): (f32, f32)) -> Result<Images> {
        let values: Vec<f32> = self.step.read(x)?.iter().map(|value| (value - low) / span).collect();
        ensure!(
            values.iter().all(|value| value.is_finite()),
            "the sampler diverged; try more --steps, a lower --snr or --guidance, or a wider --precision"
        );
        Ok(Images { shape: self.step.shape, values })
    }
}
