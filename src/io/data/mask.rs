//! Masks for inpainting.

use anyhow::{Context, Result, bail, ensure};

use super::dataset::Dataset;
use super::fit::{Crop, Fit};
use super::form::Form;
use super::origin::DataSource;
use super::pairs;
use super::reading::{Purpose, Subject};
use super::source::Traits;
use crate::io::images::Images;
use crate::io::tally::shown;
use crate::report;

impl Dataset {
    /// Every mask in a picture, a folder or an array, fitted to these examples. White is 1 and black is 0. Masks
    /// for signals are arrays in the same layout as those, and masks for a table meet its columns by name.
    pub fn read_masks(&self, source: impl Into<DataSource>) -> Result<Images> {
        read(source.into(), self)
    }

    /// The same, for measurements of these examples that have this height, width and number of channels.
    pub fn read_masks_at(&self, source: impl Into<DataSource>, size: [usize; 3]) -> Result<Images> {
        let [height, width, channels] = size;
        self.fitted(Fit { size: Some([height, width]), channels: Some(channels) })?.read_masks(source)
    }
}

fn read(source: DataSource, data: &Dataset) -> Result<Images> {
    let shape = data.shape();
    let Traits { layout, center_crop, .. } = *data.traits();
    let form = Form { layout, table: data.traits().table.clone(), ..Form::PLAIN };
    let mut reading = source.reading(Purpose::Model(form))?.of(Subject::Mask);
    reading.settings.center_crop = center_crop;
    let path = reading.name();
    let masks =
        Dataset::from_reading(&reading, |_| Fit { size: Some([shape.h, shape.w]), ..Fit::OPEN })?.announced();
    let by_key = if masks.len() > 1 { pairs::by_key(data, &masks) } else { Ok(None) };
    let order = by_key.with_context(|| format!("cannot match the masks in {path} with the data"))?;
    let Images { shape: stored, values } =
        masks.read(&order.unwrap_or_else(|| (0..masks.len()).collect()))?;
    let traits = masks.traits();
    ensure!(
        traits.gaps.is_empty() && masks.corrupt_files().is_empty(),
        "some of the masks in {path} are corrupt, so the rest would meet the wrong images"
    );
    let is_per_channel = !traits.is_pictures && stored.c == shape.c;
    ensure!(
        is_per_channel || stored.c == 1 || traits.is_grey_or_color || traits.is_pictures,
        "the masks in {path} have {} channels or columns, and the data have {}",
        stored.c,
        shape.c
    );

    let group = if is_per_channel { 1 } else { stored.c };
    let holes = decide(&values, group, traits);
    for (index, fitted) in holes.chunks(stored.per_image() / group).enumerate() {
        check_hole(&masks, index, fitted.contains(&true), group)?;
    }
    let copies = if is_per_channel { 1 } else { shape.c };
    let values =
        holes.into_iter().flat_map(|is_hole| std::iter::repeat_n(f32::from(is_hole), copies)).collect();
    Ok(Images { shape: stored.with_c(shape.c), values })
}

/// Whether each `group` of values is white.
fn decide(values: &[f32], group: usize, traits: &Traits) -> Vec<bool> {
    // Labelling tools save pictures whose white is the level 1.
    let is_faint = traits.is_pictures && values.iter().all(|&value| value < 1.5 / 255.0);
    let threshold = if is_faint { 0.5 / 255.0 } else { 0.5 };
    values.chunks(group).map(|pixel| pixel.iter().sum::<f32>() / group as f32 >= threshold).collect()
}

/// Fails if fitting leaves nothing of a mask's hole, and warns if the crop takes a part of it.
fn check_hole(masks: &Dataset, index: usize, keeps_a_hole: bool, group: usize) -> Result<()> {
    let source = &masks.parts().source;
    let fitted = masks.shape();
    let size @ [height, width] = source.stored_size(index)?;
    if size == [fitted.h, fitted.w] {
        return Ok(());
    }
    let holes = decide(&source.read(index, fitted.with_size(height, width))?, group, masks.traits());
    let Crop { rows, columns } = Crop::of(size, [fitted.h, fitted.w], masks.traits().center_crop);
    let pixels = holes.chunks(fitted.c / group).enumerate().filter(|(_, pixel)| pixel.contains(&true));
    let is_kept = |pixel: usize| rows.contains(&(pixel / width)) && columns.contains(&(pixel % width));
    let all = pixels.clone().count();
    let kept = pixels.filter(|&(pixel, _)| is_kept(pixel)).count();
    let name = shown(masks.name(index));
    let middle = format!("the middle {}x{} of {height}x{width}", rows.len(), columns.len());
    if all > 0 && kept == 0 {
        bail!(
            "the hole of the mask {name} lies outside {middle}, which is all that the model sees; \
             crop the image and the mask around the hole"
        );
    }
    ensure!(
        all == 0 || keeps_a_hole,
        "the hole of the mask {name} vanishes when it is resized to {}x{}; make the hole larger",
        fitted.h,
        fitted.w
    );
    if kept < all {
        report::warn(format!(
            "a part of the hole of the mask {name} lies outside {middle}, and is cropped away"
        ));
    }
    Ok(())
}
