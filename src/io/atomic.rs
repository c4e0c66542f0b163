//! Replacing a file so that a crash or a full disk leaves either the old contents or the new.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};

/// Lets `write` fill a file beside `path`, and then renames it into place. Missing folders are made.
pub fn write_atomically(path: &Path, write: impl FnOnce(&mut File) -> Result<()>) -> Result<()> {
    let attempt = || -> Result<()> {
        // A rename would replace a device or a pipe, and a link instead of what it points to.
        if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
            return write(&mut File::create(path)?);
        }
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        let name = path.file_name().context("it names no file")?;
        let partial = folder.join(format!(".{}.partial", name.to_string_lossy()));
        let mut file = File::create(&partial)?;
        let written = write(&mut file).and_then(|()| Ok(file.sync_all()?));
        drop(file);
        written
            .and_then(|()| Ok(fs::rename(&partial, &path)?))
            .inspect_err(|_| drop(fs::remove_file(&partial)))?;
        // Not every system can sync a folder, and the file is whole either way.
        drop(File::open(folder).and_then(|folder| folder.sync_all()));
        Ok(())
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Fails now if [`write_atomically`] would fail to make `path` later.
pub fn check_writable(path: &Path) -> Result<()> {
    anyhow::ensure!(!path.is_dir(), "cannot write {}: it is a folder", path.display());
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return Ok(());
    }
    let trial = path.with_extension(format!("{}.trial", std::process::id()));
    write_atomically(&trial, |_| Ok(()))
        .and_then(|()| Ok(fs::remove_file(&trial)?))
        .with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_failed_write_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/file");
        write_atomically(&path, |file| Ok(file.write_all(b"old")?)).unwrap();
        let failed = write_atomically(&path, |file| {
            file.write_all(b"half")?;
            anyhow::bail!("no space left")
        });
        assert!(format!("{:#}", failed.unwrap_err()).contains("no space left"));
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
    }
}
