//! What our own presets become for signals and tables, since they are stated for images.

use crate::config::{Config, NetworkName, Prediction, Settings};
use crate::io::data::{Form, Kind};

/// A U-Net halves a signal until it is at most this long, where attention is cheap.
const COARSEST_LENGTH: usize = 16;
/// The values of one channel in a batch of signals.
const BATCH_LENGTH: usize = 8192;

/// Gives the keys that `settings` leave open the values that suit the data which `config` has recorded, of
/// which there are `count`.
pub fn suit_kind(config: &mut Config, settings: &Settings, count: usize) {
    macro_rules! unless_set {
        ($($section:ident . $key:ident = $value:expr),* $(,)?) => {$(
            if !settings.is_explicit(concat!(stringify!($section), ".", stringify!($key))) {
                config.$section.$key = $value;
            }
        )*};
    }
    if !settings.follows_data() {
        return;
    }
    let is_built_in = config.model.custom.is_empty();
    let kind = Form::of(&config.data).kind();
    if kind == Kind::Signals && is_built_in {
        unless_set!(model.dims = 1);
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
            unless_set!(training.batch_size = (BATCH_LENGTH / length).clamp(4, 64));
            if is_built_in {
                unless_set!(model.nf = 2 * preset.model.nf, model.ch_mult = widths.collect());
            }
            unless_set!(optim.lr = preset.optim.lr / 2.0);
        }
        Kind::Table => {
            // A step costs a fraction of one on images, so the same time buys more of them.
            const MORE_STEPS: u64 = 4;
            let steps = &preset.training;
            unless_set!(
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
                unless_set!(
                    model.name = NetworkName::Mlp,
                    model.nf = 8 * preset.model.nf,
                    model.num_res_blocks = 3
                );
            }
            if is_built_in && config.data.codecs.data.is_some() && !config.model.learn_sigma {
                // The network must carry every channel through, beside what it finds out about them.
                let width = (16 * preset.model.nf).max((2 * config.data.num_channels).next_multiple_of(64));
                unless_set!(model.known_cells = true, model.nf = width);
                let _ = count;
            }
            // A few columns have no coarse structure beyond their own deviation, and their modes may be narrow.
            if config.model.prediction == Prediction::Edm {
                unless_set!(training.noise_mean = -2.0);
            }
        }
    }
}
