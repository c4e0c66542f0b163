//! Finds the weights that diffusers would load from a folder, and no others.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::keys::Keys;
use crate::io::torch::StateDict;
use crate::report;

pub const STEM: &str = "diffusion_pytorch_model";

/// An index of shards comes before a single file, and safetensors before PyTorch's format.
fn find(folder: &Path, variant: Option<&str>) -> Option<PathBuf> {
    let variant = variant.map_or(String::new(), |variant| format!(".{variant}"));
    let names = [
        format!("{STEM}.safetensors.index{variant}.json"),
        // Early versions put the variant here.
        format!("{STEM}.safetensors{variant}.index.json"),
        format!("{STEM}{variant}.safetensors"),
        format!("{STEM}{variant}.bin"),
        format!("{STEM}.bin.index{variant}.json"),
        format!("{STEM}.bin{variant}.index.json"),
    ];
    names.iter().map(|name| folder.join(name)).find(|path| path.is_file())
}

/// Without plain weights, diffusers must be told a variant such as `fp16`. There is no doubt if there is only one.
fn find_only_variant(folder: &Path) -> Result<PathBuf> {
    let mut variants = BTreeMap::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        for word in name.strip_prefix(STEM).unwrap_or_default().split('.').take(5) {
            variants.extend(find(folder, Some(word)).map(|path| (word.to_owned(), path)));
        }
    }
    let names: Vec<_> = variants.keys().collect();
    ensure!(
        names.len() < 2,
        "{} has only the variants {names:?}; copy the one that you want to a name without its variant",
        folder.display()
    );
    let only = variants.into_values().next();
    only.with_context(|| {
        format!("{} has no {STEM}.safetensors or {STEM}.bin, and no index of shards", folder.display())
    })
}

pub fn read(folder: &Path) -> Result<StateDict> {
    let path = find(folder, None).map_or_else(|| find_only_variant(folder), Ok)?;
    report::note(format!("reading {}", path.display()));
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    if !name.ends_with(".json") {
        return StateDict::open(&path);
    }
    let (shard_of, _) =
        Keys::with(folder, &[&name], |keys| keys.get("weight_map", BTreeMap::<String, String>::new()))?;
    let mut state = StateDict::default();
    for shard in shard_of.values().collect::<BTreeSet<_>>() {
        ensure!(
            Path::new(shard).file_name() == Some(shard.as_ref()),
            "{name} lists {shard}, which lies elsewhere"
        );
        if !folder.join(shard).exists() {
            bail!(
                "{name} lists {shard}, which is missing; fetch it, or remove the index if it is left from older weights"
            );
        }
        let tensors = StateDict::open(&folder.join(shard))?.0;
        state.0.extend(tensors.into_iter().filter(|(tensor, _)| shard_of.get(tensor) == Some(shard)));
    }
    Ok(state)
}
