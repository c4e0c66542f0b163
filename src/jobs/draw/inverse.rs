//! Inverse problems over a data set.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::drawn::Drawn;
use super::job::DrawJob;
use super::own_units::InOwnUnits;
use super::rows::Known;
use super::run::Run;
use crate::advice::{self, wrong_call};
use crate::io::Images;
use crate::io::data::Dataset;
use crate::report;
use crate::sample::{LinearOperator, Masked, Separable, Task};

/// The input of each of the results with these indices.
fn inputs(indices: Range<usize>, draws: usize) -> Vec<usize> {
    indices.map(|index| index / draws).collect()
}

/// The entry of `all` for each of `inputs`.
fn select(all: &Images, inputs: &[usize]) -> Images {
    let mut selected = all.slice(0..0);
    inputs.iter().for_each(|&input| selected.append(&all.slice(input..input + 1)));
    selected
}

/// The masks of `inputs`, out of one for all or one for each.
fn masks_of(masks: &Images, inputs: &[usize]) -> Images {
    if masks.shape.n == 1 { masks.clone() } else { select(masks, inputs) }
}

/// `masks`, and white wherever `images` have a gap.
fn with_gaps(masks: Option<Images>, images: &Images) -> Images {
    match masks {
        Some(masks) if !images.values.iter().any(|value| value.is_nan()) => masks,
        _ => {
            let given =
                |index: usize| masks.as_ref().map_or(0.0, |masks| masks.values[index % masks.values.len()]);
            let white = |(index, value): (usize, &f32)| if value.is_nan() { 1.0 } else { given(index) };
            Images { shape: images.shape, values: images.values.iter().enumerate().map(white).collect() }
        }
    }
}

/// Draws what `run` does not know of its rows.
pub(super) fn fill_rows(run: Run) -> Result<Drawn> {
    let rows = run.rows().context("the model does not draw a table")?;
    run.draw(|sampler, indices| {
        let known = rows.known_channels(indices.clone());
        sampler.inpaint(indices.start, &known, &with_gaps(None, &known))
    })
}

fn check_masks(masks: &Images, count: usize, data: &Dataset) -> Result<()> {
    let given = masks.shape.n;
    ensure!(
        [1, count, data.len()].contains(&given),
        "there are {given} masks for {}; give one for all, or one for each",
        report::counted(count, "images")
    );
    Ok(())
}

impl DrawJob<'_> {
    /// Fills in each of `data` where its mask is white, and where it has a gap. There is one mask for all, or one
    /// for each.
    pub fn inpaint(self, data: &Dataset, masks: &Images) -> Result<Drawn> {
        self.complete(data, Some(masks))
    }

    /// Fills in the gaps of `data`, as [`Dataset::to_fill`] reads them.
    pub fn fill(self, data: &Dataset) -> Result<Drawn> {
        if !data.has_gaps()? {
            let way = advice::ways(&["give a <mask> of what to draw again"]);
            ensure!(data.rows().is_some(), wrong_call(format!("the data have no gaps to fill in{way}")));
            report::warn(format!("the table has no gaps, so it comes back as it is{way}"));
        }
        self.complete(data, None)
    }

    fn complete(mut self, data: &Dataset, masks: Option<&Images>) -> Result<Drawn> {
        let count = self.inputs_of(data)?;
        if let Some(masks) = masks {
            check_masks(masks, count, data)?;
            ensure!(
                masks.shape.with_n(1) == data.shape(),
                "the masks are {:?}, and each example is {:?}",
                masks.shape,
                data.shape()
            );
        }
        let task = self.completing_task();
        if data.rows().is_some() {
            self.known = Known::Rows { data: data.clone(), masks: masks.cloned() };
            return fill_rows(self.start_draws(task, count)?);
        }
        let run = self.start_draws(task, count)?;
        let draws = run.draws;
        run.draw(|sampler, indices| {
            let inputs = inputs(indices.clone(), draws);
            let images = data.read(&inputs)?;
            sampler.inpaint(
                indices.start,
                &images,
                &with_gaps(masks.map(|masks| masks_of(masks, &inputs)), &images),
            )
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
        let operator = InOwnUnits::new(operator, self.sampler.config())?;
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
        let run = self.start_draws(Task::Restore, count)?;
        let draws = run.draws;
        run.draw(|sampler, indices| {
            sampler.restore(indices.start, &select(&measurements, &inputs(indices, draws)), operator.clone())
        })
    }

    fn restore_from(
        mut self,
        data: &Dataset,
        operator: Separable,
        masks: Option<&Images>,
        is_clean: bool,
    ) -> Result<Drawn> {
        let count = self.inputs_of(data)?;
        masks.map_or(Ok(()), |masks| check_masks(masks, count, data))?;
        let run = self.start_draws(Task::Restore, count)?;
        let draws = run.draws;
        let operator = Arc::new(operator);
        run.draw(|sampler, indices| {
            let inputs = inputs(indices.clone(), draws);
            // Each input is measured once, so that its draws explain the same noise.
            let first = inputs[0];
            let mut measurements = data.read_range(first..inputs[inputs.len() - 1] + 1)?;
            if is_clean {
                measurements = sampler.measure(first, &measurements, &operator)?;
            }
            let measurements =
                select(&measurements, &inputs.iter().map(|input| input - first).collect::<Vec<_>>());
            let Some(masks) = masks.map(|masks| masks_of(masks, &inputs)) else {
                return sampler.restore(indices.start, &measurements, operator.clone());
            };
            let masked = |mask| Ok(Arc::new(Masked::new(operator.clone(), mask)?) as Arc<dyn LinearOperator>);
            let operators =
                masks.values.chunks(masks.shape.per_image()).map(masked).collect::<Result<Vec<_>>>()?;
            sampler.restore_each(indices.start, &measurements, &operators)
        })
    }
}
