//! The keys that follow from others. A key that was set on purpose is never changed, and each change is reported.

use std::collections::BTreeSet;

use super::model::{EmbeddingType, Prediction};
use super::root::Config;
use super::sampling::Method;
use super::training::{NoiseDistribution, SdeKind};
use crate::report;

/// What the keys that were set are laid over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// `quick`, for want of a choice.
    Unnamed,
    /// `quick` or `small`.
    OwnPreset(&'static str),
    Published(&'static str),
    /// A whole configuration, such as a checkpoint's.
    Given,
}

impl Origin {
    pub fn preset_name(self) -> Option<&'static str> {
        match self {
            Self::Unnamed => Some("quick"),
            Self::OwnPreset(name) | Self::Published(name) => Some(name),
            Self::Given => None,
        }
    }
}

/// Gives each key the value that the configuration `$from` has, unless the key was set on purpose.
macro_rules! take {
    ($implied:ident, $from:ident: $($section:ident . $key:ident),* $(,)?) => {$(
        if !$implied.explicit.contains(concat!(stringify!($section), ".", stringify!($key))) {
            $implied.config.$section.$key = Clone::clone(&$from.$section.$key);
        }
    )*};
}

/// A configuration with all that follows from the keys that were set.
pub struct Implied<'a> {
    pub config: Config,
    explicit: &'a BTreeSet<String>,
    /// Changes that the caller asked for in so many words.
    notes: Vec<String>,
    /// Changes that they may not expect.
    warnings: Vec<String>,
}

impl<'a> Implied<'a> {
    pub(super) fn new(
        config: &Config,
        base: &Config,
        origin: Origin,
        explicit: &'a BTreeSet<String>,
        follows_sde: bool,
    ) -> Self {
        let mut implied = Self { config: config.clone(), explicit, notes: Vec::new(), warnings: Vec::new() };
        let is_own = matches!(origin, Origin::Unnamed | Origin::OwnPreset(_));
        let names_a_published_network = explicit.contains("model.name")
            && (config.model.name.is_score_sde() || config.model.name.is_ncsn());
        let is_score_sde_config = origin == Origin::Unnamed && names_a_published_network;
        let changes_sde = config.training.sde != base.training.sde;

        if is_score_sde_config {
            implied.use_score_sde_defaults();
        } else if is_own && names_a_published_network {
            let cause = "model.name names a published recipe";
            let changes = implied.changes(cause, Self::drop_own_recipe);
            implied.warnings.extend(changes);
        }
        if follows_sde && (changes_sde || is_score_sde_config) {
            let changes = implied.changes(&format!("the SDE is {}", config.training.sde), Self::follow_sde);
            implied.notes.extend(changes);
        }
        if is_own && (!implied.config.training.continuous || config.training.likelihood_weighting) {
            let cause = "discrete time and likelihood weighting belong to the published loss";
            let changes = implied.changes(cause, Self::use_published_loss);
            implied.warnings.extend(changes);
        }
        if origin != Origin::Given && changes_sde && implied.config.model.prediction == Prediction::Published
        {
            let cause = format!("training.sde is {}", config.training.sde);
            let changes = implied.changes(&cause, Self::scale_output_for_sde);
            implied.warnings.extend(changes);
        }
        implied.follow_sampler_and_length();
        implied
    }

    pub fn report(&self) {
        self.notes.iter().for_each(report::note);
        self.warnings.iter().for_each(report::warn);
    }

    /// Applies `rule`, and describes what it changed.
    fn changes(&mut self, cause: &str, rule: impl FnOnce(&mut Self)) -> Option<String> {
        let before = self.config.clone();
        rule(self);
        before.changes_to(&self.config).map(|changes| format!("{cause}, so {changes}"))
    }

    /// What `default_cifar10_configs.py` sets. It has no defaults for the network's layout.
    fn use_score_sde_defaults(&mut self) {
        let cause = "model.name is given: what the settings leave out is score_sde's default";
        let changes = self.changes(cause, |implied| {
            let mut defaults = Config::default();
            defaults.training.reduce_mean = false;
            defaults.data.centered = false;
            // A run's own file names `model.prediction`. Without an `eval` section, it drew in the usual batches.
            if !implied.explicit.contains("model.prediction") {
                defaults.eval.batch_size = 1024;
            }
            if !implied.config.training.continuous {
                defaults.model.embedding_type = EmbeddingType::Positional;
            }
            implied.drop_own_recipe();
            take!(implied, defaults:
                training.batch_size, training.n_iters, training.snapshot_freq, training.eval_freq,
                training.snapshot_freq_for_preemption, training.reduce_mean,
                data.random_flip, data.centered, data.uniform_dequantization,
                model.dropout, model.embedding_type, optim.lr, optim.warmup, eval.batch_size,
            );
        });
        let layout = [
            "model.nf",
            "model.ch_mult",
            "model.num_res_blocks",
            "model.attn_resolutions",
            "model.resamp_with_conv",
            "model.resblock_type",
            "model.fir",
            "model.progressive_input",
            "model.ema_rate",
        ];
        let is_left_out = |key: &&str| !self.explicit.contains(*key) && self.config.why_idle(key).is_none();
        let left_out: Vec<_> = layout.into_iter().filter(is_left_out).collect();
        self.warnings.extend(changes);
        if !left_out.is_empty() {
            let keys = left_out.join(", ");
            self.warnings.push(format!("score_sde has no default for {keys}, so those of `quick` are used"));
        }
    }

    /// Turns off what `quick` and `small` set beyond score_sde's keys.
    fn drop_own_recipe(&mut self) {
        self.use_published_loss();
        let defaults = Config::default();
        take!(self, defaults:
            training.max_minutes, optim.optimizer, optim.decay_steps, optim.decay_by_clock, optim.beta2,
            sampling.method, sampling.centered_prior,
        );
    }

    fn use_published_loss(&mut self) {
        let mut published = self.config.clone();
        published.model.prediction = Prediction::Published;
        published.training.noise_distribution = NoiseDistribution::Uniform;
        take!(self, published: model.prediction, training.noise_distribution);
    }

    fn follow_sde(&mut self) {
        let mut usual = self.config.clone();
        usual.use_sde(self.config.training.sde);
        take!(self, usual:
            training.reduce_mean, training.continuous, data.centered, model.scale_by_sigma, model.embedding_type,
            sampling.predictor, sampling.corrector,
            training.noise_distribution, training.noise_mean, training.noise_std, model.prediction, model.sigma_max,
        );
    }

    /// A VE network's output must be divided by σ. That of any other is divided by the deviation already.
    fn scale_output_for_sde(&mut self) {
        let mut usual = self.config.clone();
        usual.model.scale_by_sigma = self.config.training.sde == SdeKind::Ve;
        take!(self, usual: model.scale_by_sigma);
    }

    fn follow_sampler_and_length(&mut self) {
        let mut wanted = self.config.clone();
        wanted.sampling.method = Method::Pc;
        wanted.training.max_minutes = 0.0;
        if self.explicit.contains("sampling.predictor") || self.explicit.contains("sampling.corrector") {
            let changes = self.changes("a predictor or corrector is named", |implied| {
                take!(implied, wanted: sampling.method);
            });
            self.notes.extend(changes);
        }
        if self.explicit.contains("training.n_iters") {
            let changes = self.changes("the number of steps is given", |implied| {
                take!(implied, wanted: training.max_minutes);
            });
            self.notes.extend(changes);
        }
    }
}
