//! The picture of a run's loss.

use anyhow::Result;
use plotters::prelude::*;

use super::figure::{self, COLOURS, FONT, GRID, range_of, tick_label};

const WIDTH: u32 = 900;
const HEIGHT: u32 = 520;
const RAW: RGBColor = RGBColor(176, 202, 230);

/// A PNG of each step's loss and its moving average. The scale is logarithmic where the loss falls far.
pub fn loss_curve(points: &[(u64, f64)]) -> Result<Vec<u8>> {
    let finite = points.iter().filter(|(_, loss)| (*loss as f32).is_finite());
    let points: Vec<_> = finite.map(|&(step, loss)| (step as f64, loss)).collect();
    let steps = 0.0..points.iter().map(|&(step, _)| step).fold(1.0, f64::max);
    let losses = || points.iter().map(|&(_, loss)| loss);
    let least = losses().fold(f64::MAX, f64::min);
    let largest = losses().fold(0.0, f64::max);
    let lines = [
        PathElement::new(points.clone(), RAW),
        PathElement::new(smoothed(&points), COLOURS[0].stroke_width(2)),
    ];
    figure::png(WIDTH, HEIGHT, |area| {
        if least < 1e-30 || largest / least < 8.0 {
            figure::chart(area, steps, range_of(losses()), "step", "loss")?.draw_series(lines)?;
            return Ok(());
        }
        let mut chart = ChartBuilder::on(area)
            .margin(10)
            .margin_right(40)
            .x_label_area_size(42)
            .y_label_area_size(84)
            .build_cartesian_2d(steps, (0.9 * least..1.1 * largest).log_scale())?;
        chart
            .configure_mesh()
            .label_style(FONT)
            .axis_desc_style(FONT)
            .bold_line_style(GRID)
            .max_light_lines(0)
            .y_labels(24)
            .x_label_formatter(&tick_label)
            .y_label_formatter(&tick_label)
            .x_desc("step")
            .y_desc("loss")
            .draw()?;
        chart.draw_series(lines)?;
        Ok(())
    })
}

/// The average reaches further back as the run goes on, so that it follows the early fall.
fn smoothed(points: &[(f64, f64)]) -> Vec<(f64, f64)> {
    let mut average = 0.0;
    let follow = |(index, &(step, loss)): (usize, &(f64, f64))| {
        average += (loss - average) / (1.0 + (index as f64 / 12.0).min(points.len() as f64 / 50.0));
        (step, average)
    };
    points.iter().enumerate().map(follow).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_falling_loss_is_drawn_from_top_left_to_bottom_right() {
        for fall in [0.5_f64, 0.005] {
            let mut points: Vec<_> =
                (0..=100).map(|step| (step, 2.0 * fall.powf(step as f64 / 100.0))).collect();
            points[50].1 = f64::NAN;
            let png = loss_curve(&points).unwrap();
            let picture = image::load_from_memory(&png).unwrap().into_rgb8();
            let RGBColor(red, green, blue) = COLOURS[0];
            let height =
                |x: u32| (0..HEIGHT).find(|&y| picture.get_pixel(x, y).0 == [red, green, blue]).unwrap();
            assert!(height(110) < 80 && height(WIDTH - 60) > 380);
        }
    }

    #[test]
    fn degenerate_runs_still_give_a_picture() {
        let extremes = [(1, 1e-44), (2, 1e38), (3, f64::MAX)];
        for points in [&[][..], &[(0, 0.0)], &[(u64::MAX, -1.0); 2], &extremes, &[(1, 1e-29), (2, 1e38)]] {
            assert_eq!(image::load_from_memory(&loss_curve(points).unwrap()).unwrap().width(), WIDTH);
        }
    }
}
