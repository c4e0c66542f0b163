//! The networks, and how a score or a class comes out of them.

mod classifier;
mod conditioning;
mod resnet;
mod score;
mod unet;
mod weights;

pub use classifier::Classifier;
pub use conditioning::{Conditioner, Conditioning};
pub use resnet::WideResNet;
pub use score::Model;
pub use unet::UNet;
pub use weights::{load_weights, save_weights};
