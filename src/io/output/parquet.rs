//! Writes a table as Parquet, with each column in the type of its field.

use std::io::Write;
use std::sync::Arc;

use anyhow::Result;
use parquet::basic::{Compression, LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DataType, DoubleType, FloatType, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::types::Type;

use crate::schema::{Table, Values};

pub fn write(target: impl Write + Send, table: &Table) -> Result<()> {
    let columns: Vec<(&str, Values)> = table.columns().collect();
    let fields = columns.iter().map(|(name, values)| column_type(name, values)).collect::<Result<_>>()?;
    let schema = Type::group_type_builder("schema").with_fields(fields).build()?;
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut file = SerializedFileWriter::new(target, Arc::new(schema), Arc::new(properties))?;
    let mut group = file.next_row_group()?;
    for (_, values) in columns {
        let Some(mut column) = group.next_column()? else { break };
        match values {
            Values::Reals(reals) => {
                put::<DoubleType>(&mut column, reals.into_iter().map(|real| (!real.is_nan()).then_some(real)))
            }
            Values::Singles(reals) => {
                put::<FloatType>(&mut column, reals.into_iter().map(|real| (!real.is_nan()).then_some(real)))
            }
            Values::Integers(wholes) | Values::Times { ticks: wholes, .. } => {
                put::<Int64Type>(&mut column, wholes)
            }
            Values::Booleans(truths) => put::<BoolType>(&mut column, truths),
            Values::Texts(texts) => put::<ByteArrayType>(
                &mut column,
                texts.into_iter().map(|text| Some(ByteArray::from(text?.into_bytes()))),
            ),
        }?;
        column.close()?;
    }
    group.close()?;
    file.close()?;
    Ok(())
}

fn column_type(name: &str, values: &Values) -> Result<Arc<Type>> {
    let (physical, logical) = match *values {
        Values::Reals(_) => (Physical::DOUBLE, None),
        Values::Singles(_) => (Physical::FLOAT, None),
        Values::Integers(_) => (Physical::INT64, None),
        Values::Booleans(_) => (Physical::BOOLEAN, None),
        Values::Texts(_) => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
        Values::Times { per_second, is_utc, .. } => {
            let unit = if per_second == 1_000_000 { TimeUnit::MICROS } else { TimeUnit::NANOS };
            (Physical::INT64, Some(LogicalType::timestamp(is_utc, unit)))
        }
    };
    let builder = Type::primitive_type_builder(name, physical).with_repetition(Repetition::OPTIONAL);
    Ok(Arc::new(builder.with_logical_type(logical).build()?))
}

fn put<T: DataType>(
    column: &mut SerializedColumnWriter,
    cells: impl IntoIterator<Item = Option<T::T>>,
) -> Result<()> {
    let cells: Vec<Option<T::T>> = cells.into_iter().collect();
    let levels: Vec<i16> = cells.iter().map(|cell| cell.is_some().into()).collect();
    let values: Vec<T::T> = cells.into_iter().flatten().collect();
    column.typed::<T>().write_batch(&values, Some(&levels), None)?;
    Ok(())
}
