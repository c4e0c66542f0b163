//! The names of a model's classes.

use anyhow::{Result, bail, ensure};

use super::root::Config;
use super::spelling::nearest;

impl Config {
    /// The classes that a model of classes draws in turn, where it is not told one.
    pub(crate) fn classes_in_turn(&self) -> Vec<usize> {
        let all = 0..self.model.condition_size;
        let learnt: Vec<usize> =
            all.clone().filter(|class| !self.data.empty_classes.contains(class)).collect();
        if learnt.is_empty() { all.collect() } else { learnt }
    }

    /// The number of the class that `text` names. A class's own name comes before a number, and then any name that
    /// differs only in letter case. A number is not checked against the model's count of classes.
    pub fn class_index(&self, text: &str) -> Result<usize> {
        const MOST_LISTED: usize = 20;
        let names = &self.data.class_names;
        let lowered = text.trim().to_lowercase();
        let found = names.iter().position(|name| name == text).or_else(|| text.trim().parse().ok());
        if let Some(index) = found.or_else(|| names.iter().position(|name| name.to_lowercase() == lowered)) {
            ensure!(
                !self.data.empty_classes.contains(&index),
                "the class `{text}` had no examples in training, so the model has not learnt it"
            );
            return Ok(index);
        }
        match names.len() {
            0 => {
                bail!("the model's classes have no names, so `{text}` is none; give a number, counted from 0")
            }
            1..=MOST_LISTED => bail!("there is no class `{text}`; the classes are {}", names.join(", ")),
            _ => bail!(
                "there is no class `{text}`; did you mean `{}`?",
                nearest(text, names.iter().map(String::as_str))
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_is_found_by_its_name_before_its_number() {
        let mut config = Config::default();
        config.data.class_names = ["Ankle boot", "2", "bag"].map(String::from).into();
        assert_eq!(
            ["ankle BOOT", "2", "0", "bag"].map(|text| config.class_index(text).unwrap()),
            [0, 1, 0, 2]
        );
        assert!(config.class_index("boot").unwrap_err().to_string().contains("Ankle boot, 2, bag"));
    }
}
