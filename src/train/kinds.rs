//! What our own presets become for signals and tables, since they are stated for images.

use crate::config::{Config, NetworkName, Prediction, Settings};
use crate::io::data::{Form, Kind};

/// A U-Net halves a signal until it is at most this long, where attention is cheap.
const COARSEST_LENGTH: usize = 16;
/// The values of one channel in a batch of signals.
const BATCH_LENGTH: usize = 8192;

/// Sets each key of `config` that `settings` leave open.
macro_rules! unless_set {
    ($config:ident, $settings:ident; $($section:ident . $key:ident = $value:expr),* $(,)?) => {$(
        if !$settings.is_explicit(concat!(stringify!($section), ".", stringify!($key))) {
            $config.$section.$key = $value;
        }
    )*};
}

/// Gives the keys that `settings` leave open the values that suit the data which `config` has recorded, of
/// which there are `count`.
pub fn suit_kind(config: &mut Config, settings: &Settings, count: usize) {
    if !settings.follows_data() {
        return;
    }
    let is_built_in = config.model.custom.is_empty();
    let kind = Form::of(&config.data).kind();
    if kind == Kind::Signals && is_built_in {
        unless_set!(config, settings; model.dims = 1);
    }
    // Settings that name a published network describe all of a recipe.
    if settings.is_explicit("model.name") && config.model.name != NetworkName::Mlp {
        return;
    }
    let preset = config.clone();
    match kind {
        Kind::Images => {}
        Kind::Signals => {
            let length = config.image_shape().w;
            let halvings = length.div_ceil(COARSEST_LENGTH).next_power_of_two().ilog2().clamp(1, 11) as usize;
            let widths = std::iter::once(1).chain(std::iter::repeat_n(2, halvings));
            unless_set!(config, settings; training.batch_size = (BATCH_LENGTH / length).clamp(4, 64));
            if is_built_in {
                unless_set!(config, settings; model.nf = 2 * preset.model.nf, model.ch_mult = widths.collect());
            }
            unless_set!(config, settings; optim.lr = preset.optim.lr / 2.0);
        }
        Kind::Table => {
            // A step costs a fraction of one on images, so the same time buys more of them.
            const MORE_STEPS: u64 = 4;
            let steps = &preset.training;
            unless_set!(config, settings;
                training.batch_size = 512,
                training.n_iters = MORE_STEPS * steps.n_iters,
                training.eval_freq = MORE_STEPS * steps.eval_freq,
                training.snapshot_freq = MORE_STEPS * steps.snapshot_freq,
                training.snapshot_freq_for_preemption = MORE_STEPS * steps.snapshot_freq_for_preemption,
                optim.decay_steps = MORE_STEPS * preset.optim.decay_steps,
                optim.optimizer = "Adam".into(),
                optim.lr = preset.optim.lr / 2.0,
            );
            if is_built_in {
                unless_set!(config, settings;
                    model.name = NetworkName::Mlp,
                    model.nf = 8 * preset.model.nf,
                    model.num_res_blocks = 3
                );
            }
            let may_tell_cells = !settings.is_explicit("model.known_cells") || config.model.known_cells;
            if is_built_in && may_tell_cells && config.data.codecs.data.is_some() && !config.model.learn_sigma
            {
                suit_rows(config, settings, &preset, count);
            }
            // A few columns have no coarse structure beyond their own deviation, and their modes may be narrow.
            if config.model.prediction == Prediction::Edm {
                unless_set!(config, settings; training.noise_mean = -2.0);
            }
        }
    }
}

/// The recipe for `count` rows whose network is told the known cells.
fn suit_rows(config: &mut Config, settings: &Settings, preset: &Config, count: usize) {
    /// Muon's products grow with the cube of the width, and beyond this they outweigh the step.
    const WIDEST_FOR_MUON: usize = 256;
    /// After more steps than this for each row, samples lie nearer to the training rows than new rows do.
    const STEPS_PER_ROW: u64 = 4;
    const FEWEST_STEPS: u64 = 500;
    let narrowest = 8 * preset.model.nf;
    let channels = config.data.num_channels;
    let width = (2 * channels).min(512).max(channels / 2).next_multiple_of(64).max(narrowest);
    unless_set!(config, settings; model.known_cells = true, model.nf = width, model.num_res_blocks = 4);
    if config.model.nf <= WIDEST_FOR_MUON {
        unless_set!(config, settings; optim.optimizer = "Muon".into());
    } else {
        unless_set!(config, settings; optim.lr = preset.optim.lr * 64.0 / config.model.nf as f64);
    }
    let steps = (STEPS_PER_ROW * count as u64).next_multiple_of(100).max(FEWEST_STEPS);
    if steps < config.training.n_iters && !settings.is_explicit("training.n_iters") {
        config.training.n_iters = steps;
        unless_set!(config, settings; optim.decay_steps = steps);
    }
}
