//! Works out which published preset a file was trained with.

use anyhow::{Result, bail, ensure};

use super::format::has_sigmas;
use super::networks::sources;
use crate::advice;
use crate::config::{Config, SCORE_SDE_PRESETS};
use crate::io::checkpoint::Group;
use crate::io::torch::StateDict;
use crate::models::Architecture;
use crate::report;

type Candidate = (&'static str, Config);

/// Shapes leave the SDE open, so the noise scales and then the average's `decay` narrow the choice.
pub fn preset(state: &StateDict, sigmas: Option<&[f64]>, decay: Option<f64>) -> Result<&'static str> {
    let mut candidates = Vec::new();
    for name in SCORE_SDE_PRESETS {
        let config = Config::preset(name)?;
        if fits(state, &config) {
            candidates.push((name, config));
        }
    }
    ensure!(
        !candidates.is_empty(),
        "its tensors fit no published preset{}",
        advice::ways(&[
            "describe its network with <config=FILE>",
            "with <preset=NAME> and the keys that differ"
        ])
    );
    let fitting = names(&candidates);
    let mut evidence = "its shapes";
    if narrow(&mut candidates, |config| sigmas.is_some_and(|sigmas| has_sigmas(config, sigmas))) {
        evidence = "its noise scales";
    }
    if narrow(&mut candidates, |config| decay == Some(config.model.ema_rate)) {
        evidence = "its moving average's rate";
    }
    let (name, first) = &candidates[0];
    if candidates.iter().any(|(_, config)| !scores_alike(config, first)) {
        bail!(
            "it does not tell its SDE, and fits several presets{}: {}",
            advice::ways(&["choose one with <preset>"]),
            names(&candidates)
        );
    }
    if fitting == *name {
        report::note(format!("the tensors fit the preset {name}"));
    } else {
        let way = advice::ways(&["if that is wrong, choose with <preset>"]);
        report::warn(format!("the tensors fit {fitting}, and {name} is taken by {evidence}{way}"));
    }
    Ok(name)
}

pub fn fits(state: &StateDict, config: &Config) -> bool {
    Architecture::new(config, None)
        .and_then(|network| sources(state.clone(), Group::Raw, network.parameters.specs()))
        .is_ok()
}

/// Keeps the candidates that `agree`, unless none does. Returns whether that ruled any out.
fn narrow(candidates: &mut Vec<Candidate>, agree: impl Fn(&Config) -> bool) -> bool {
    let narrows =
        (1..candidates.len()).contains(&candidates.iter().filter(|(_, config)| agree(config)).count());
    candidates.retain(|(_, config)| !narrows || agree(config));
    narrows
}

/// Some presets differ only in the data that they name.
fn scores_alike(a: &Config, b: &Config) -> bool {
    let traits = |config: &Config| {
        (config.training.sde, config.training.continuous, config.data.centered, config.image_shape())
    };
    a.model == b.model && traits(a) == traits(b)
}

fn names(candidates: &[Candidate]) -> String {
    candidates.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::torch::{Element, Region, StoredTensor};

    fn identified(config: &Config) -> Result<&'static str> {
        let zeros = Region::new(vec![0; 1 << 23]);
        let tensor = |shape: Vec<usize>| {
            StoredTensor::new(zeros.clone(), Element::U8, false, 0, shape.clone(), vec![0; shape.len()])
                .unwrap()
        };
        let network = Architecture::new(config, None)?;
        let tensors =
            network.parameters.specs().iter().map(|spec| (spec.name.clone(), tensor(spec.published_shape())));
        preset(
            &StateDict(tensors.collect()),
            Some(&super::super::format::sigmas(config)),
            Some(config.model.ema_rate),
        )
    }

    #[test]
    fn a_preset_is_found_or_listed_and_never_mistaken() {
        let mut found = Vec::new();
        for name in SCORE_SDE_PRESETS {
            let config = Config::preset(name).unwrap();
            match identified(&config) {
                Ok(taken) => {
                    assert!(
                        scores_alike(&Config::preset(taken).unwrap(), &config),
                        "{name} was taken for {taken}"
                    );
                    found.push(name);
                }
                Err(error) => assert!(error.to_string().contains(name), "{error}"),
            }
        }
        assert!(
            found.iter().all(|name| name.starts_with("ve/") || name.starts_with("vp/ddpm/")),
            "{found:?}"
        );
        assert_eq!(found.len(), 14, "{found:?}");
        assert!(
            identified(&Config::preset("quick").unwrap())
                .unwrap_err()
                .to_string()
                .contains("no published preset")
        );
    }
}
