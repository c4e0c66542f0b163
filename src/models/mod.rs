//! The networks, and how a score or a class comes out of them.

mod bundled;
mod classifier;
mod conditioning;
mod inception;
mod resnet;
mod score;
mod unet;
mod weights;

pub use bundled::bundled_checkpoint;
pub use classifier::Classifier;
pub use conditioning::Conditioner;
pub use inception::{Inception, InceptionProgram};
pub use resnet::WideResNet;
pub use score::Model;
pub use unet::UNet;
pub use weights::{entry, load_weights, save_weights};
