//! A whole pickled network, as EDM's snapshots hold one.
//!
//! Such a pickle carries its classes' Python source. That is data here, and is never read, let alone run.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::container::{Container, tensor_in};
use super::pickle::Pickle;
use super::state::StateDict;
use super::value::{Global, Value};
use crate::io::tensor::{Region, StoredTensor};

/// The largest published network has about 4,000 parts and attributes. Parts may be shared, so this bounds the time.
const MAX_ENTRIES: usize = 200_000;
const MAX_NAME_BYTES: usize = 512;

/// A network and its parts, each under its dotted path. The network's own path is empty.
#[derive(Default)]
pub struct Module {
    pub classes: BTreeMap<String, String>,
    /// The attributes that are numbers.
    pub numbers: BTreeMap<String, f64>,
    /// Parameters and buffers.
    pub tensors: StateDict,
}

impl Module {
    /// The averaged network, if `file` is a plain pickle of a snapshot or of a network alone.
    pub fn of_snapshot(file: &Region) -> Result<Option<Self>> {
        if file.bytes().first() != Some(&0x80) {
            return Ok(None);
        }
        let pickle = Pickle::parse(file.bytes())?;
        let network = pickle.root().get("ema").unwrap_or(pickle.root());
        if network.arguments(Global::PersistentObject).is_none() {
            return Ok(None);
        }
        let mut module = Self::default();
        let mut parts = vec![(String::new(), network)];
        let mut visited = 0;
        while let Some((path, part)) = parts.pop() {
            let state = module
                .enter(&path, part)
                .with_context(|| format!("`{path}` is not a known kind of layer"))?;
            let mut named = |dict: Option<Value<'_>>| {
                let count = dict.and_then(Value::entries).map_or(0, Iterator::count);
                visited += count + 1;
                ensure!(visited <= MAX_ENTRIES, "it is over the limit of {MAX_ENTRIES} parts and attributes");
                Ok(())
            };
            for dict in [Some(state), state.get("_parameters"), state.get("_buffers"), state.get("_modules")]
            {
                named(dict)?;
            }
            for (name, value) in children(&path, Some(state)) {
                module.numbers.extend(value.number().map(|number| (name, number)));
            }
            for (name, value) in
                children(&path, state.get("_parameters")).chain(children(&path, state.get("_buffers")))
            {
                if value.is_tensor() {
                    let tensor = embedded_tensor(file, value).with_context(|| format!("in `{name}`"))?;
                    module.tensors.0.insert(name, tensor);
                }
            }
            parts.extend(children(&path, state.get("_modules")).filter(|(_, part)| !part.is_none()));
        }
        Ok(Some(module))
    }

    pub fn class(&self, path: &str) -> Option<&str> {
        self.classes.get(path).map(String::as_str)
    }

    pub fn number(&self, path: &str) -> Option<f64> {
        self.numbers.get(path).copied()
    }

    /// Notes a part's class, and returns its attributes.
    fn enter<'a>(&mut self, path: &str, part: Value<'a>) -> Option<Value<'a>> {
        let Some(arguments) = part.arguments(Global::PersistentObject) else {
            return part.arguments(Global::ModuleDict).and(part.state());
        };
        let description = arguments.item(0)?;
        self.classes.insert(path.into(), description.get("class_name")?.text()?.into());
        description.get("state")
    }
}

/// The entries of `dict`, each under its path.
fn children<'a>(path: &str, dict: Option<Value<'a>>) -> impl Iterator<Item = (String, Value<'a>)> {
    dict.and_then(Value::entries).into_iter().flatten().filter_map(move |(key, value)| {
        let name = if path.is_empty() { key.text()?.to_owned() } else { format!("{path}.{}", key.text()?) };
        (name.len() <= MAX_NAME_BYTES).then_some((name, value))
    })
}

/// Outside `torch.save`, each tensor carries its storage as a small PyTorch file of its own.
fn embedded_tensor(file: &Region, value: Value) -> Result<StoredTensor> {
    tensor_in(value, false, |storage| {
        let bytes = storage.arguments(Global::StorageBytes).and_then(|arguments| arguments.item(0)?.string());
        let bytes = bytes.context("its values are missing from the file")?;
        let container =
            Container::parse(&file.part(bytes.as_ptr().addr() - file.bytes().as_ptr().addr(), bytes.len())?)?;
        container.storage(container.pickle()?.root())
    })
}
