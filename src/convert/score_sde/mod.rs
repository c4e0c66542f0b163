//! The checkpoints of `score_sde_pytorch`: a dict of `model`, `ema`, `optimizer` and `step`.

mod export;
mod format;
mod identify;
mod import;
mod networks;
mod reveal;

pub use self::export::export_score_sde;
pub use self::import::import;
