//! Drawing: from the prior or from a given point, down to the data.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::clip::Clip;
use super::condition::Unasked;
use super::field::Field;
use super::grid::Grid;
use super::ode::Flow;
use super::pc::{Ending, PredictorCorrector};
use super::posterior::{Dps, Measurements};
use super::predictor::Predictor;
use super::replacement::Replacement;
use super::sampler::Sampler;
use super::schedule::Schedule;
use super::spec::{Prior, SamplerSpec, Solver};
use super::task::Task;
use super::timeline::{Timeline, has_published_grid};
use crate::advice::{self, wrong_call};
use crate::config::{CorrectorKind, Method, Prediction, Sampling, Variance};
use crate::io::Images;
use crate::io::data::Form;
use crate::report;
use crate::runtime::philox::{purpose, uniform};
use crate::sde::Level;

/// Above this noise over signal, the least error of a predicted noise outweighs the image.
const HOPELESS_SIGMA: f64 = 1000.0;

/// The way from where a batch starts to the data.
pub(super) struct Route {
    pub spec: SamplerSpec,
    pub start: Level,
    /// The adaptive solver has none.
    pub grid: Option<Grid>,
    /// Whether the grid is the published code's, whole.
    is_published: bool,
}

impl Route {
    fn starting_at(self, start: Level) -> Self {
        if start.t == self.start.t {
            return self;
        }
        Self { start, grid: self.grid.map(|grid| grid.starting_at(start)), is_published: false, ..self }
    }
}

/// Annealed Langevin dynamics shrinks the noise by a share `2 snr²` in each step. A network that is not told the noise
/// level pulls no harder when it lags behind, and is lost unless a level's steps give four times what ln σ falls by.
fn warn_of_hasty_annealing(settings: &Sampling, grid: &Grid) {
    let [first, .., last] = &grid.0[..] else { return };
    let fall = (first.from.std / last.from.std).ln() / (grid.0.len() - 1) as f64;
    let needed = (4.0 * fall / (2.0 * settings.snr.powi(2))).ceil();
    let is_annealing = settings.has_corrector_alone() && settings.corrector == CorrectorKind::Ald;
    if is_annealing && (settings.n_steps_each as f64) < needed {
        report::warn(format!(
            "the corrector's steps are too few to follow the noise down, so the samples may be noise{}",
            advice::ways(&["raise <sampling.steps>", &format!("use <sampling.n_steps_each={needed}>")])
        ));
    }
}

/// What a measurement adds to the steps. One that changes the score needs nothing here.
#[derive(Default)]
pub(super) struct Steering<'a> {
    pub replacement: Option<&'a Replacement>,
    /// The measurements, and the step size ζ.
    pub dps: Option<(Measurements, f64)>,
}

impl Sampler {
    /// The images with these indices.
    pub fn sample(&mut self, indices: Range<usize>) -> Result<Images> {
        let route = self.begin_route(indices, self.sampling_for(Task::Sample), Unasked::TakesTurns)?;
        let x = self.prior(&route)?;
        let x = self.follow(&route, x, Steering::default())?;
        self.finish(&x)
    }

    /// Draws from `x`, which is in the model's own range and at time `t`. It takes those of its usual steps that
    /// lie below `t`. `first` is the first image's index, which picks the noise.
    pub fn sample_from(&mut self, first: usize, x: &Images, t: f64) -> Result<Images> {
        self.check_input(x)?;
        let route =
            self.begin_route(first..first + x.shape.n, self.sampling_for(Task::Sample), Unasked::IsRefused)?;
        self.step.sde().check_time(t)?;
        let route = route.starting_at(self.step.sde().level(t));
        let x = self.step.write(&x.values)?;
        let x = self.follow(&route, x, Steering::default())?;
        self.finish(&x)
    }

    /// Noises `images` a part of the way and draws from there (SDEdit, by Meng et al., 2022). A `strength` of 0
    /// returns them, and 1 keeps next to nothing of them. It is the time that they are noised to, or on a grid of
    /// timesteps the share of the steps that are taken, as in diffusers.
    pub fn vary(&mut self, first: usize, images: &Images, strength: f64) -> Result<Images> {
        ensure!((0.0..=1.0).contains(&strength), wrong_call(advice::word("<strength> must be from 0 to 1")));
        self.check_input(images)?;
        let mut route = self.begin_route(
            first..first + images.shape.n,
            self.sampling_for(Task::Sample),
            Unasked::IsRefused,
        )?;
        if strength == 0.0 {
            return Ok(images.clone());
        }
        let counts_steps = route.spec.is_on_timesteps && self.times.is_none();
        if let Some(grid) = route.grid.take_if(|_| counts_steps) {
            let grid = grid.last_share(strength);
            route.start = grid.start();
            route.grid = Some(grid);
        } else {
            let t = strength.max(self.step.sde().last_time()).min(route.start.t);
            route = route.starting_at(self.step.sde().level(t));
        }
        let clean = self.step.write(&self.in_model_range(images))?;
        let x = self.step.noisy_sum(&[(route.start.mean, &clean)], route.start.std);
        drop(clean);
        let x = self.follow(&route, x, Steering::default())?;
        self.finish(&x)
    }

    /// Starts a batch, and lays out its steps.
    pub(super) fn begin_route(
        &mut self,
        indices: Range<usize>,
        settings: Sampling,
        unasked: Unasked,
    ) -> Result<Route> {
        ensure!(
            settings.variance_type != Variance::LearnedRange || self.config.model.learn_sigma,
            wrong_call(format!(
                "the model has not learned its variance{}",
                advice::ways(&["use <sampling.variance_type=fixed_small>"])
            ))
        );
        let is_adaptive = settings.method == Method::Ode;
        let timeline = self.timeline(|config| match &self.times {
            _ if is_adaptive => Timeline::for_flow(config),
            Some(_) => Timeline::exact(config),
            None => Timeline::for_grid(config, &settings),
        });
        let sde = &timeline.sde;
        let grid = match &self.times {
            _ if is_adaptive => None,
            Some(times) => {
                let ends_clean = settings.noise_removal || settings.tweedie;
                Some(Grid::of_times(sde, times, ends_clean)?)
            }
            None => Some(Grid::new(sde, &settings, self.steps_of(&settings), self.config.model.num_scales)?),
        };
        let start = grid.as_ref().map_or_else(|| sde.level(sde.first_time()), Grid::start);
        let is_published =
            has_published_grid(&self.config, &settings) && self.times.is_none() && self.sde.is_none();
        self.begin(indices, timeline, unasked)?;
        self.step.clip = Clip::of(&self.config, &settings, self.step.sde());
        if std::mem::take(&mut self.is_first_batch) {
            self.warn_of_bad_settings(start);
            if let Some(grid) = grid.as_ref().filter(|_| self.predictor.is_none() && self.corrector.is_none())
            {
                warn_of_hasty_annealing(&settings, grid);
            }
        }
        let spec = SamplerSpec::of(&settings, self.predictor.is_some());
        Ok(Route { spec, start, grid, is_published })
    }

    fn warn_of_bad_settings(&self, start: Level) {
        let is_clipped = self.step.clip.is_some();
        let predicts_noise = self.config.model.prediction == Prediction::Published;
        let is_above_safe_start = start.t > self.step.sde().first_time() && start.sigma() > HOPELESS_SIGMA;
        if predicts_noise && is_above_safe_start && !is_clipped {
            report::warn(format!(
                "the first step is at a noise over signal of {:.0}, where a predicted noise says nothing of the image, \
                 so the samples may be noise{}",
                start.sigma(),
                advice::ways(&["use <sampling.spacing=leading>", "<sampling.clip>"])
            ));
        }
        if is_clipped && Form::of(&self.config.data).has_own_units() {
            report::warn(
                "these data have no black and white, so clipping cuts off the tails of their distribution",
            );
        }
    }

    /// The noise that a batch starts from.
    pub(super) fn prior(&mut self, route: &Route) -> Result<Field> {
        if route.spec.prior == Prior::Uniform {
            return self.uniform_prior();
        }
        let step = &mut self.step;
        let Level { t, mean, .. } = route.start;
        let noise = step.noisy_sum(&[], step.sde().prior_std(t));
        if route.spec.prior == Prior::Normal {
            return Ok(noise);
        }
        // The last marginal lies around `mean` times the mean image, not around 0, and the probability flow would carry
        // a share of that offset down to the samples. Pure noise is denoised to the mean image, which gives the offset.
        let score = step.unclipped_score(&noise, t)?;
        let denoised = step.denoised_by(&noise, t, &score)?;
        let x = step.sum(&[(1.0, &noise), (mean, &denoised)]);
        // The shift hardly changes the denoised image, so it serves the first step of a grid too.
        if route.grid.is_some() {
            let score = step.score_of(&x, t, &denoised);
            step.remember_score(&x, t, score);
        }
        Ok(x)
    }

    fn uniform_prior(&mut self) -> Result<Field> {
        let (low, span) = self.config.data_range();
        let key = self.step.key;
        let per_image = self.step.shape.per_image();
        let value = |index: usize| {
            let element = index % per_image;
            let word = key.bits(purpose::SAMPLING, index / per_image, element / 4)[element % 4];
            low + span * uniform(word) as f32
        };
        self.step.write(&(0..self.step.shape.elements()).map(value).collect::<Vec<_>>())
    }

    /// Takes `x` from the start of `route` to its end.
    pub(super) fn follow(&mut self, route: &Route, x: Field, steering: Steering) -> Result<Field> {
        let SamplerSpec { solver, ending, .. } = route.spec;
        let grid = match (solver, &route.grid) {
            (Solver::Adaptive(tolerance), _) => {
                let end = self.step.sde().last_time().min(route.start.t);
                let x = Flow::new(&mut self.step, tolerance, x, None, route.start.t)?.solve(end)?.x;
                return if ending == Ending::Tweedie { self.step.denoise(&x, end) } else { Ok(x) };
            }
            (_, grid) => grid.as_ref().context("the solver has no grid")?,
        };
        let steps = grid.0.len();
        let published_scales = route.is_published.then_some(self.config.model.num_scales);
        let mut built_in = solver.predictor(self.step.sde(), steps, published_scales);
        let corrector = self.corrector.as_deref().or(route.spec.corrector.as_deref());
        let corrections = corrector.map_or(Vec::new(), |corrector| vec![corrector; route.spec.corrections]);
        let mut predictor =
            self.predictor.as_mut().or(built_in.as_mut()).map(|boxed| &mut **boxed as &mut dyn Predictor);
        let mut dps;
        if let Some((measurements, zeta)) = steering.dps {
            let inner = predictor.ok_or_else(|| wrong_call("dps needs a predictor"))?;
            dps = Dps { inner, measurements, zeta };
            predictor = Some(&mut dps);
        }
        let has_betas = route.is_published && matches!(solver, Solver::Paper { .. });
        let schedule = has_betas.then(|| Schedule::new(self.step.sde(), steps));
        let known = steering.replacement;
        PredictorCorrector { predictor, corrections, ending, schedule, known }.run(&mut self.step, x, grid)
    }

    pub(super) fn finish(&mut self, x: &Field) -> Result<Images> {
        let values = self.step.read(x)?;
        self.to_images(values)
    }
}
