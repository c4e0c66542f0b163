//! Reads settings as people write them, in TOML files and in `key=value` pairs.

use anyhow::{Result, anyhow, bail};
use toml::{Table, Value};

use super::data::Data;
use super::root::{Config, flatten};
use super::spelling::nearest;
use super::training::Optim;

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

/// Names with commas between them, which keep their case. Brackets and quotes may stand around them.
fn names(text: &str) -> Vec<String> {
    serde_json::from_str(text).unwrap_or_else(|_| {
        let names = text.trim().trim_start_matches('[').trim_end_matches(']').split(',');
        let names = names.map(|name| name.trim().trim_matches(['"', '\'']));
        names.filter(|name| !name.is_empty()).map(str::to_owned).collect()
    })
}

/// `value` in the type of the `current` one, where the meaning is plain.
fn coerce(key: &str, value: Value, current: &Value) -> Value {
    match (value, current) {
        (Value::String(text), Value::String(_)) if Data::VERBATIM.contains(&key) => text.into(),
        (Value::String(text), Value::String(_)) if key == "optim.optimizer" => {
            Optim::optimizer_named(&text).unwrap_or(&text).into()
        }
        (Value::String(text), Value::String(now)) if now.eq_ignore_ascii_case(text.trim()) => {
            now.as_str().into()
        }
        (Value::String(text), Value::String(_)) => text.trim().to_lowercase().into(),
        (Value::String(text), _) if Data::LISTS_OF_NAMES.contains(&key) => names(&text).into(),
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

/// The dotted keys and values of a TOML file, in which Python's `True` and `False` are allowed.
pub fn entries_of(text: &str) -> Result<Vec<(String, Value)>> {
    let lowered = |line: &str| match line.split_once('=') {
        Some((key, value))
            if ["true", "false"].iter().any(|word| value.trim().to_lowercase().starts_with(word)) =>
        {
            format!("{key}={}\n", value.to_lowercase())
        }
        _ => format!("{line}\n"),
    };
    let text: String = text.lines().map(lowered).collect();
    let table = text.parse().map_err(|error: toml::de::Error| {
        let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start.min(text.len()))];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        anyhow!("line {line} is not TOML: {}", error.message().trim().replace('\n', ", "))
    })?;
    let mut entries = Vec::new();
    flatten("", table, &mut entries);
    Ok(entries)
}

/// The table that holds `key`, and the key's name in it. Missing tables are made, since some are optional.
fn section_of<'a, 'k>(root: &'a mut Table, key: &'k str) -> Option<(&'a mut Table, &'k str)> {
    let Some((sections, name)) = key.rsplit_once('.') else { return Some((root, key)) };
    let enter =
        |table: &'a mut Table, name: &str| table.entry(name).or_insert(Table::new().into()).as_table_mut();
    Some((sections.split('.').try_fold(root, enter)?, name))
}

impl Config {
    /// This configuration with `key` at `value`, which may still be text.
    pub(super) fn with_value(&self, key: &str, value: Value) -> Result<Self> {
        let unknown = || {
            let mut entries = self.entries();
            // Of two keys that are equally near, the first is taken, and one of `eval` is less often meant.
            entries.sort_by_key(|(name, _)| name.starts_with("eval."));
            let nearest = nearest(key, entries.iter().map(|(name, _)| name.as_str()));
            anyhow!("there is no setting `{key}`; did you mean `{nearest}`?")
        };
        let mut root = Table::try_from(self)?;
        let (section, name) = section_of(&mut root, key).ok_or_else(unknown)?;
        let value = match (section.get(name), value) {
            (Some(Value::Table(_)), _) => return Err(unknown()),
            (Some(current), value) => coerce(key, value, current),
            // An optional key has no present value to take a type from.
            (None, Value::String(text)) if !Data::VERBATIM.contains(&key) => parse(&text),
            (None, value) => value,
        };
        let shown = value.to_string();
        section.insert(name.to_owned(), value);
        match root.try_into::<Self>() {
            Ok(config) => Ok(config.with_codecs_of(self)),
            Err(error) if error.message().starts_with("unknown field") => Err(unknown()),
            Err(error) => bail!("{key} cannot be {shown}: {}", error.message().trim()),
        }
    }

    /// This configuration with the values that `other` has for `keys`.
    pub(super) fn with_values_of<'k>(
        &self,
        other: &Self,
        keys: impl Iterator<Item = &'k str>,
    ) -> Result<Self> {
        let mut ours = Table::try_from(self)?;
        let mut theirs = Table::try_from(other)?;
        for key in keys {
            let value = section_of(&mut theirs, key).and_then(|(section, name)| section.remove(name));
            if let Some((section, name)) = section_of(&mut ours, key) {
                section.remove(name);
                section.extend(value.map(|value| (name.to_owned(), value)));
            }
        }
        Ok(ours.try_into::<Self>()?.with_codecs_of(self))
    }

    /// Codecs are no keys, so the way through TOML loses them.
    fn with_codecs_of(mut self, other: &Self) -> Self {
        self.data.codecs.clone_from(&other.data.codecs);
        self
    }
}
