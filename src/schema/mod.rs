//! What data mean: named fields with their kinds, and the way from them to a network's tensor and back.
//!
//! ```text
//! file ── reader ──▶ Table ── align ──▶ Records of the model's Schema ── Codec ──▶ tensor
//! file ◀─ writer ─── Table ◀─ render ── Records                       ◀─ Codec ─── tensor
//! ```
//!
//! Readers guess nothing, and [`infer`] is the one place that decides what a column holds. Nothing here knows of
//! files or of networks.

pub mod align;
mod clock;
mod codec;
mod field;
mod guess;
mod infer;
mod marks;
mod numeral;
mod render;
mod summary;
mod table;
mod values;
pub mod words;

pub use codec::{Cell, Codec, Style};
pub use field::{Field, FieldKind, Label, Records, Schema};
pub use infer::{Hints, Inferred, asked_label, infer};
pub use marks::marks_of;
pub use numeral::{Marks, is_gap_word, plain_number};
pub use render::{completed, render};
pub use summary::Summary;
pub use table::{Cells, Column, Numbers, Table, TextsBuilder};
pub use values::Values;
