//! The JSON files of a diffusers folder.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::config::read_text;

/// One of the folder's JSON files.
#[derive(Default)]
pub struct Keys(Map<String, Value>);

impl Keys {
    /// Reads the first of `names` that `folder` has, and gives it to `apply`.
    pub fn with<T>(
        folder: &Path,
        names: &[&str],
        apply: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<(T, PathBuf)> {
        let path = names.iter().map(|name| folder.join(name)).find(|path| path.is_file());
        let path = path.with_context(|| format!("the folder has no {}", names[0]))?;
        let text = read_text(&path)?;
        let read = || apply(&Self(serde_json::from_str(&strict_json(&text))?));
        Ok((read().with_context(|| format!("in {}", path.display()))?, path))
    }

    /// `default` is diffusers' own.
    pub fn get<T: DeserializeOwned>(&self, key: &str, default: T) -> Result<T> {
        self.0.get(key).map_or(Ok(default), |value| {
            T::deserialize(value).map_err(|_| self.refuse(key, "is not understood"))
        })
    }

    /// A missing key has the first of the `allowed` values.
    pub fn choice(&self, key: &str, allowed: &[&'static str]) -> Result<&'static str> {
        let value = self.get(key, allowed[0].to_owned())?;
        let found = allowed.iter().copied().find(|name| *name == value);
        found.ok_or_else(|| {
            self.refuse(key, &format!("the engine cannot run; it runs {}", allowed.join(", ")))
        })
    }

    pub fn is_set(&self, key: &str) -> bool {
        !matches!(self.0.get(key), None | Some(Value::Null | Value::Bool(false)))
    }

    pub fn refuse(&self, key: &str, why: &str) -> anyhow::Error {
        let value = self.0.get(key).map_or("at its default".into(), Value::to_string);
        anyhow!("{key} is {value:.200}, which {why}")
    }
}

/// Python writes `Infinity` and `NaN`, which JSON lacks. They become the largest number and `null`.
fn strict_json(text: &str) -> String {
    let mut strict = String::new();
    let mut rest = text;
    loop {
        let (outside, string) = rest.split_at(rest.find('"').unwrap_or(rest.len()));
        strict += &outside.replace("Infinity", "1e308").replace("NaN", "null");
        let mut is_escaped = true;
        let closes = |letter: char| {
            let closes = letter == '"' && !is_escaped;
            is_escaped = letter == '\\' && !is_escaped;
            closes
        };
        let Some(end) = string.find(closes) else { return strict + string };
        strict += &string[..=end];
        rest = &string[end + 1..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn infinities_are_read_and_strings_are_left_alone() {
        let text = r#"{"a": -Infinity, "NaN \" Infinity\\": [NaN, ""]}"#;
        assert_eq!(strict_json(text), r#"{"a": -1e308, "NaN \" Infinity\\": [null, ""]}"#);
    }
}
