//! The entry point: a score with its settings.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};

use super::condition::{self, Guidance, Unasked};
use super::corrector::Corrector;
use super::guidance::{ClassGradient, Guided};
use super::points::Points;
use super::predictor::Predictor;
use super::spec::PosteriorSpec;
use super::step::{NoJacobian, Score, Step};
use super::task::Task;
use super::timeline::{Timeline, Timing};
use crate::advice::{self, wrong_call};
use crate::config::{Config, CorrectorKind, Method, Posterior, Purpose, Sampling, Settings};
use crate::io::Images;
use crate::io::data::Kind;
use crate::models::{Classifier, Condition, ConditionInput, Model};
use crate::report;
use crate::runtime::philox::Key;
use crate::runtime::{Device, Shape};
use crate::sde::{LinearSde, Sde};

/// Draws images from a score. Each call is one batch; a [`DrawJob`](crate::DrawJob) takes many.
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
    /// What `config` was made from. It knows which keys were chosen on purpose.
    settings: Settings,
    score: Rc<dyn Score>,
    /// Whether `score` is a model and nothing more, which takes a batch of many times at once.
    pub(super) is_bare_model: bool,
    pub(super) condition: Option<Condition>,
    /// The cells that the network is told of the present batch of rows, with NaN for the others.
    pub(super) known: Option<Images>,
    pub(super) predictor: Option<Box<dyn Predictor>>,
    pub(super) corrector: Option<Box<dyn Corrector>>,
    pub(super) times: Option<Vec<f64>>,
    pub(super) sde: Option<Sde>,
    pub(super) step: Step,
    pub(super) points: Rc<RefCell<Points>>,
    /// Whether the next batch is the first, which tells of settings that will draw badly.
    pub(super) is_first_batch: bool,
    /// Whether the caller has been told of the settings that have no effect.
    knows_idle_keys: bool,
    /// Tells one guidance from another.
    guide_stamp: String,
}

impl Sampler {
    /// Samples `model` with its own settings.
    pub fn new(model: &Model) -> Self {
        Self { is_bare_model: true, ..Self::with_score(model.clone(), &model.config, &model.device) }
    }

    /// Samples any score, with the SDE, image size and sampler that `config` describes.
    pub fn with_score(score: impl Score + 'static, config: &Config, device: &Device) -> Self {
        let score: Rc<dyn Score> = Rc::new(score);
        let step = |network_plans| {
            Step::new(device, Timeline::published(config), score.clone(), config.image_shape(), network_plans)
        };
        Self {
            config: config.clone(),
            settings: config.clone().into(),
            is_bare_model: false,
            condition: None,
            known: None,
            predictor: None,
            corrector: None,
            times: None,
            sde: None,
            // A network's workspace is most of the memory, so a drawing never has a second one.
            step: step(1),
            points: Rc::new(RefCell::new(Points(step(Points::NETWORK_PLANS)))),
            score,
            is_first_batch: true,
            knows_idle_keys: false,
            guide_stamp: String::new(),
        }
    }

    /// Samples a model whose configuration was made from `settings`.
    pub(crate) fn with_settings(model: &Model, mut settings: Settings) -> Self {
        settings.config = model.config().clone();
        Self { settings, knows_idle_keys: true, ..Self::new(model) }
    }

    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Sets `seed` or a key of the `sampling` section.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        ensure!(
            key == "seed" || key.starts_with("sampling."),
            "a sampler takes `seed` and `sampling.*` settings, not `{key}`"
        );
        let mut settings = self.settings.clone();
        settings.set(key, value)?;
        self.adopt(settings)
    }

    /// Sets the seed or keys of the `sampling` section, with their types.
    ///
    /// ```
    /// # use score_engine::{Device, DeviceOptions, DeviceSelector, Model, Sampler, config::Method};
    /// # let device = Device::open(DeviceSelector::Cpu, &DeviceOptions::default())?;
    /// # let mut sampler = Sampler::new(&Model::bundled(&device)?);
    /// sampler.configure(|settings| {
    ///     settings.sampling().method(Method::Ddim).eta(0.5);
    /// })?;
    /// # anyhow::Ok(())
    /// ```
    pub fn configure(&mut self, change: impl FnOnce(&mut Settings)) -> Result<()> {
        let mut settings = self.settings.clone();
        change(&mut settings);
        for key in
            settings.config.differences(&self.settings.config).into_iter().map(|difference| difference.key)
        {
            ensure!(
                key == "seed" || key.starts_with("sampling."),
                "a sampler takes `seed` and `sampling.*` settings, not `{key}`"
            );
        }
        self.adopt(settings)
    }

    fn adopt(&mut self, settings: Settings) -> Result<()> {
        let config = settings.settled();
        config.validate()?;
        let Config { seed, sampling, .. } = config;
        self.config.seed = seed;
        self.config.sampling = sampling;
        self.settings = settings;
        self.is_first_batch = true;
        Ok(())
    }

    /// Draws at another size than the model was trained on. A convolutional network takes any size, though its
    /// pictures suit only textures and scenes that have no fixed layout.
    pub fn resize(&mut self, height: usize, width: usize) -> Result<()> {
        let mut config = self.config.clone();
        config.data.image_size = height;
        config.data.image_width = width;
        ensure!(width > 0, "the width is 0");
        ensure!(
            self.guide_stamp.is_empty(),
            wrong_call("a classifier guides only at the size that it was trained on")
        );
        config.validate()?;
        self.config = config;
        Ok(())
    }

    /// Takes every step with this predictor, on the grid of the present method. There is no corrector unless one
    /// is chosen.
    pub fn use_predictor(&mut self, predictor: impl Predictor + 'static) {
        self.predictor = Some(Box::new(predictor));
    }

    /// Switches to the predictor-corrector method, with this corrector.
    pub fn use_corrector(&mut self, corrector: impl Corrector + 'static) {
        self.settings.sampling().method(Method::Pc);
        self.config.sampling.method = Method::Pc;
        self.corrector = Some(Box::new(corrector));
    }

    /// Steps through these times, in place of `sampling.steps` and `sampling.spacing`. They fall from at most 1.
    /// A last 0 stands for the clean data, and is added unless `sampling.noise_removal` is off.
    pub fn use_times(&mut self, times: &[f64]) -> Result<()> {
        let falls = times.windows(2).all(|pair| pair[0] > pair[1]);
        let is_in_range = times.iter().all(|t| (0.0..=1.0).contains(t));
        ensure!(
            falls && is_in_range && times.first().is_some_and(|&t| t > 0.0),
            "the times must fall, from at most 1 to at least 0"
        );
        self.times = Some(times.to_vec());
        Ok(())
    }

    /// Reverses this SDE in place of the configuration's. All later times are its own.
    ///
    /// A trained model serves any linear SDE, since it is evaluated where its own has the same noise over signal.
    /// Sampling covers the noise levels that both have.
    pub fn use_sde(&mut self, sde: impl LinearSde + 'static) -> Result<()> {
        let own = Sde::new(&self.config);
        let sde = own.replaced_by(sde)?;
        let reached = sde.noise_level(sde.first_time());
        let trained = own.noise_level(own.first_time());
        if reached < 0.1 * trained {
            report::warn(format!(
                "the SDE ends at a noise over signal of {reached:.3}, and the model's at {trained:.3}, so pure noise \
                 may be a poor start"
            ));
        }
        self.sde = Some(sde);
        Ok(())
    }

    /// The SDE that [`denoise`](Self::denoise) and [`sample_from`](Self::sample_from) take their times from.
    pub fn sde(&self) -> Sde {
        self.timeline(Timeline::exact).sde
    }

    /// What a conditional model is asked for from now on: one entry for all images, or one for each of a batch.
    /// Until then, [`sample`](Self::sample) goes through a model's classes in turn. `sampling.guidance` sets the
    /// weight of classifier-free guidance.
    pub fn condition(&mut self, condition: Condition) -> Result<()> {
        let Some(input) = ConditionInput::asked(&self.config) else {
            bail!(wrong_call("the model takes no condition"));
        };
        input.encode(&condition, self.config.image_shape().with_n(condition.count()))?;
        self.condition = Some(condition);
        Ok(())
    }

    /// Steers all later images towards `class`. A `scale` of 1 is Bayes' rule, and more trades variety for purity.
    pub fn guide(&mut self, classifier: &Classifier, class: usize, scale: f64) -> Result<()> {
        let theirs = classifier.config.image_shape();
        let ours = self.config.image_shape();
        ensure!(theirs == ours, "the classifier takes images of {theirs:?}, and the model draws {ours:?}");
        ensure!(
            class < classifier.classes,
            "there is no class {class}; the classifier has 0 to {}",
            classifier.classes - 1
        );
        ensure!(scale.is_finite(), "the guidance scale is not finite");
        self.guide_stamp += &format!("{} {class} {scale};", classifier.weights.checksum()?);
        let gradient = ClassGradient { classifier: classifier.clone(), class, config: self.config.clone() };
        self.add_likelihood(gradient, scale);
        Ok(())
    }

    /// As [`guide`](Self::guide), towards a class by its name or its number, and by default with the usual scale.
    pub fn guide_by_name(&mut self, classifier: &Classifier, class: &str, scale: Option<f64>) -> Result<()> {
        let class = classifier.config.class_index(class).map_err(wrong_call)?;
        self.guide(classifier, class, scale.unwrap_or(Classifier::USUAL_GUIDANCE))
    }

    pub(super) fn add_likelihood(&mut self, gradient: impl Score + 'static, scale: f64) {
        self.is_bare_model = false;
        self.score = Rc::new(Guided { prior: self.score.clone(), likelihood: Rc::new(gradient), scale });
    }

    /// How often the last call evaluated the score. An evaluation with a vector-Jacobian product counts once.
    pub fn evaluations(&self) -> usize {
        self.step.evaluations + self.points.borrow().0.evaluations
    }
}

impl Sampler {
    pub(crate) fn has_condition(&self) -> bool {
        self.condition.is_some() || Guidance::of(&self.config.sampling).is_unconditional()
    }

    /// The class of each of these images under [`sample`](Self::sample), if the model is told one.
    pub(crate) fn classes_of(&self, indices: Range<usize>) -> Option<Vec<usize>> {
        let is_told =
            self.config.model.takes_class() && !Guidance::of(&self.config.sampling).is_unconditional();
        is_told.then(|| match &self.condition {
            Some(Condition::Classes(classes)) => {
                indices.map(|index| classes[index % classes.len()]).collect()
            }
            _ => condition::in_turn(&self.config, indices),
        })
    }

    /// Whether inpainting is plain sampling, in which the network is told the known cells.
    pub(crate) fn tells_known_cells(&self) -> bool {
        self.config.model.known_cells && self.config.sampling.posterior == Posterior::Auto
    }

    /// Differs when the guidance or the condition does.
    pub(crate) fn stamp(&self) -> String {
        let mut checksum = flate2::Crc::new();
        match &self.condition {
            Some(Condition::Classes(classes)) => checksum.update(bytemuck::cast_slice(classes)),
            Some(Condition::Paired(entries) | Condition::Vectors(entries)) => {
                checksum.update(bytemuck::cast_slice(&entries.values));
            }
            None => return self.guide_stamp.clone(),
        }
        format!("{} {:08x}", self.guide_stamp, checksum.sum())
    }

    pub(crate) fn device(&self) -> Device {
        self.step.device().clone()
    }

    pub(crate) fn on_progress(&mut self, report: impl FnMut(f64) + 'static) {
        self.step.on_progress = Box::new(report);
    }

    /// The settings for `task`, in the light of the parts that the caller has brought.
    pub(crate) fn sampling_for(&self, task: Task) -> Sampling {
        let mut chosen = self.settings.clone();
        let has_own_steps = self.predictor.is_some() || self.times.is_some();
        if has_own_steps {
            chosen.sampling().steps(self.config.sampling.steps);
        }
        let mut sampling = task.sampling(&self.config, &chosen);
        if has_own_steps && sampling.method == Method::Ode && task != Task::Likelihood {
            sampling.method = Method::Ddim;
        }
        if self.predictor.is_some() && !chosen.is_explicit("sampling.corrector") {
            sampling.corrector = CorrectorKind::None;
        }
        sampling
    }

    /// Warns, once, of each key that was set and that the sampler for `task` does not read.
    pub(crate) fn warn_of_idle_keys(&mut self, task: Task) {
        if std::mem::replace(&mut self.knows_idle_keys, true) || self.predictor.is_some() {
            return;
        }
        let config = Config { sampling: self.sampling_for(task), ..self.config.clone() };
        self.settings.idle_keys(&config, Purpose::Inference).into_iter().for_each(report::warn);
    }

    /// The steps of `settings`, or their method's own.
    pub(super) fn steps_of(&self, settings: &Sampling) -> usize {
        match (settings.steps, settings.method) {
            (0, Method::Pc) => self.config.model.num_scales,
            (0, Method::Ddim | Method::Euler) if settings.spacing.is_of_timesteps() => {
                self.config.model.num_scales.min(50)
            }
            (0, Method::Ddim | Method::Euler) => 50,
            (0, Method::Heun) => 18,
            // A table's clusters are sharp, and 20 steps leave them a tenth too narrow. Its steps cost next to nothing.
            (0, _) if Kind::of(self.config.data.layout) == Kind::Table => 64,
            (0, _) => 20,
            (steps, _) => steps,
        }
    }

    pub(crate) fn steps(&self) -> usize {
        self.steps_of(&self.config.sampling)
    }

    /// The caller's own SDE, or else what `usual` makes of the configuration.
    pub(super) fn timeline(&self, usual: impl FnOnce(&Config) -> Timeline) -> Timeline {
        match &self.sde {
            Some(sde) => Timeline { sde: sde.clone(), timing: Timing::SameNoise },
            None => usual(&self.config),
        }
    }

    /// The memory that a batch of `count` takes, for a likelihood or for drawing.
    pub(crate) fn footprint(&mut self, count: usize, for_likelihood: bool) -> Result<u64> {
        self.footprint_of(count, if for_likelihood { Task::Likelihood } else { Task::Sample })
    }

    pub(crate) fn footprint_of(&mut self, count: usize, task: Task) -> Result<u64> {
        let settings = self.sampling_for(task);
        self.restart(0..count, self.timeline(Timeline::published))?;
        let encoded = condition::encode(&self.config, None, None, 0..count, Unasked::IsBlank)?;
        let step = &mut self.step;
        // The largest plan is the one that guides, wherever it does so.
        step.guidance = step.guidance.everywhere();
        step.condition = encoded.map(|encoded| step.array(encoded.shape));
        let t = step.sde().first_time();
        let x = step.field();
        let mut bytes = 0;
        if task != Task::Likelihood {
            step.unclipped_score(&x, t)?;
            bytes = step.queue.footprint()?.total;
        }
        let is_measured = matches!(task, Task::Complete | Task::Restore);
        let pulls_back = is_measured && PosteriorSpec::of(task, &settings).pulls_back();
        if task == Task::Likelihood || pulls_back {
            match step.score_with_product(&x, t, &x) {
                Ok(_) if pulls_back => bytes = bytes.saturating_add(step.queue.footprint()?.workspace),
                Ok(_) => bytes = step.queue.footprint()?.total,
                Err(error) if pulls_back && error.is::<NoJacobian>() => (),
                Err(error) => return Err(error),
            }
        }
        // Besides the network's own, a step holds about this many fields.
        let fields = match settings.method {
            _ if task == Task::Likelihood => 32,
            Method::Ode => 26,
            Method::Pc if settings.corrector == CorrectorKind::Hmc => {
                4 + (2 + 3 * settings.leapfrog_steps as u64) * settings.n_steps_each as u64
            }
            Method::Pc => 4 + 3 * settings.n_steps_each as u64,
            _ => 4,
        };
        Ok(bytes.saturating_add(fields * 4 * step.shape.elements() as u64))
    }

    pub(crate) fn key(&self, first: usize) -> Key {
        Key { seed: self.config.seed, step: 0, first_image: first as u32 }
    }

    /// Starts the batch of the images with these indices.
    pub(super) fn begin(
        &mut self,
        indices: Range<usize>,
        timeline: Timeline,
        unasked: Unasked,
    ) -> Result<()> {
        self.restart(indices.clone(), timeline)?;
        self.upload_condition(condition::encode(
            &self.config,
            self.condition.as_ref(),
            self.known.as_ref(),
            indices,
            unasked,
        )?)
    }

    pub(super) fn upload_condition(&mut self, encoded: Option<Images>) -> Result<()> {
        if let Some(encoded) = encoded {
            let array = self.step.array(encoded.shape);
            array.upload(&encoded.values)?;
            self.points.borrow_mut().0.condition = Some(array.clone());
            self.step.condition = Some(array);
        }
        Ok(())
    }

    pub(super) fn restart(&mut self, indices: Range<usize>, timeline: Timeline) -> Result<()> {
        ensure!(!indices.is_empty(), "there are no images in the batch");
        let shape = self.config.image_shape().with_n(indices.len());
        let key = self.key(indices.start);
        for step in [&mut self.step, &mut self.points.borrow_mut().0] {
            step.restart(shape, key, timeline.clone(), self.score.clone());
            step.guidance = Guidance::of(&self.config.sampling);
        }
        Ok(())
    }

    pub(super) fn check_size(&self, images: &Images) -> Result<()> {
        let given = images.shape;
        let Shape { h, w, c, .. } = self.config.image_shape();
        ensure!(
            [given.h, given.w, given.c] == [h, w, c],
            "the input has {} of {}x{} pixels, and the model takes {c} of {h}x{w}",
            report::counted(given.c, "channels"),
            given.h,
            given.w
        );
        Ok(())
    }

    /// Refuses images that are not of the model's size, or not finite.
    pub(crate) fn check_input(&self, images: &Images) -> Result<()> {
        ensure!(
            images.shape.n > 0 && images.values.iter().all(|value| value.is_finite()),
            "the input is empty, or has values that are not finite"
        );
        self.check_size(images)
    }

    pub(super) fn in_model_range(&self, images: &Images) -> Vec<f32> {
        let (low, span) = self.config.data_range();
        images.values.iter().map(|value| low + span * value).collect()
    }

    /// The batch's result, from values in the model's range.
    pub(super) fn to_images(&self, values: Vec<f32>) -> Result<Images> {
        let (low, span) = self.config.data_range();
        self.checked(values.into_iter().map(|value| (value - low) / span).collect())
    }

    pub(super) fn checked(&self, values: Vec<f32>) -> Result<Images> {
        ensure!(
            values.iter().all(|value| value.is_finite()),
            "the sampler diverged{}",
            advice::ways(&[
                "raise <sampling.steps>",
                "lower <sampling.snr>",
                "lower <sampling.guidance>",
                "use <precision=f32>"
            ])
        );
        Ok(Images { shape: self.step.shape, values })
    }
}
