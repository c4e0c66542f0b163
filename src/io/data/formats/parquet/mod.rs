//! Parquet files, as Hugging Face publishes them: a column of encoded pictures, or else a table.

#[cfg(feature = "parquet")]
mod columns;
#[cfg(feature = "parquet")]
mod file;
#[cfg(feature = "parquet")]
mod pictures;
#[cfg(feature = "parquet")]
mod shards;

#[cfg(feature = "parquet")]
pub use shards::catalog;

pub fn matches(head: &[u8]) -> bool {
    head.starts_with(b"PAR1")
}

#[cfg(not(feature = "parquet"))]
pub fn catalog(
    _: Vec<super::member::Member>,
    _: Option<&str>,
    _: &crate::io::data::reading::Reading,
) -> anyhow::Result<crate::io::data::source::Catalog> {
    anyhow::bail!(crate::io::NO_PARQUET)
}
