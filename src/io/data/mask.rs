//! Masks for inpainting.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{Dataset, Fit, lock};
use crate::config;
use crate::io::Images;
use crate::runtime::Shape;

/// Every mask in a picture, a folder or an array, fitted to `shape` as images are. White is 1 and black is 0.
pub fn read_mask(path: impl AsRef<Path>, shape: Shape) -> Result<Images> {
    let path = path.as_ref().to_str().filter(|path| !path.is_empty());
    let path = path.context("the mask's path is empty or not valid Unicode")?;
    let settings = config::Data { path: path.to_owned(), ..Default::default() };
    let masks = Dataset::open(&settings, Fit { size: Some([shape.h, shape.w]), channels: None, stride: 1 })?;
    let Images { shape: stored, values } = masks.read(&(0..masks.len()).collect::<Vec<_>>())?;
    let whole = masks.traits().corrupt.is_empty() && lock(&masks.0.replaced).is_empty();
    ensure!(whole, "some of the masks in {path} are corrupt, so the rest would meet the wrong images");

    // Labelling tools save pictures whose white is the level 1.
    let faint = masks.traits().pictures && values.iter().all(|&value| value < 1.5 / 255.0);
    let threshold = if faint { 0.5 / 255.0 } else { 0.5 };
    let per_channel = !masks.traits().pictures && stored.c == shape.c;
    let (group, copies) = if per_channel { (1, 1) } else { (stored.c, shape.c) };
    let decide = |pixel: &[f32]| f32::from(pixel.iter().sum::<f32>() / group as f32 >= threshold);
    let values = values.chunks(group).flat_map(|pixel| std::iter::repeat_n(decide(pixel), copies)).collect();
    Ok(Images { shape: stored.with_c(shape.c), values })
}
