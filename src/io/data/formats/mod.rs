//! The forms in which data sets are published: telling them from their content, and sorting their files into
//! examples, labels and splits.

mod catalog;
mod cifar;
mod containers;
mod foreign;
mod format_1;
mod idx;
mod member;
mod npy;
mod outputs;
mod parquet;
mod pictures;
mod sniff;
mod splits;
mod table;
mod tensors;
mod text_table;
mod tree;

pub use catalog::find;
#[cfg(test)]
pub use catalog::of_file;
