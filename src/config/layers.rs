//! Builds a configuration from a preset, a file and single assignments, in that order.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use toml::{Table, Value};

use super::data::Data;
use super::model::{ClassifierSize, Network, Prediction};
use super::presets::STARTERS;
use super::root::{Config, flatten};
use super::sampling::{Method, Sampling};
use super::section::Setter;
use super::spelling::nearest;
use super::text::read_text;
use super::training::{NoiseDistribution, Optim, SdeKind, Training};

/// What a starter sets beyond score_sde's keys.
const STARTER_EXTRAS: [&str; 6] = [
    "model.prediction",
    "training.noise_distribution",
    "training.max_minutes",
    "optim.decay_steps",
    "optim.beta2",
    "sampling.method",
];

/// A configuration being put together. It remembers which keys were set on purpose.
///
/// ```
/// let mut settings = score_engine::Settings::preset("quick")?;
/// settings.set("optim.lr", "1e-3")?;
/// assert!(settings.finish()?.to_toml()?.contains("lr = 0.001"));
/// assert!(settings.set("optim.rl", "1").unwrap_err().to_string().contains("optim.lr"));
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct Settings {
    pub(crate) config: Config,
    explicit: BTreeSet<String>,
    is_starter: bool,
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self { config, explicit: BTreeSet::new(), is_starter: false }
    }
}

/// Reads a value as Python or a shell would write it, too.
fn parse(text: &str) -> Value {
    let plain = text.trim().to_lowercase().replace('(', "[").replace(')', "]");
    let plain = plain.strip_prefix('.').map_or(plain.clone(), |digits| format!("0.{digits}"));
    let number = || plain.parse().ok().map(Value::Float);
    plain
        .parse()
        .ok()
        .or_else(number)
        .or_else(|| format!("[{plain}]").parse().ok())
        .unwrap_or_else(|| text.into())
}

/// `value` in the type of the `current` one, where the meaning is plain.
fn coerce(key: &str, value: Value, current: &Value) -> Value {
    match (value, current) {
        (Value::String(text), Value::String(_)) if Data::VERBATIM.contains(&key) => text.into(),
        (Value::String(text), Value::String(now)) if now.eq_ignore_ascii_case(text.trim()) => {
            now.as_str().into()
        }
        (Value::String(text), Value::String(_)) => text.trim().to_lowercase().into(),
        (Value::String(text), _) => match parse(&text) {
            Value::String(text) => text.into(),
            value => coerce(key, value, current),
        },
        (Value::Float(number), Value::Integer(_)) if number.fract() == 0.0 && number.abs() < 9e15 => {
            (number as i64).into()
        }
        (Value::Integer(flag @ (0 | 1)), Value::Boolean(_)) => (flag == 1).into(),
        (value @ Value::Integer(_), Value::Array(_)) => vec![value].into(),
        (value, _) => value,
    }
}

/// Parses TOML, allowing Python's `True` and `False`.
fn parse_file(text: &str) -> Result<Table> {
    let lowered = |line: &str| match line.split_once('=') {
        Some((key, value))
            if ["true", "false"].iter().any(|word| value.trim().to_lowercase().starts_with(word)) =>
        {
            format!("{key}={}\n", value.to_lowercase())
        }
        _ => format!("{line}\n"),
    };
    Ok(text.lines().map(lowered).collect::<String>().parse()?)
}

impl Settings {
    /// Starts from a preset.
    pub fn preset(name: &str) -> Result<Self> {
        let is_starter = STARTERS.contains(&name.trim().to_lowercase().as_str());
        Ok(Self { is_starter, ..Config::preset(name)?.into() })
    }

    /// Sets every key of a TOML file.
    pub fn read_file(&mut self, path: &Path) -> Result<()> {
        let (text, mut entries) = (read_text(path)?, Vec::new());
        let mut apply = || {
            flatten("", parse_file(&text)?, &mut entries);
            if entries.iter().any(|(key, _)| key.starts_with("model.diffusers.")) {
                self.config.model.diffusers.get_or_insert_default();
            }
            entries.drain(..).try_for_each(|(key, value)| self.assign(&key, value))
        };
        apply().with_context(|| format!("in the config file {}", path.display()))
    }

    /// Sets one `section.key`.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let unquoted = ['"', '\''].iter().find_map(|&quote| value.strip_prefix(quote)?.strip_suffix(quote));
        self.assign(key, unquoted.unwrap_or(value).into())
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

    /// The configuration, once it is checked.
    pub fn finish(&self) -> Result<Config> {
        self.settled().and_then(|config| config.validate().map(|()| config))
    }

    /// A number of steps that was asked for is reached, however long that takes.
    pub(crate) fn let_steps_outrank_minutes(&mut self) {
        if self.is_explicit("training.n_iters") && !self.is_explicit("training.max_minutes") {
            self.config.training.max_minutes = 0.0;
        }
    }

    /// The configuration, unchecked.
    pub(crate) fn settled(&self) -> Result<Config> {
        let mut settled = self.clone();
        if self.is_starter {
            settled.retire_starter_extras()?;
        }
        let names_pc = ["sampling.predictor", "sampling.corrector"].iter().any(|key| self.is_explicit(key));
        if names_pc && !self.is_explicit("sampling.method") {
            settled.config.sampling.method = Method::Pc;
        }

        Ok(settled.config)
    }

    pub(crate) fn is_explicit(&self, key: &str) -> bool {
        self.explicit.contains(key)
    }

    pub(crate) fn is_starter(&self) -> bool {
        self.is_starter
    }

    /// The keys that were set on purpose and have no effect, each with the reason.
    pub(crate) fn idle_keys(&self, config: &Config) -> Vec<String> {
        let defaults = Config::default().differences(config);
        let matters = |key: &str| self.explicit.len() < 20 || defaults.iter().any(|(name, ..)| name == key);
        let reason = |key: &String| {
            Some(format!("{key} has no effect: {}", config.why_idle(key).filter(|_| matters(key))?))
        };
        self.explicit.iter().filter_map(reason).collect()
    }

    /// Sets the SDE and what depends on it, except the dependent keys that were set on purpose.
    pub(crate) fn use_sde(&mut self, sde: SdeKind) -> Result<()> {
        let before = self.config.clone();
        if before.training.sde != sde {
            self.config.use_sde(sde);
        }
        for (key, value, _) in before.differences(&self.config) {
            if key != "training.sde" && self.is_explicit(&key) {
                self.assign(&key, value)?;
            }
        }
        self.explicit.insert("training.sde".into());
        Ok(())
    }

    /// A starter's own recipe gives way to settings that describe a published one.
    fn retire_starter_extras(&mut self) -> Result<()> {
        self.let_steps_outrank_minutes();
        let (names_a_network, training) = (self.is_explicit("model.name"), &self.config.training);
        if !training.continuous || training.likelihood_weighting {
            if !self.is_explicit("model.prediction") {
                self.config.model.prediction = Prediction::Published;
            }
            if !self.is_explicit("training.noise_distribution") {
                self.config.training.noise_distribution = NoiseDistribution::Uniform;
            }
        }
        for (key, value) in Config::default().entries() {
            if names_a_network && STARTER_EXTRAS.contains(&key.as_str()) && !self.is_explicit(&key) {
                self.assign(&key, value)?;
            }
        }
        Ok(())
    }

    fn assign(&mut self, key: &str, value: Value) -> Result<()> {
        let (key, mut table) = (key.trim().to_lowercase(), Table::try_from(&self.config)?);
        let (sections, name) = key.rsplit_once('.').unwrap_or(("", &key));
        let section = sections
            .split('.')
            .filter(|_| !sections.is_empty())
            .try_fold(&mut table, |table, name| table.get_mut(name)?.as_table_mut());
        let Some(slot) = section.and_then(|section| section.get_mut(name)).filter(|slot| !slot.is_table())
        else {
            let entries = self.config.entries();
            bail!(
                "there is no setting `{key}`; did you mean `{}`?",
                nearest(&key, entries.iter().map(|(name, _)| name.as_str()))
            );
        };
        *slot = coerce(&key, value, slot);
        let shown = slot.to_string();
        self.config = table.try_into().map_err(|error: toml::de::Error| {
            anyhow!("{key} cannot be {shown}: {}", error.message().trim())
        })?;
        self.explicit.insert(key);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
    fn a_published_recipe_is_not_mixed_with_the_starter() {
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
    fn a_key_without_effect_says_so() {
        let mut settings = Settings::preset("vp/ddpm/cifar10").unwrap();
        settings.set("model.fir", "true").unwrap();
        settings.set("model.nf", "64").unwrap();
        let idle = settings.idle_keys(&settings.finish().unwrap());
        assert!(idle.len() == 1 && idle[0].starts_with("model.fir has no effect"), "{idle:?}");
    }
}
