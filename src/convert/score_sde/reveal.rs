//! The settings that a file reveals. They outrank a preset's, and yield to keys that were set on purpose.

use anyhow::Result;

use super::format::has_sigmas;
use crate::config::{Config, Purpose, SdeKind, Settings};
use crate::io::torch::{StateDict, Value};
use crate::report;

/// What a file tells of its settings.
#[derive(Default)]
pub struct Revealed {
    /// The `sigmas` buffer, the largest first.
    pub sigmas: Option<Vec<f64>>,
    pub ema_rate: Option<f64>,
    /// The outputs and the inputs of the first convolution.
    pub nf: Option<usize>,
    pub num_channels: Option<usize>,
    pub adam: AdamSettings,
}

#[derive(Default)]
pub struct AdamSettings {
    /// It is scaled down while the rate warms up.
    lr: Option<f64>,
    updates: u64,
    beta1: Option<f64>,
    beta2: Option<f64>,
    eps: Option<f64>,
    weight_decay: Option<f64>,
}

impl Revealed {
    pub fn new(state: &StateDict, ema: Option<Value>, optimizer: Option<Value>, step: u64) -> Self {
        // At most the Fourier frequencies and two dense layers come before the first convolution.
        let weights = (0..4).filter_map(|index| state.0.get(&format!("all_modules.{index}.weight")));
        let stem = weights.map(|tensor| tensor.shape()).find(|shape| shape.len() == 4);
        let group = optimizer.and_then(|optimizer| optimizer.get("param_groups")?.item(0));
        let number = |key: &str| group?.get(key)?.number();
        let beta = |index: usize| group?.get("betas")?.item(index)?.number();
        Self {
            sigmas: state.0.get("sigmas").map(|sigmas| sigmas.values().take(1 << 20).collect()),
            ema_rate: ema.and_then(|ema| ema.get("decay")?.number()),
            nf: stem.map(|shape| shape[0]),
            num_channels: stem.map(|shape| shape[1]),
            adam: AdamSettings {
                lr: number("lr"),
                updates: step,
                beta1: beta(0),
                beta2: beta(1),
                eps: number("eps"),
                weight_decay: number("weight_decay"),
            },
        }
    }

    /// The configuration of `settings` with what the file reveals, unchecked and without a word.
    pub fn settled(&self, settings: &Settings) -> Config {
        let mut config = settings.settled();
        self.apply(&mut config, settings);
        config
    }

    /// As [`settled`](Self::settled), but checked, and with a line on what was taken from the file.
    pub fn finish(&self, settings: &Settings) -> Result<Config> {
        let before = settings.finish_for(Purpose::Training)?;
        let config = self.settled(settings);
        config.validate()?;
        if let Some(changes) = before.changes_to(&config) {
            report::note(format!("taken from the file: {changes}"));
        }
        let uses_sigmas = config.training.sde == SdeKind::Ve || config.model.scale_by_sigma;
        if let Some(sigmas @ [largest, .., least]) = self.sigmas.as_deref()
            && uses_sigmas
            && !has_sigmas(&config, sigmas)
        {
            report::warn(format!(
                "the file has {} noise scales from {largest:.4} down to {least:.4}, but the settings give others, \
                 which are used",
                sigmas.len()
            ));
        }
        Ok(config)
    }

    fn apply(&self, config: &mut Config, settings: &Settings) {
        macro_rules! reveal {
            ($($section:ident . $key:ident = $value:expr),* $(,)?) => {$(
                let is_free = !settings.is_explicit(concat!(stringify!($section), ".", stringify!($key)));
                if let Some(value) = $value.filter(|_| is_free) {
                    config.$section.$key = value;
                }
            )*};
        }
        if let Some(sigmas @ &[largest, .., least]) = self.sigmas.as_deref()
            && largest > least
            && !has_sigmas(config, sigmas)
        {
            reveal!(
                model.sigma_max = as_written(largest),
                model.sigma_min = as_written(least),
                model.num_scales = Some(sigmas.len()),
            );
        }
        let adam = &self.adam;
        let is_warm = adam.updates > config.optim.warmup;
        reveal!(
            model.ema_rate = self.ema_rate,
            model.nf = self.nf,
            data.num_channels = self.num_channels,
            optim.lr = adam.lr.filter(|_| is_warm),
            optim.beta1 = adam.beta1,
            optim.beta2 = adam.beta2,
            optim.eps = adam.eps,
            optim.weight_decay = adam.weight_decay,
        );
    }
}

/// The number that a person wrote, before it went through a logarithm and back.
fn as_written(value: f64) -> Option<f64> {
    format!("{value:.5e}").parse().ok()
}
