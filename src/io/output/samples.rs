//! Writes drawn examples. They collect in a journal on disk, and the result appears only when all are there.

use std::fs;
use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::container::Container;
use super::grid::{square_columns, write_grid};
use super::journal::Journal;
use super::levels::Quantizer;
use super::rows::{DrawnRows, check_fits_array};
use super::table::write_rows;
use crate::config::{self, Config};
use crate::io::array::npy;
use crate::io::atomic::write_atomically;
use crate::io::data::{Form, Kind};
use crate::io::images::Images;
use crate::io::plot;
use crate::runtime::Shape;
use crate::schema::Records;
use crate::{advice, report};

/// The values that are converted at a time.
const BATCH_VALUES: usize = 1 << 20;

/// How results relate to the data that a model was trained on.
#[derive(Clone, Debug)]
pub struct Encoding {
    form: Form,
    quantizer: Quantizer,
    wants_floats: bool,
}

impl Encoding {
    /// Ordinary 8-bit images.
    pub const PLAIN: Self = Self { form: Form::PLAIN, quantizer: Quantizer::Nearest, wants_floats: false };

    /// Arrays hold float32 in the data's own units if `wants_floats`, or if 8 bits would lose what the data mean.
    pub fn of(data: &config::Data, wants_floats: bool) -> Self {
        Self { form: Form::of(data), quantizer: Quantizer::of(data), wants_floats }
    }

    /// The encoding of the deviations between results.
    pub fn of_deviations(&self) -> Self {
        Self { form: self.form.of_deviations(), quantizer: Quantizer::Nearest, ..*self }
    }

    /// The records of a table's `images`. If floats are wanted, they are neither rounded nor held to their bounds.
    pub fn decode(&self, images: &Images) -> Option<Records> {
        let codec = self.form.table.as_ref()?;
        let mut records = Records::empty(&codec.schema);
        codec.decode(&images.values, self.wants_floats, &mut records);
        Some(records)
    }

    fn holds_floats(&self, container: Container) -> bool {
        match container {
            Container::Npy | Container::Npz => self.wants_floats || self.form.has_own_units(),
            _ => self.form.kind() != Kind::Images,
        }
    }

    fn check(&self, container: Container) -> Result<()> {
        let kind = self.form.kind();
        match (container, kind) {
            (Container::Csv, Kind::Images) => {
                bail!("images do not fit a CSV file; name a .png, .npy or .npz")
            }
            (Container::Parquet, _) if !cfg!(feature = "parquet") => bail!(crate::io::NO_PARQUET),
            (Container::Parquet, _) if self.form.table.is_none() => {
                bail!("only a table of fields fits a Parquet file; name a .npy or .npz")
            }
            (Container::Npy | Container::Npz, Kind::Table) => {
                self.form.table.iter().try_for_each(|codec| check_fits_array(&codec.schema))?
            }
            (Container::Folder, Kind::Signals | Kind::Table) => {
                bail!("{} are not pictures; name a .npy, .npz or .csv, or a .png for a plot", kind.plural())
            }
            (Container::Png | Container::Folder, Kind::Images) if self.form.has_own_units() => report::note(
                "pictures show each channel from two deviations below its mean to two above; a .npy keeps the data's units",
            ),
            (Container::Png | Container::Folder, Kind::Images) if self.wants_floats => {
                report::warn(advice::word(
                    "<float> has no effect: pictures are 8-bit, and only an array holds floats",
                ));
            }
            _ => {}
        }
        Ok(())
    }
}

pub struct Output {
    path: PathBuf,
    container: Container,
    total: usize,
    form: Form,
    quantizer: Quantizer,
    wants_floats: bool,
    /// Whether the journal holds the values of [`Images`] as they are. Otherwise it holds 8-bit levels.
    holds_floats: bool,
    journal: Journal,
}

impl Output {
    pub fn create(path: impl AsRef<Path>, total: usize, encoding: &Encoding) -> Result<Self> {
        Self::start(path.as_ref(), total, encoding, None)
    }

    /// As [`Self::create`], but what is pushed outlives the process. Also returns how many images an
    /// interrupted run with the same `stamp` has left, which is always a whole number of pushes.
    pub fn resume(
        path: impl AsRef<Path>,
        total: usize,
        encoding: &Encoding,
        stamp: &str,
    ) -> Result<(Self, usize)> {
        let output = Self::start(path.as_ref(), total, encoding, Some(stamp))?;
        let done = output.journal.shape().n;
        Ok((output, done))
    }

    fn start(path: &Path, total: usize, encoding: &Encoding, stamp: Option<&str>) -> Result<Self> {
        let container = Container::of(path);
        let holds_floats = encoding.holds_floats(container);
        let open = || -> Result<Journal> {
            ensure!(total > 0, "there are no images to write");
            ensure!(!path.as_os_str().is_empty(), "the path is empty");
            encoding.check(container)?;
            let (folder, name) = if container == Container::Folder {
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
            let width = if holds_floats { 4 } else { 1 };
            let Some(stamp) = stamp else { return Journal::temporary(folder, width) };
            let identity = serde_json::json!([stamp, total, holds_floats]).to_string();
            Journal::durable(folder.join(format!(".{name}.unfinished")), width, &identity)
        };
        let journal = open().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self {
            path: path.to_owned(),
            container,
            total,
            form: encoding.form.clone(),
            quantizer: encoding.quantizer,
            wants_floats: encoding.wants_floats,
            holds_floats,
            journal,
        })
    }

    pub fn push(&mut self, images: &Images) -> Result<()> {
        let mut push = || -> Result<()> {
            let done = self.journal.shape().n;
            ensure!(done + images.shape.n <= self.total, "it is given more than {} images", self.total);
            if let Some(index) = images.values.iter().position(|value| !value.is_finite()) {
                bail!("image {} is not finite", done + index / images.shape.per_image());
            }
            if self.holds_floats {
                self.journal.append(images.shape, bytemuck::cast_slice(&images.values))
            } else {
                self.journal.append(images.shape, &self.quantizer.to_bytes(images))
            }
        };
        push().with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// The shape of all results, once all are there.
    fn whole_shape(&self) -> Result<Shape> {
        let shape = self.journal.shape();
        ensure!(
            shape.n == self.total,
            "{} has only {} of its {} images",
            self.path.display(),
            shape.n,
            self.total
        );
        Ok(shape)
    }

    /// Finishes the rows of a table, which `frame` completes with what else is known of them.
    pub fn finish_rows(mut self, frame: impl FnOnce(Records) -> DrawnRows) -> Result<DrawnRows> {
        let shape = self.whole_shape()?;
        let codec = self.form.table.as_ref().context("the results are not a table")?;
        let mut records = Records::empty(&codec.schema);
        for batch in batches(shape, &mut self.journal.data()?) {
            codec.decode(&batch?.values, self.wants_floats, &mut records);
        }
        let rows = frame(records);
        rows.save(&self.path)?;
        self.journal.discard();
        Ok(rows)
    }

    pub fn finish(mut self) -> Result<()> {
        if let Some(codec) = self.form.table.clone() {
            return self.finish_rows(|records| DrawnRows::new(codec.schema.clone(), records)).map(drop);
        }
        let shape = self.whole_shape()?;
        let path = &self.path;
        let bytes = self.journal.data_bytes();
        let form = &self.form;
        let floats = self.holds_floats.then_some(form);
        let mut data = self.journal.data()?;
        match self.container {
            Container::Png if self.holds_floats => {
                write_atomically(path, |file| Ok(file.write_all(&plot_of(form, shape, &mut data)?)?))?;
            }
            Container::Png => {
                write_atomically(path, |file| write_grid(file, shape, square_columns(shape.n), &mut data))?
            }
            Container::Npy => write_atomically(path, |file| write_array(file, floats, shape, &mut data))?,
            Container::Npz => write_atomically(path, |file| {
                let mut zip = zip::ZipWriter::new(BufWriter::new(file));
                npy::start_member(&mut zip, "samples", bytes)?;
                write_array(&mut zip, floats, shape, &mut data)?;
                Ok(zip.finish()?.flush()?)
            })?,
            Container::Csv => {
                write_atomically(path, |file| write_rows(file, form, shape, batches(shape, &mut data)))?
            }
            Container::Parquet => bail!("only a table fits a Parquet file"),
            Container::Folder => {
                write_folder(path, shape, &mut data)
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
        drop(data);
        self.journal.discard();
        Ok(())
    }
}

fn read_floats(shape: Shape, data: &mut impl Read) -> Result<Images> {
    let mut values = vec![0.0; shape.elements()];
    data.read_exact(bytemuck::cast_slice_mut(&mut values))?;
    Ok(Images { shape, values })
}

fn batches(shape: Shape, data: &mut impl Read) -> impl Iterator<Item = Result<Images>> {
    let batch = (BATCH_VALUES / shape.per_image()).max(1);
    (0..shape.n).step_by(batch).map(move |first| read_floats(shape.with_n(batch.min(shape.n - first)), data))
}

/// `data` gives floats that are to take the form `floats`, or else 8-bit levels.
fn write_array(
    mut target: impl Write,
    floats: Option<&Form>,
    shape: Shape,
    data: &mut impl Read,
) -> Result<()> {
    let Some(form) = floats else {
        target.write_all(&npy::header("|u1", &[shape.n, shape.h, shape.w, shape.c]))?;
        return Ok(std::io::copy(data, &mut target).map(drop)?);
    };
    target.write_all(&npy::header(form.descr(), &form.array_shape(shape)))?;
    for batch in batches(shape, data) {
        let bytes: Vec<u8> = form.stored_values(&batch?).into_iter().flat_map(f32::to_le_bytes).collect();
        target.write_all(&bytes)?;
    }
    Ok(())
}

fn plot_of(form: &Form, shape: Shape, data: &mut impl Read) -> Result<Vec<u8>> {
    let is_table = form.kind() == Kind::Table;
    let most = if is_table { plot::MOST_POINTS } else { plot::MOST_CURVES };
    if shape.n > most {
        report::note(format!(
            "the plot shows only the first {}; a .npy or .csv keeps all",
            form.kind().plural()
        ));
    }
    let shown = read_floats(shape.with_n(shape.n.min(most)), data)?;
    if is_table {
        plot::scatter_of_channels(&shown, &[], None, form)
    } else {
        plot::curves(&shown, None, form, 4)
    }
}

/// All pictures are written before the first takes its name, so a full disk leaves the folder as it was.
fn write_folder(folder: &Path, shape: Shape, data: &mut impl Read) -> Result<()> {
    let digits = (shape.n - 1).to_string().len().max(5);
    let name = |index: usize| format!("{index:0digits$}.png");
    let staging = tempfile::Builder::new().prefix(".partial").tempdir_in(folder)?;
    for index in 0..shape.n {
        write_grid(fs::File::create(staging.path().join(name(index)))?, shape.with_n(1), 1, data)?;
    }
    for index in 0..shape.n {
        fs::rename(staging.path().join(name(index)), folder.join(name(index)))?;
    }
    if folder.join(name(shape.n)).exists() {
        report::warn(format!("{} also holds older pictures, from {} on", folder.display(), name(shape.n)));
    }
    Ok(())
}

impl Images {
    /// Saves 8-bit images: a grid for a path that ends in `.png`, an NHWC array for `.npy`, the same under
    /// the key `samples` for `.npz`, and otherwise a folder of numbered PNGs.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        self.save_with(path.as_ref(), &Encoding::PLAIN)
    }

    /// Saves what a model with this `config` drew, in the form of its data. Signals, tables and normalised data
    /// return to their own layout and units. Signals and tables can also go to `.csv`, tables to `.parquet`, and `.png` plots them.
    pub fn save_as(&self, path: impl AsRef<Path>, config: &Config) -> Result<()> {
        self.check_channels(config)?;
        self.save_with(path.as_ref(), &Encoding::of(&config.data, false))
    }

    /// The `.npy` file that `engine sample` would write of what a model with this `config` drew. With `wants_floats`,
    /// pictures too are unclamped floats in the data's own units.
    pub fn to_npy(&self, config: &Config, wants_floats: bool) -> Result<Vec<u8>> {
        self.check_channels(config)?;
        let encoding = Encoding::of(&config.data, wants_floats);
        if let Some((codec, records)) = encoding.form.table.as_ref().zip(encoding.decode(self)) {
            return DrawnRows::new(codec.schema.clone(), records).to_npy();
        }
        let mut file = Vec::new();
        if encoding.holds_floats(Container::Npy) {
            let mut values: &[u8] = bytemuck::cast_slice(&self.values);
            write_array(&mut file, Some(&encoding.form), self.shape, &mut values)?;
        } else {
            write_array(&mut file, None, self.shape, &mut encoding.quantizer.to_bytes(self).as_slice())?;
        }
        Ok(file)
    }

    fn check_channels(&self, config: &Config) -> Result<()> {
        let channels = config.data.num_channels;
        ensure!(
            self.shape.c == channels,
            "the model draws {channels} channels, and these have {}",
            self.shape.c
        );
        Ok(())
    }

    fn save_with(&self, path: &Path, encoding: &Encoding) -> Result<()> {
        let mut output = Output::create(path, self.shape.n, encoding)?;
        output.push(self)?;
        output.finish()
    }
}
