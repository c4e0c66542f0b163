//! Where generated images go: a grid, an array or a folder of pictures.
//!
//! Images collect in a journal on disk, and the result appears only when all are there.

mod grid;
mod journal;
#[cfg(test)]
mod tests;

use std::fs;
use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use grid::write_grid;
pub use journal::Journal;

use super::{Images, npy, write_atomically};
use crate::report;
use crate::runtime::Shape;

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Grid,
    Npy,
    Npz,
    Folder,
}

impl Form {
    fn of(path: &Path) -> Self {
        let name = path.to_string_lossy().to_lowercase();
        [(".png", Self::Grid), (".npy", Self::Npy), (".npz", Self::Npz)]
            .into_iter()
            .find_map(|(suffix, form)| name.ends_with(suffix).then_some(form))
            .unwrap_or(Self::Folder)
    }
}

pub struct Output {
    path: PathBuf,
    form: Form,
    total: usize,
    floats: Option<[f64; 2]>,
    journal: Journal,
}

impl Output {
    /// With `floats`, an array is float32, with these values for black and white. Pictures are always 8-bit.
    pub fn create(path: impl AsRef<Path>, total: usize, floats: Option<[f64; 2]>) -> Result<Self> {
        Self::start(path.as_ref(), total, floats, None)
    }

    /// As [`Self::create`], but what is pushed outlives the process. Also returns how many images an
    /// interrupted run with the same `stamp` has left, which is always a whole number of pushes.
    pub fn resume(
        path: impl AsRef<Path>,
        total: usize,
        floats: Option<[f64; 2]>,
        stamp: &str,
    ) -> Result<(Self, usize)> {
        let output = Self::start(path.as_ref(), total, floats, Some(stamp))?;
        let done = output.journal.shape().n;
        Ok((output, done))
    }

    fn start(path: &Path, total: usize, floats: Option<[f64; 2]>, stamp: Option<&str>) -> Result<Self> {
        let form = Form::of(path);
        let floats = floats.filter(|_| matches!(form, Form::Npy | Form::Npz));
        let open = || -> Result<Journal> {
            ensure!(total > 0, "there are no images to write");
            ensure!(!path.as_os_str().is_empty(), "the path is empty");
            let (folder, name) = if form == Form::Folder {
                ensure!(
                    path.is_dir() || !path.exists(),
                    "it is a file; name a folder, or a .png, .npy or .npz"
                );
                (path, "images".into())
            } else {
                ensure!(!path.is_dir(), "it is a folder");
                let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
                (folder.unwrap_or(Path::new(".")), path.file_name().unwrap_or_default().to_string_lossy())
            };
            fs::create_dir_all(folder)?;
            let width = if floats.is_some() { 4 } else { 1 };
            let Some(stamp) = stamp else { return Journal::temporary(folder, width) };
            let identity = serde_json::json!([stamp, total, floats]).to_string();
            Journal::durable(folder.join(format!(".{name}.unfinished")), width, &identity)
        };
        let journal = open().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path: path.to_owned(), form, total, floats, journal })
    }

    pub fn push(&mut self, images: &Images) -> Result<()> {
        let mut push = || -> Result<()> {
            let done = self.journal.shape().n;
            ensure!(done + images.shape.n <= self.total, "it is given more than {} images", self.total);
            if let Some(index) = images.values.iter().position(|value| !value.is_finite()) {
                anyhow::bail!("image {} is not finite", done + index / images.shape.per_image());
            }
            let bytes = match self.floats {
                None => to_bytes(images),
                Some([low, high]) => {
                    let stretch = |&value| (low + f64::from(value) * (high - low)) as f32;
                    images.values.iter().map(stretch).flat_map(f32::to_le_bytes).collect()
                }
            };
            self.journal.append(images.shape, &bytes)
        };
        push().with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn finish(mut self) -> Result<()> {
        let (shape, path) = (self.journal.shape(), &self.path);
        ensure!(
            shape.n == self.total,
            "{} has only {} of its {} images",
            path.display(),
            shape.n,
            self.total
        );
        let descr = if self.floats.is_some() { "<f4" } else { "|u1" };
        let header = npy::header(descr, &[shape.n, shape.h, shape.w, shape.c]);
        let (bytes, mut data) = (self.journal.data_bytes(), self.journal.data()?);
        match self.form {
            Form::Grid => write_atomically(path, |file| write_grid(file, shape, &mut data))?,
            Form::Npy => write_atomically(path, |file| {
                file.write_all(&header)?;
                Ok(std::io::copy(&mut data, file).map(drop)?)
            })?,
            Form::Npz => write_atomically(path, |file| {
                let mut zip = zip::ZipWriter::new(BufWriter::new(file));
                npy::start_member(&mut zip, "samples", bytes)?;
                zip.write_all(&header)?;
                std::io::copy(&mut data, &mut zip)?;
                Ok(zip.finish()?.flush()?)
            })?,
            Form::Folder => write_folder(path, shape, &mut data)
                .with_context(|| format!("cannot write {}", path.display()))?,
        }
        drop(data);
        self.journal.discard();
        Ok(())
    }
}

/// All pictures are written before the first takes its name, so a full disk leaves the folder as it was.
fn write_folder(folder: &Path, shape: Shape, data: &mut impl Read) -> Result<()> {
    let digits = (shape.n - 1).to_string().len().max(5);
    let name = |index: usize| format!("{index:0digits$}.png");
    let staging = tempfile::Builder::new().prefix(".partial").tempdir_in(folder)?;
    for index in 0..shape.n {
        write_grid(fs::File::create(staging.path().join(name(index)))?, shape.with_n(1), data)?;
    }
    for index in 0..shape.n {
        fs::rename(staging.path().join(name(index)), folder.join(name(index)))?;
    }
    if folder.join(name(shape.n)).exists() {
        report::warn(format!("{} also holds older pictures, from {} on", folder.display(), name(shape.n)));
    }
    Ok(())
}

fn to_bytes(images: &Images) -> Vec<u8> {
    images.values.iter().map(|value| (value * 255.0).round() as u8).collect()
}

/// The images in a grid, as the bytes of a PNG.
pub fn grid_png(images: &Images) -> Result<Vec<u8>> {
    let mut png = Vec::new();
    write_grid(&mut png, images.shape, &mut to_bytes(images).as_slice())?;
    Ok(png)
}

impl Images {
    /// Saves 8-bit images: a grid for a path that ends in `.png`, an NHWC array for `.npy`, the same under
    /// the key `samples` for `.npz`, and otherwise a folder of numbered PNGs.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let mut output = Output::create(path, self.shape.n, None)?;
        output.push(self)?;
        output.finish()
    }
}
