//! Finds the network among all that a training framework saved with it.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};

use crate::convert::imported::Source;
use crate::io::checkpoint::Group;
use crate::io::torch::{StateDict, Value};
use crate::nn::Spec;
use crate::report;

/// Every weight of a score_sde network has this in its name.
const MARK: &str = "all_modules.";

/// The weights as trained, and their moving average if the file holds that as a second network.
pub struct Networks {
    pub raw: StateDict,
    pub average: Option<StateDict>,
}

impl Networks {
    /// `all` holds the tensors of `root`, under such names as `state_dict.score_model.all_modules.0.weight`.
    pub fn find(all: &StateDict, root: Value) -> Result<Self> {
        let prefixes: BTreeSet<&str> =
            all.0.keys().filter_map(|name| Some(name.split_once(MARK)?.0)).collect();
        let (averages, raw): (Vec<&str>, Vec<&str>) =
            prefixes.iter().partition(|prefix| names_an_average(prefix));
        let (raw, average) = match (&raw[..], &averages[..]) {
            ([], []) => {
                let is_diffusers = all.0.keys().any(|name| name.ends_with("conv_in.weight"));
                ensure!(!is_diffusers, "it holds a diffusers model's weights; name the model's folder");
                let keys: Vec<_> =
                    root.entries().into_iter().flatten().filter_map(|(key, _)| key.text()).take(8).collect();
                bail!(
                    "no tensor in it has `{MARK}` in its name, as score_sde's do; its first keys are {keys:.60?}"
                );
            }
            (&[only], []) | ([], &[only]) => (only, None),
            (&[raw], &[average]) => (raw, Some(average)),
            _ => bail!("it holds several networks, under {prefixes:?}; save the one that you want by itself"),
        };
        if !["", "model."].contains(&raw) || average.is_some() {
            let and_average = average.map(|prefix| format!(", and their moving average under `{prefix}`"));
            report::note(format!("taking the weights under `{raw}`{}", and_average.unwrap_or_default()));
        }
        let take = |prefix: &str| {
            let mut state = all.under(prefix);
            // The other network may lie inside this one's prefix.
            state.0.retain(|name, _| name.starts_with(MARK) || !name.contains(MARK));
            state
        };
        Ok(Self { raw: take(raw), average: average.map(take) })
    }
}

fn names_an_average(prefix: &str) -> bool {
    prefix
        .to_lowercase()
        .split(['.', '_'])
        .any(|word| ["ema", "average", "averaged", "shadow"].contains(&word))
}

/// Matches a network's tensors with ours. Those outside `all_modules` are buffers and counters.
pub fn sources(mut state: StateDict, group: Group, specs: &[Spec]) -> Result<Vec<Source>> {
    let take =
        |spec: &Spec| Ok(Source::new(group, spec, Some(state.take(&spec.name, &spec.published_shape())?)));
    let sources = specs.iter().map(take).collect::<Result<_>>()?;
    // A further layer's weights would mean a changed network, whose score we would get wrong.
    state.0.retain(|name, _| name.starts_with(MARK) || name.ends_with("weight") || name.ends_with("bias"));
    state.expect_used_up()?;
    Ok(sources)
}
