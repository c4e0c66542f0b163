//! The kind of file that a path asks for.

use std::path::Path;

#[derive(Clone, Copy, PartialEq)]
pub enum Container {
    Png,
    Npy,
    Npz,
    Csv,
    Parquet,
    Folder,
}

impl Container {
    pub fn of(path: &Path) -> Self {
        let name = path.to_string_lossy().to_lowercase();
        [
            (".png", Self::Png),
            (".npy", Self::Npy),
            (".npz", Self::Npz),
            (".csv", Self::Csv),
            (".parquet", Self::Parquet),
        ]
        .into_iter()
        .find_map(|(suffix, container)| name.ends_with(suffix).then_some(container))
        .unwrap_or(Self::Folder)
    }
}
