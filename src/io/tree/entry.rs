//! One file of a tree.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::io::blob::Blob;

pub const HIDDEN: &str = "hidden or system files";

/// Where a file's bytes are, and how they are packed.
#[derive(Clone)]
pub(super) enum Place {
    /// The file lies under its name in the tree's folder.
    Disk,
    Plain(Blob),
    Stored {
        packed: Blob,
        crc: u32,
    },
    Deflated {
        packed: Blob,
        crc: u32,
    },
}

#[derive(Clone)]
pub struct Entry {
    /// The path from the tree's root.
    pub name: Box<Path>,
    pub size: u64,
    pub is_tar_link: bool,
    pub(super) place: Place,
}

impl Entry {
    /// A file whose contents are `blob`.
    pub fn plain(name: &str, blob: Blob) -> Self {
        Self { name: member_name(name), size: blob.len(), is_tar_link: false, place: Place::Plain(blob) }
    }

    /// The last part of the name, in lower case.
    pub fn file_name(&self) -> String {
        self.name.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
    }
}

/// Whether a name is one that systems and editors leave beside people's files.
pub fn is_hidden(name: &OsStr) -> bool {
    const CLUTTER: [&str; 6] =
        ["__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "Thumbs.db", "desktop.ini"];
    name.as_encoded_bytes().starts_with(b".") || CLUTTER.iter().any(|known| name.eq_ignore_ascii_case(known))
}

/// An archive's name for a file as a relative path. Nothing is ever written under it.
pub fn member_name(name: &str) -> Box<Path> {
    let name = name.replace(char::is_control, "?");
    name.split(['/', '\\']).filter(|part| !matches!(*part, "" | "." | "..")).collect::<PathBuf>().into()
}
