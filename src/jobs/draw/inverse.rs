//! Inverse problems over a data set.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::job::{DrawJob, Drawn};
use super::own_units::InOwnUnits;
use crate::io::Images;
use crate::io::data::Dataset;
use crate::sample::{LinearOperator, Masked, Separable, Task};

/// The masks of the images with these indices, out of one for all or one for each.
fn masks_of(masks: &Images, indices: Range<usize>) -> Images {
    masks.slice(if masks.shape.n == 1 { 0..1 } else { indices })
}

fn check_masks(masks: &Images, count: usize, data: &Dataset) -> Result<()> {
    let given = masks.shape.n;
    ensure!(
        [1, count, data.len()].contains(&given),
        "there are {given} masks for {}; give one for all, or one for each",
        crate::report::counted(count, "images")
    );
    Ok(())
}

impl DrawJob<'_> {
    /// Fills in each of `data` where its mask is white. There is one mask for all, or one for each.
    pub fn inpaint(self, data: &Dataset, masks: &Images) -> Result<Drawn> {
        let run = self.start_on(Task::Complete, data)?;
        check_masks(masks, run.count, data)?;
        run.draw(|sampler, indices| {
            sampler.inpaint(indices.start, &data.read_range(indices.clone())?, &masks_of(masks, indices))
        })
    }

    /// Gives each of `data` new colours. Only the mean of its channels is read.
    pub fn colorize(self, data: &Dataset) -> Result<Drawn> {
        let run = self.start_on(Task::Complete, data)?;
        run.draw(|sampler, indices| sampler.colorize(indices.start, &data.read_range(indices)?))
    }

    /// Draws an image that explains each of `measurements`, which `operator` has made. Where `masks` are white,
    /// a measurement is missing.
    pub fn restore(
        self,
        measurements: &Dataset,
        operator: Separable,
        masks: Option<&Images>,
    ) -> Result<Drawn> {
        self.restore_from(measurements, operator, masks, false)
    }

    /// Measures each of the clean `data` with `operator`, noise included, and then restores it.
    pub fn degrade_and_restore(
        self,
        data: &Dataset,
        operator: Separable,
        masks: Option<&Images>,
    ) -> Result<Drawn> {
        self.restore_from(data, operator, masks, true)
    }

    /// Draws an example that explains each of `measurements`, which one's own `operator` has made. It reads an
    /// example in the units and the order of [`Images::to_npy`] with floats, where a complex number is two values.
    pub fn restore_with(self, measurements: &[Vec<f64>], operator: Arc<dyn LinearOperator>) -> Result<Drawn> {
        let operator = InOwnUnits::new(operator, self.sampler.config());
        let offset = operator.offset()?;
        #[expect(clippy::arc_with_non_send_sync, reason = "samplers take operators in an `Arc`")]
        let operator = Arc::new(operator);
        let mut values = Vec::new();
        for measurement in measurements {
            ensure!(
                measurement.len() == offset.len(),
                "a measurement has {} values, and the operator gives {}",
                measurement.len(),
                offset.len()
            );
            values.extend(measurement.iter().zip(&offset).map(|(y, offset)| (y - offset) as f32));
        }
        let total = measurements.len();
        let measurements = Images::new([total, 1, 1, offset.len()], values)?;
        let count = total.min(self.count.unwrap_or(usize::MAX));
        self.check_conditions(count, total)?;
        self.start(Task::Restore, count)?.draw(|sampler, indices| {
            sampler.restore(indices.start, &measurements.slice(indices), operator.clone())
        })
    }

    fn restore_from(
        self,
        data: &Dataset,
        operator: Separable,
        masks: Option<&Images>,
        is_clean: bool,
    ) -> Result<Drawn> {
        let run = self.start_on(Task::Restore, data)?;
        masks.map_or(Ok(()), |masks| check_masks(masks, run.count, data))?;
        let operator = Arc::new(operator);
        run.draw(|sampler, indices| {
            let mut measurements = data.read_range(indices.clone())?;
            if is_clean {
                measurements = sampler.measure(indices.start, &measurements, &operator)?;
            }
            let Some(masks) = masks.map(|masks| masks_of(masks, indices.clone())) else {
                return sampler.restore(indices.start, &measurements, operator.clone());
            };
            let masked = |mask| Ok(Arc::new(Masked::new(operator.clone(), mask)?) as Arc<dyn LinearOperator>);
            let operators =
                masks.values.chunks(masks.shape.per_image()).map(masked).collect::<Result<Vec<_>>>()?;
            sampler.restore_each(indices.start, &measurements, &operators)
        })
    }
}
