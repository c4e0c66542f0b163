//! Builds a configuration from a preset, a file and single keys, in that order.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use toml::Value;

use super::data::Data;
use super::eval::Eval;
use super::idle::{self, Purpose};
use super::implied::{Implied, Origin};
use super::model::{ClassifierSize, Network};
use super::parse::entries_of;
use super::presets::{self, OWN_PRESETS};
use super::root::Config;
use super::sampling::Sampling;
use super::section::Setter;
use super::spelling::our_key;
use super::text::read_text;
use super::training::{Optim, SdeKind, Training};
use crate::report;

/// A configuration being put together. It remembers which keys were set on purpose, and never changes those.
///
/// A few other keys follow from them, as `model.scale_by_sigma` follows `training.sde`. [`finish`](Self::finish)
/// reports each such change.
///
/// ```
/// let mut settings = score_engine::Settings::preset("quick")?;
/// settings.optim().lr(1e-3).warmup(50);
/// settings.set("model.ch_mult", "1, 2")?;
/// assert_eq!(settings.finish()?.optim().lr(), 1e-3);
/// assert!(settings.set("optim.rl", "1").unwrap_err().to_string().contains("optim.lr"));
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct Settings {
    /// `base`, with the keys that were set.
    pub(crate) config: Config,
    base: Config,
    origin: Origin,
    explicit: BTreeSet<String>,
    /// The keys of score_sde that were given, and that have no counterpart here.
    foreign: BTreeSet<String>,
    /// Whether the keys that depend on the SDE follow it.
    follows_sde: bool,
    has_file: bool,
}

/// Names no preset. A new run then starts from `quick`, a resumed or fine-tuned one from its checkpoint's
/// settings, and an import from what its source reveals.
impl Default for Settings {
    fn default() -> Self {
        Self::new(presets::quick(), Origin::Unnamed)
    }
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self::new(config, Origin::Given)
    }
}

impl Settings {
    fn new(base: Config, origin: Origin) -> Self {
        Self {
            config: base.clone(),
            base,
            origin,
            explicit: BTreeSet::new(),
            foreign: BTreeSet::new(),
            follows_sde: false,
            has_file: false,
        }
    }

    /// Starts from a preset, given by its name or by the path of score_sde's config.
    pub fn preset(name: &str) -> Result<Self> {
        let name = presets::resolve(name)?;
        let origin =
            if OWN_PRESETS.contains(&name) { Origin::OwnPreset(name) } else { Origin::Published(name) };
        Ok(Self::new(Config::preset(name)?, origin))
    }

    /// Sets every key of a TOML file. An error names all keys that are wrong.
    pub fn read_file(&mut self, path: &Path) -> Result<()> {
        let text = read_text(path)?;
        self.has_file = true;
        entries_of(&text)
            .and_then(|entries| self.assign_all(entries))
            .with_context(|| format!("in the config file {}", path.display()))
    }

    /// Sets one `section.key` from text.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        self.set_all([(key, value)])
    }

    /// Sets several keys from text. An error names all keys that are wrong.
    pub fn set_all<'a>(&mut self, pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<()> {
        self.assign_all(pairs.into_iter().map(|(key, value)| {
            let unquoted =
                ['"', '\''].iter().find_map(|&quote| value.strip_prefix(quote)?.strip_suffix(quote));
            (key.to_owned(), unquoted.unwrap_or(value).into())
        }))
    }

    fn assign_all(&mut self, entries: impl IntoIterator<Item = (String, Value)>) -> Result<()> {
        const MOST_NAMED: usize = 40;
        let mut faults = Vec::new();
        for (key, value) in entries {
            let key = our_key(key.trim().to_lowercase());
            if idle::why_foreign(&key).is_some() {
                self.foreign.insert(key);
                continue;
            }
            match self.config.with_value(&key, value) {
                Ok(config) => {
                    self.config = config;
                    self.explicit.insert(key);
                }
                Err(error) => faults.push(error.to_string()),
            }
            ensure!(
                faults.len() <= MOST_NAMED,
                "over {MOST_NAMED} settings are wrong: {}",
                faults.join(" | ")
            );
        }
        ensure!(faults.len() < 2, "{} settings are wrong: {}", faults.len(), faults.join(" | "));
        ensure!(faults.is_empty(), faults.concat());
        Ok(())
    }

    /// Sets the SDE, and lets the keys that depend on it follow as in the published presets.
    pub fn use_sde(&mut self, sde: SdeKind) {
        self.training().sde(sde);
        self.follows_sde = true;
    }

    /// Sets the seed, unless it is `None`.
    pub fn seed(&mut self, seed: impl Into<Option<u64>>) {
        if let Some(seed) = seed.into() {
            self.config.seed = seed;
            self.explicit.insert("seed".into());
        }
    }

    /// Sets keys of the `training` section.
    pub fn training(&mut self) -> Setter<'_, Training> {
        Setter { section: &mut self.config.training, name: "training", explicit: &mut self.explicit }
    }

    /// Sets keys of the `sampling` section.
    pub fn sampling(&mut self) -> Setter<'_, Sampling> {
        Setter { section: &mut self.config.sampling, name: "sampling", explicit: &mut self.explicit }
    }

    /// Sets keys of the `data` section.
    pub fn data(&mut self) -> Setter<'_, Data> {
        Setter { section: &mut self.config.data, name: "data", explicit: &mut self.explicit }
    }

    /// Sets keys of the `model` section.
    pub fn model(&mut self) -> Setter<'_, Network> {
        Setter { section: &mut self.config.model, name: "model", explicit: &mut self.explicit }
    }

    /// Sets keys of the `optim` section.
    pub fn optim(&mut self) -> Setter<'_, Optim> {
        Setter { section: &mut self.config.optim, name: "optim", explicit: &mut self.explicit }
    }

    /// Sets keys of the `classifier` section.
    pub fn classifier(&mut self) -> Setter<'_, ClassifierSize> {
        Setter { section: &mut self.config.classifier, name: "classifier", explicit: &mut self.explicit }
    }

    /// Sets keys of the `eval` section.
    pub fn eval(&mut self) -> Setter<'_, Eval> {
        Setter { section: &mut self.config.eval, name: "eval", explicit: &mut self.explicit }
    }

    /// The configuration, once it is checked. Keys that followed from others are reported.
    pub fn finish(&self) -> Result<Config> {
        let implied = self.implied();
        implied.config.validate()?;
        implied.report();
        Ok(implied.config)
    }

    /// As [`finish`](Self::finish), and also warns of each key that was set and does nothing for `purpose`.
    pub(crate) fn finish_for(&self, purpose: Purpose) -> Result<Config> {
        let config = self.finish()?;
        self.idle_keys(&config, purpose).into_iter().for_each(report::warn);
        Ok(config)
    }

    /// The configuration, unchecked and without a word.
    pub(crate) fn settled(&self) -> Config {
        self.implied().config
    }

    pub(crate) fn implied(&self) -> Implied<'_> {
        Implied::new(&self.config, &self.base, self.origin, &self.explicit, self.follows_sde)
    }

    /// The keys that were set on purpose, laid over `base` in place of what they were laid over.
    pub(crate) fn over(&self, base: impl Into<Self>) -> Result<Self> {
        let Self { config: base, origin, .. } = base.into();
        let config = base.with_values_of(&self.config, self.explicit.iter().map(String::as_str))?;
        Ok(Self { config, base, origin, ..self.clone() })
    }

    pub(crate) fn is_explicit(&self, key: &str) -> bool {
        self.explicit.contains(key)
    }

    /// Whether the caller chose what to start from, as a preset or as a whole configuration.
    pub(crate) fn names_a_base(&self) -> bool {
        self.origin != Origin::Unnamed
    }

    pub(crate) fn has_file(&self) -> bool {
        self.has_file
    }

    /// Whether the shape of the images, and what follows from it, is left to the data.
    pub(crate) fn follows_data(&self) -> bool {
        matches!(self.origin, Origin::Unnamed | Origin::OwnPreset(_))
    }

    pub(crate) fn preset_name(&self) -> Option<&'static str> {
        self.origin.preset_name()
    }

    /// The keys that were set on purpose and have no effect, each with the reason.
    pub(crate) fn idle_keys(&self, config: &Config, purpose: Purpose) -> Vec<String> {
        // A file that lists every key, as a run's own does, sets most of them without meaning anything by it.
        let lists_everything = self.explicit.len() >= 20;
        let differing = |other: &Config| -> BTreeSet<String> {
            other.differences(config).into_iter().map(|difference| difference.key).collect()
        };
        let off_default = differing(&Config::default());
        let off_base = differing(&self.base);
        let reason = |key: &String| {
            let by_settings = config.why_idle(key).filter(|_| !lists_everything || off_default.contains(key));
            let by_purpose = purpose.why_idle(key).filter(|_| !lists_everything || off_base.contains(key));
            Some(format!("{key} has no effect: {}", by_purpose.or(by_settings)?))
        };
        self.explicit.iter().filter_map(reason).chain(idle::describe_foreign(&self.foreign)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{EmbeddingType, Method, Prediction};

    fn quick(assignments: &[(&str, &str)]) -> Result<Config> {
        let mut settings = Settings::preset("quick")?;
        assignments.iter().try_for_each(|(key, value)| settings.set(key, value))?;
        settings.finish()
    }

    #[test]
    fn values_are_read_as_people_write_them() {
        let config = quick(&[
            ("model.ch_mult", "(1, 2)"),
            ("model.attn_resolutions", "14"),
            ("model.fir_kernel", "1,2,1"),
            ("training.n_iters", "1e4"),
            ("training.sde", "VESDE"),
            ("data.centered", "False"),
            ("optim.optimizer", "ADAM"),
            ("optim.lr", ".5"),
            ("data.path", "My Pictures"),
        ])
        .unwrap();
        assert_eq!(
            (config.model.ch_mult, config.model.attn_resolutions, config.model.fir_kernel),
            (vec![1, 2], vec![14], vec![1.0, 2.0, 1.0])
        );
        assert_eq!(
            (config.training.n_iters, config.training.sde, config.data.centered),
            (10_000, SdeKind::Ve, false)
        );
        assert_eq!((config.optim.lr, config.data.path.as_str()), (0.5, "My Pictures"));
    }

    #[test]
    fn a_wrong_key_or_value_is_named() {
        for (key, value, said) in [
            ("model.nff", "8", "model.nf"),
            ("batch_size", "8", "training.batch_size"),
            ("model", "8", "no setting"),
            ("model.nf", "-8", "model.nf"),
            ("model.nf", "six", "model.nf"),
            ("sampling.corrector", "langevine", "`langevin`"),
            ("optim.lr", "nan", "optim.lr"),
            ("model.dropout", "1", "model.dropout"),
        ] {
            let message = format!("{:#}", quick(&[(key, value)]).unwrap_err());
            assert!(message.contains(said), "{message}");
        }
    }

    #[test]
    fn a_published_recipe_is_not_mixed_with_our_own() {
        let config = quick(&[("model.name", "ncsnpp")]).unwrap();
        assert_eq!(
            (config.model.prediction, config.optim.decay_steps, config.optim.beta2),
            (Prediction::Published, 0, 0.999)
        );
        assert_eq!(
            quick(&[("training.continuous", "false")]).unwrap().model.prediction,
            Prediction::Published
        );
        assert_eq!(quick(&[("sampling.corrector", "ald")]).unwrap().sampling.method, Method::Pc);
    }

    #[test]
    fn what_a_score_sde_config_leaves_out_is_score_sdes() {
        let mut settings = Settings::default();
        settings
            .set_all([("model.name", "ncsnpp"), ("training.sde", "vesde"), ("optim.beta1", "0.5")])
            .unwrap();
        let config = settings.finish().unwrap();
        assert_eq!(config.optim, Optim { beta1: 0.5, ..Optim::default() });
        assert_eq!(config.model.embedding_type, EmbeddingType::Fourier);
        assert!(!config.data.centered && !config.training.reduce_mean && config.model.scale_by_sigma);
        assert_eq!(quick(&[("model.name", "ncsnpp")]).unwrap().optim.lr, 4e-3);
    }

    #[test]
    fn the_scale_of_the_output_follows_the_sde_unless_it_is_set() {
        let mut settings = Settings::preset("configs/ve/cifar10_ncsnpp_continuous.py").unwrap();
        settings.set("training.sde", "vpsde").unwrap();
        assert!(!settings.finish().unwrap().model.scale_by_sigma);
        settings.model().scale_by_sigma(true);
        assert!(settings.finish().unwrap().model.scale_by_sigma);
    }

    #[test]
    fn all_wrong_keys_are_named_at_once() {
        let pairs = [("model.nff", "8"), ("eval.batch_size", "8"), ("optim.rl", "1"), ("a.b.c", "1")];
        let message = Settings::default().set_all(pairs).unwrap_err().to_string();
        assert!(message.starts_with("3 settings") && message.contains("`optim.lr`"), "{message}");
    }

    #[test]
    fn a_key_without_effect_says_so() {
        let mut settings = Settings::preset("vp/ddpm/cifar10").unwrap();
        let pairs = [("model.fir", "true"), ("model.nf", "64"), ("optim.lr", "1"), ("eval.begin_ckpt", "9")];
        settings.set_all(pairs).unwrap();
        let idle = |purpose| -> Vec<_> {
            let lines = settings.idle_keys(&settings.settled(), purpose);
            lines.iter().map(|line| line.split(' ').next().unwrap().to_owned()).collect()
        };
        assert_eq!(idle(Purpose::Training), ["model.fir", "eval.begin_ckpt"]);
        assert_eq!(idle(Purpose::Inference), ["model.fir", "optim.lr", "eval.begin_ckpt"]);
    }
}
