//! The fixtures come from tools/data_fixtures.py and tools/format_fixtures.py.

mod arrays;
mod bad_input;
mod folders;
mod formats;
mod general;
mod labels;
mod laws;
mod mutations;
mod pairs;
mod pictures;
mod support;
mod tables;
mod units;
