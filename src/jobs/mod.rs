//! All that the commands do, as functions on typed settings. Nothing here knows of flags or terminals.

mod drawing;
mod workers;

pub use drawing::Drawing;
pub use workers::Workers;
