//! The columns of one Parquet file, cell by cell.

use std::io::{BufReader, Seek, SeekFrom};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use parquet::basic::{Compression, ConvertedType, Type};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, FileReader, Length, SerializedFileReader};
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor};
use serde_json::Value;

use crate::io::blob::{Blob, Cursor};
use crate::io::limits::check_expansion;
use crate::io::picture::Format;
use crate::io::tally::shown;

pub const DAMAGED: &str = "it is a Parquet file that is cut short or cannot be decoded";
/// How many rows of a column are decoded at a time.
const BATCH_ROWS: usize = 256;

struct Chunks(Blob);

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.0.len()
    }
}

impl ChunkReader for Chunks {
    type T = BufReader<Cursor>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        let mut reader = self.0.reader();
        reader.seek(SeekFrom::Start(start))?;
        Ok(reader)
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        self.0.bytes_at(start, length).map(Bytes::from).map_err(|error| ParquetError::EOF(error.to_string()))
    }
}

pub enum Cell<'a> {
    Null,
    Number(f64),
    Whole(i128),
    Bytes(&'a [u8]),
}

impl Cell<'_> {
    fn text(&self) -> Option<String> {
        match self {
            Self::Null => None,
            Self::Number(number) => Some(number.to_string()),
            Self::Whole(whole) => Some(whole.to_string()),
            Self::Bytes(bytes) => Some(String::from_utf8_lossy(bytes).into_owned()),
        }
    }
}

pub struct File {
    reader: SerializedFileReader<Chunks>,
    pub bytes: u64,
    columns: Vec<ColumnDescPtr>,
    /// Each column's name. A picture is a pair of columns, `NAME.bytes` and `NAME.path`, and the first of them
    /// goes by `NAME`.
    pub headings: Vec<String>,
}

impl File {
    pub fn open(blob: Blob) -> Result<Self> {
        let bytes = blob.len();
        let reader = SerializedFileReader::new(Chunks(blob)).context(DAMAGED)?;
        for chunk in reader.metadata().row_groups().iter().flat_map(|group| group.columns()) {
            let codec = match chunk.compression() {
                Compression::BROTLI(_) => "Brotli",
                Compression::LZ4 | Compression::LZ4_RAW => "LZ4",
                Compression::LZO => "LZO",
                _ => continue,
            };
            bail!("it is Parquet compressed with {codec}; save it again with Snappy, Zstandard or gzip");
        }
        let columns = reader.metadata().file_metadata().schema_descr().columns().to_vec();
        let heading = |column: &ColumnDescPtr| match column.max_rep_level() {
            0 => column.path().string().trim_end_matches(".bytes").to_owned(),
            _ => column.path().parts()[0].clone(),
        };
        Ok(Self { reader, bytes, headings: columns.iter().map(heading).collect(), columns })
    }

    pub fn row_groups(&self) -> usize {
        self.reader.num_row_groups()
    }

    /// Whether a column has one value for each row, and not a list.
    pub fn is_flat(&self, column: usize) -> bool {
        self.columns[column].max_rep_level() == 0
    }

    pub fn about(&self, column: usize) -> &ColumnDescriptor {
        &self.columns[column]
    }

    /// Whether a column holds bytes that could be pictures. Old writers store text as bytes too.
    pub fn is_binary(&self, column: usize) -> bool {
        let about = &self.columns[column];
        let holds_words = || {
            let mut first = None;
            // The error stops the reading at the first value.
            drop(self.read(column, |cell| match cell {
                Cell::Bytes(bytes) => {
                    first = Some(std::str::from_utf8(bytes).is_ok() && Format::of(bytes).is_none());
                    bail!("enough")
                }
                _ => Ok(()),
            }));
            first == Some(true) && about.path().parts().len() == 1
        };
        about.physical_type() == Type::BYTE_ARRAY
            && about.converted_type() == ConvertedType::NONE
            && about.max_rep_level() == 0
            && !holds_words()
    }

    /// The names of a column's classes, which Hugging Face keeps in the file's metadata.
    pub fn class_names(&self, column: usize) -> Vec<String> {
        let pairs = self.reader.metadata().file_metadata().key_value_metadata();
        let text = pairs
            .into_iter()
            .flatten()
            .find(|pair| pair.key == "huggingface")
            .and_then(|pair| pair.value.as_ref());
        let about: Value = text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        let names = about["info"]["features"][&self.headings[column]]["names"].as_array();
        names.into_iter().flatten().filter_map(|name| Some(name.as_str()?.to_owned())).collect()
    }

    /// Hands each cell of `column` in the row group `group` to `take`.
    pub fn read_group(
        &self,
        group: usize,
        column: usize,
        take: &mut dyn FnMut(Cell) -> Result<()>,
    ) -> Result<()> {
        let about = &self.columns[column];
        let present = about.max_def_level();
        let is_unsigned = matches!(about.converted_type(), ConvertedType::UINT_32 | ConvertedType::UINT_64);
        let unreadable = || {
            format!(
                "its column `{}` holds lists, or values of a kind that is not read",
                shown(&self.headings[column])
            )
        };
        ensure!(about.max_rep_level() == 0, unreadable());
        match self
            .reader
            .get_row_group(group)
            .and_then(|group| group.get_column_reader(column))
            .context(DAMAGED)?
        {
            ColumnReader::BoolColumnReader(reader) => {
                cells(reader, present, take, |&flag| Cell::Whole(flag.into()))
            }
            ColumnReader::Int32ColumnReader(reader) => cells(reader, present, take, |&value| {
                Cell::Whole(if is_unsigned { value.cast_unsigned().into() } else { value.into() })
            }),
            ColumnReader::Int64ColumnReader(reader) => cells(reader, present, take, |&value| {
                Cell::Whole(if is_unsigned { value.cast_unsigned().into() } else { value.into() })
            }),
            ColumnReader::FloatColumnReader(reader) => {
                cells(reader, present, take, |&value| Cell::Number(value.into()))
            }
            ColumnReader::DoubleColumnReader(reader) => {
                cells(reader, present, take, |&value| Cell::Number(value))
            }
            ColumnReader::ByteArrayColumnReader(reader) => {
                cells(reader, present, take, |value| Cell::Bytes(value.data()))
            }
            ColumnReader::FixedLenByteArrayColumnReader(reader) => {
                cells(reader, present, take, |value| Cell::Bytes(value.data()))
            }
            // Only old files have these, and only for times.
            ColumnReader::Int96ColumnReader(reader) => {
                cells(reader, present, take, |value| Cell::Whole(value.to_micros().into()))
            }
        }
    }

    /// Hands every cell of `column` to `take`. A few bytes can stand for any number of equal cells, so what they
    /// expand to is limited as for an archive.
    pub fn read(&self, column: usize, mut take: impl FnMut(Cell) -> Result<()>) -> Result<()> {
        /// About what is kept in memory for each cell.
        const BYTES_FOR_EACH: u64 = 64;
        let mut expanded = 0;
        let mut counted = |cell: Cell| {
            expanded += BYTES_FOR_EACH + if let Cell::Bytes(bytes) = cell { bytes.len() as u64 } else { 0 };
            check_expansion(self.bytes, expanded)?;
            take(cell)
        };
        (0..self.reader.num_row_groups()).try_for_each(|group| self.read_group(group, column, &mut counted))
    }

    pub fn texts(&self, column: usize) -> Result<Vec<Option<String>>> {
        let mut texts = Vec::new();
        self.read(column, |cell| {
            texts.push(cell.text());
            Ok(())
        })?;
        Ok(texts)
    }
}

/// `present` is the definition level of a cell that is not null.
fn cells<T: DataType>(
    mut reader: ColumnReaderImpl<T>,
    present: i16,
    take: &mut dyn FnMut(Cell) -> Result<()>,
    cell: impl Fn(&T::T) -> Cell,
) -> Result<()> {
    loop {
        let mut levels = Vec::new();
        let mut values = Vec::new();
        let (rows, ..) =
            reader.read_records(BATCH_ROWS, Some(&mut levels), None, &mut values).context(DAMAGED)?;
        if rows == 0 {
            return Ok(());
        }
        let mut values = values.iter();
        for row in 0..rows {
            let is_null = levels.get(row).is_some_and(|&level| level < present);
            take(if is_null { Cell::Null } else { cell(values.next().context(DAMAGED)?) })?;
        }
    }
}
