//! What was learnt about a device, kept between runs in the user's cache folder.
//!
//! A file holds for one identity. One that is missing, damaged or of another identity counts as empty.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::runtime::DeviceInfo;

/// No file of ours comes near this size.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    identity: String,
    #[serde(flatten)]
    contents: T,
}

/// One file of the cache.
pub struct Entry {
    identity: String,
    /// `None` where the user has no cache folder.
    pub path: Option<PathBuf>,
}

impl Entry {
    /// The file about `topic` for these devices, at their drivers and precisions and this version of the engine.
    pub fn new(topic: &str, devices: &[&DeviceInfo]) -> Self {
        let mut identity = format!("score-engine {}", env!("CARGO_PKG_VERSION"));
        for DeviceInfo { name, driver, precision, limits, .. } in devices {
            identity += &format!("; {name}; {driver}; {precision}; {:?}", limits.get("threads"));
        }
        let mut checksum = flate2::Crc::new();
        checksum.update(identity.as_bytes());
        let path = folder().map(|folder| folder.join(format!("{topic}-{:08x}.json", checksum.sum())));
        Self { identity, path }
    }

    pub fn load<T: DeserializeOwned>(&self) -> Option<T> {
        let path = self.path.as_ref()?;
        path.metadata().ok().filter(|found| found.is_file() && found.len() <= MAX_BYTES)?;
        let stored: Stored<T> = serde_json::from_slice(&std::fs::read(path).ok()?).ok()?;
        (stored.identity == self.identity).then_some(stored.contents)
    }

    /// Replaces the file in one step, as the ranks of a job may all write it at once. Returns where it is.
    pub fn store(&self, contents: &impl Serialize) -> Result<PathBuf> {
        let path = self.path.clone().context("there is no folder for the cache; set XDG_CACHE_HOME")?;
        let write = || -> Result<()> {
            let folder = path.parent().context("it has no folder")?;
            std::fs::create_dir_all(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&serde_json::to_vec_pretty(&Stored {
                identity: self.identity.clone(),
                contents,
            })?)?;
            file.persist(&path)?;
            Ok(())
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }
}

/// Each system has its own place for caches. `XDG_CACHE_HOME` overrides it on all of them.
fn folder() -> Option<PathBuf> {
    let variable = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let usual = || match std::env::consts::OS {
        "windows" => variable("LOCALAPPDATA"),
        "macos" => Some(variable("HOME")?.join("Library/Caches")),
        _ => Some(variable("HOME")?.join(".cache")),
    };
    Some(variable("XDG_CACHE_HOME").or_else(usual)?.join("score-engine"))
}
