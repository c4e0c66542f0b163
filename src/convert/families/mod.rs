//! The files of NCSN, NCSNv2, ADM and EDM, each recognised from its content.
//!
//! Tensors reveal most of a network. The rest comes from the table of published models, or else is assumed,
//! and either way is said.

pub mod adm;
pub mod edm;
mod naming;
pub mod ncsn;
mod shapes;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::imported::Imported;
use crate::advice::{self, wrong_call};
use crate::config::Settings;
use crate::io::torch::{Container, Module, StateDict, is_safetensors, map_file};

/// Opens the file if it is of one of these families.
pub fn import(path: &Path, settings: &Settings) -> Result<Option<Imported>> {
    let file = map_file(path)?;
    if is_safetensors(file.bytes()) {
        return Ok(None);
    }
    let expect_no_preset = |family: &str| {
        let ways = advice::ways(&["leave out <preset>, and set single keys"]);
        ensure!(
            !settings.names_a_base(),
            wrong_call(format!("an {family} file tells its own network{ways}"))
        );
        Ok(())
    };
    if let Some(network) = Module::of_snapshot(&file)? {
        expect_no_preset("EDM")?;
        return edm::import(network, settings, path).map(Some);
    }
    let container = Container::parse(&file)?;
    let pickle = container.pickle()?;
    let root = pickle.root();
    // NCSN saves a list: the weights, the optimiser, and in NCSNv2 the epoch, the step and the average.
    let all = StateDict::of_pickle(&container, root.item(0).unwrap_or(root))?;
    if let Some(weights) = network_with(&all, ncsn::FIRST_TENSOR)? {
        let average = root.item(4).map(|average| StateDict::of_pickle(&container, average));
        let average = average.transpose().context("in its moving average")?;
        let step = root.item(3).and_then(|step| step.index()).unwrap_or(0) as u64;
        return ncsn::import(ncsn::Saved { weights, average, step }, settings, path).map(Some);
    }
    if let Some(weights) = network_with(&all, adm::FIRST_TENSOR)? {
        return adm::import(weights, settings, path).map(Some);
    }
    Ok(None)
}

/// The tensors that lie beside `first`, under whatever prefix a training framework gave them.
fn network_with(all: &StateDict, first: &str) -> Result<Option<StateDict>> {
    let prefixes: Vec<&str> = all.0.keys().filter_map(|name| name.strip_suffix(first)).collect();
    match prefixes[..] {
        [] => Ok(None),
        [prefix] => Ok(Some(all.under(prefix))),
        _ => bail!("it holds several networks, under {prefixes:?}; save the one that you want by itself"),
    }
}
