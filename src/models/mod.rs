//! The networks, and how a score or a class comes out of them.

mod architecture;
mod bundled;
mod cells;
mod classifier;
mod condition;
mod edm_precond;
mod inception;
mod mlp;
mod ncsn;
mod preconditioning;
mod resnet;
mod row_network;
mod score;
#[cfg(test)]
mod tests;
mod unet;
mod weights;

pub use architecture::{Architecture, NetworkInput};
pub use bundled::Bundled;
pub use classifier::Classifier;
pub use condition::{Condition, ConditionInput, network_condition};
pub use edm_precond::iddpm_sigmas;
pub use inception::{Inception, InceptionProgram};
pub use preconditioning::{Preconditioner, Preconditioning};
pub use row_network::BLOCKS as ROW_BLOCKS;
pub use score::{Evaluation, Model, Pullback, Scalars, split_output};
pub use weights::{entry, load_for_fine_tuning, load_weights, save_weights};
