//! Opening the training data, and the settings that follow from it.

use std::path::Path;

use anyhow::Result;

use crate::config::{Config, SdeKind, Settings};
use crate::io::data::{Dataset, Fit};
use crate::report;

/// At the size and channels of `settings`, except where a starter takes those from the data.
pub fn open_dataset(settings: &Settings) -> Result<Dataset> {
    let (config, is_fixed) =
        (&settings.config, |key: &str| !settings.is_starter() || settings.is_explicit(key));
    let (shape, has_size) =
        (config.image_shape(), is_fixed("data.image_size") || is_fixed("data.image_width"));
    // Wrong settings are refused before a large folder is read. Any stride divides the stand-in size.
    let mut trial = settings.clone();
    if !has_size {
        trial.config.data.image_size = 1 << 14;
    }
    trial.finish()?;
    let channels = is_fixed("data.num_channels").then_some(shape.c);
    Dataset::open(
        &config.data,
        Fit { size: has_size.then_some([shape.h, shape.w]), channels, stride: config.stride() },
    )
}

/// The configuration for training on `data`. `is_new` is false when there are weights already.
pub fn settle(settings: &Settings, data: &Dataset, is_new: bool) -> Result<Config> {
    let (mut settled, found) = (settings.clone(), data.shape());
    let Config { data: section, model, training, .. } = &mut settled.config;
    (section.image_size, section.num_channels) = (found.h, found.c);
    section.image_width = if found.w == found.h { 0 } else { found.w };
    if settings.is_starter()
        && !settings.is_explicit("data.dataset")
        && let Some(name) = Path::new(&section.path).file_name()
    {
        section.dataset = name.to_string_lossy().into_owned();
    }
    if !data.is_quantized() {
        section.value_range = data.value_range().into();
    }
    let is_own_data = settings.is_starter() || !section.path.is_empty();
    // A run may be resumed from another folder.
    for path in [&mut section.path, &mut section.labels].into_iter().filter(|path| !path.is_empty()) {
        *path = std::path::absolute(&*path)?.to_string_lossy().into_owned();
    }
    if is_new && is_own_data && training.sde == SdeKind::Ve && !settings.is_explicit("model.sigma_max") {
        let distance = data.largest_distance()? * if section.centered { 2.0 } else { 1.0 };
        // A published value that suits the data is kept, so that the preset stays the paper's.
        if settings.is_starter() || !(0.75..1.33).contains(&(distance / model.sigma_max)) {
            model.sigma_max = (distance * 100.0).round().max(100.0) / 100.0;
        }
        report::note(format!(
            "model.sigma_max is {}; the largest distance between two images is about {distance:.2}",
            model.sigma_max
        ));
    }
    settled.finish()
}
