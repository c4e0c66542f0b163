//! Latents: the noise that a deterministic sampler maps to an image.

use anyhow::{Context, Result, bail};

use super::condition::Unasked;
use super::draw::Steering;
use super::ode::Flow;
use super::pc::{Ending, PredictorCorrector};
use super::predictor::Predictor;
use super::sampler::Sampler;
use super::solvers::{DdimInversion, Heun};
use super::spec::Solver;
use super::task::Task;
use crate::advice::{self, wrong_call};
use crate::config::Method;
use crate::io::Images;
use crate::sde::Sde;

impl Sampler {
    /// The latents of `images`: by the probability-flow ODE, or by inverting `ddim`, `euler` or `heun` if that is
    /// chosen or came with an imported model. 8-bit images should be dequantised first if the training data were.
    pub fn encode(&mut self, images: &Images) -> Result<Images> {
        self.encode_at(0, images)
    }

    /// The images of `latents`: by the probability-flow ODE with no denoising step, or by the sampler that is
    /// chosen or came with an imported model.
    pub fn decode(&mut self, latents: &Images) -> Result<Images> {
        self.decode_at(0, latents)
    }

    /// `first` is the first image's index.
    pub(crate) fn encode_at(&mut self, first: usize, images: &Images) -> Result<Images> {
        self.check_input(images)?;
        let mut settings = self.sampling_for(Task::Encode);
        let method = settings.method;
        if matches!(method, Method::Pc | Method::Dpmpp) || settings.is_stochastic() {
            let what = if settings.is_stochastic() { "a sampler that adds noise" } else { "dpmpp" };
            let ways =
                advice::ways(&["use <sampling.method=ode>", "<sampling.method=ddim> with <sampling.eta=0>"]);
            bail!(wrong_call(format!("{what} cannot be inverted{ways}")));
        }
        // A scheduler's clipping would throw away what the latent is to keep.
        settings.clip_sample = false;
        settings.thresholding = false;
        // Heun's method needs a slope where it starts, and the clean data have none.
        settings.noise_removal &= method != Method::Heun;
        let route = self.begin_route(first..first + images.shape.n, settings, Unasked::IsRefused)?;
        let x = self.step.write(&self.in_model_range(images))?;
        let latents = match (route.spec.solver, route.grid) {
            (Solver::Adaptive(tolerance), _) => {
                Flow::new(&mut self.step, tolerance, x, None, Sde::EARLIEST)?.solve(route.start.t)?.x
            }
            (solver, grid) => {
                let grid = grid.context("the solver has no grid")?;
                let looks_ahead = method == Method::Ddim && route.spec.is_on_timesteps;
                let predictor: &mut dyn Predictor = match solver {
                    Solver::Heun(churn) => &mut Heun::new(churn, grid.0.len()),
                    _ => &mut DdimInversion { looks_ahead },
                };
                let chain = PredictorCorrector {
                    predictor: Some(predictor),
                    corrections: Vec::new(),
                    ending: Ending::Plain,
                    schedule: None,
                    known: None,
                };
                chain.run(&mut self.step, x, &grid.reversed())?
            }
        };
        let values = self.step.read(&latents)?;
        self.checked(values)
    }

    /// `first` is the first image's index, which picks the noise of a sampler that adds some.
    pub(crate) fn decode_at(&mut self, first: usize, latents: &Images) -> Result<Images> {
        self.check_input(latents)?;
        let mut settings = self.sampling_for(Task::Decode);
        if settings.method == Method::Ode {
            settings.noise_removal = false;
        }
        let route = self.begin_route(first..first + latents.shape.n, settings, Unasked::IsRefused)?;
        let x = self.step.write(&latents.values)?;
        let x = self.follow(&route, x, Steering::default())?;
        self.finish(&x)
    }
}

/// The point a `fraction` of the way from `a` to `b` along their great circle.
pub fn spherical_interpolation(a: &[f32], b: &[f32], fraction: f64) -> Vec<f32> {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
    let angle = (dot(a, b) / (dot(a, a) * dot(b, b)).sqrt()).clamp(-1.0, 1.0).acos();
    // Between points that are nearly in line, the circle is a straight line.
    let weight = |share: f64| if angle.sin() > 1e-6 { (share * angle).sin() / angle.sin() } else { share };
    let of_a = weight(1.0 - fraction) as f32;
    let of_b = weight(fraction) as f32;
    a.iter().zip(b).map(|(a, b)| of_a * a + of_b * b).collect()
}
