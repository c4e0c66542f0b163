//! The picture of a run's loss.

mod canvas;

use anyhow::Result;
use canvas::{Canvas, Color, LETTER_HEIGHT, LETTER_WIDTH};

const SIZE: [u32; 2] = [900, 520];
const LEFT: i64 = 110;
const RIGHT: i64 = 840;
const TOP: i64 = 44;
const BOTTOM: i64 = 450;
const INK: Color = [40, 40, 40];
const GRID: Color = [228, 228, 228];
const RAW: Color = [176, 202, 230];
const SMOOTH: Color = [24, 92, 168];

struct Axis {
    low: f64,
    high: f64,
    logarithmic: bool,
}

impl Axis {
    /// Covers `values`, with `margin` of their span to spare on each side.
    fn new(values: impl Iterator<Item = f64>, may_be_logarithmic: bool, margin: f64) -> Self {
        let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(x), high.max(x)));
        let (low, high) = if low > high { (0.0, 1.0) } else { (low, high) };
        if may_be_logarithmic && low > 0.0 && high > 8.0 * low {
            let spare = (high / low).powf(margin);
            return Self { low: low / spare, high: high * spare, logarithmic: true };
        }
        let flat = high - low <= 1e-6 * high.abs();
        let spare = if flat { (0.1 * high.abs()).max(1e-3) } else { margin * (high - low) };
        Self { low: low - spare, high: high + spare, logarithmic: false }
    }

    fn place(&self, value: f64, from: i64, to: i64) -> i64 {
        let [value, low, high] =
            [value, self.low, self.high].map(|x| if self.logarithmic { x.ln() } else { x });
        from + (((value - low) / (high - low)).clamp(0.0, 1.0) * (to - from) as f64).round() as i64
    }

    /// Round values along the axis.
    fn ticks(&self) -> Vec<f64> {
        let mut ticks: Vec<f64> = if self.logarithmic {
            let (first, last) = (self.low.log10().floor() as i32, self.high.log10().ceil() as i32);
            let factors: &[f64] = if last - first <= 4 { &[1.0, 2.0, 5.0] } else { &[1.0] };
            let decades = (first..=last).step_by(1 + (last - first) as usize / 10);
            decades.flat_map(|decade| factors.iter().map(move |factor| factor * 10f64.powi(decade))).collect()
        } else {
            let least = (self.high - self.low) / 7.0;
            let unit = 10f64.powf(least.log10().floor());
            let step =
                unit * [1.0, 2.0, 5.0].into_iter().find(|factor| factor * unit >= least).unwrap_or(10.0);
            (0..=8).map(|index| ((self.low / step).floor() + f64::from(index)) * step).collect()
        };
        ticks.retain(|tick| (self.low..=self.high).contains(tick));
        ticks
    }
}

fn label(value: f64) -> String {
    // Rounding to single precision drops the error of multiplying decimal steps.
    let value = value as f32 + 0.0;
    let plain = value.to_string();
    if plain.len() <= 8 { plain } else { format!("{value:e}") }
}

/// A PNG of each step's loss and its moving average. The scale is logarithmic where the loss falls far.
pub fn loss_curve(points: &[(u64, f64)]) -> Result<Vec<u8>> {
    let finite = points.iter().filter(|(_, loss)| (*loss as f32).is_finite());
    let points: Vec<_> = finite.map(|&(step, loss)| (step as f64, f64::from(loss as f32))).collect();
    let steps = Axis::new(points.iter().map(|point| point.0), false, 0.0);
    let losses = Axis::new(points.iter().map(|point| point.1), true, 0.04);
    let mut canvas = Canvas::new(SIZE[0], SIZE[1]);
    let width = |text: &str| text.len() as i64 * LETTER_WIDTH;
    for tick in steps.ticks().into_iter().filter(|tick| tick.fract() == 0.0) {
        let (x, text) = (steps.place(tick, LEFT, RIGHT), label(tick));
        canvas.line([x, TOP], [x, BOTTOM], 1, GRID);
        canvas.text([x - width(&text) / 2, BOTTOM + 10], &text, INK);
    }
    for tick in losses.ticks() {
        let (y, text) = (losses.place(tick, BOTTOM, TOP), label(tick));
        canvas.line([LEFT, y], [RIGHT, y], 1, GRID);
        canvas.text([LEFT - 8 - width(&text), y - LETTER_HEIGHT / 2], &text, INK);
    }
    canvas.line([LEFT, TOP], [LEFT, BOTTOM], 1, INK);
    canvas.line([LEFT, BOTTOM], [RIGHT, BOTTOM], 1, INK);
    canvas.text([LEFT - 8 - width("loss"), TOP - 2 * LETTER_HEIGHT], "loss", INK);
    canvas.text([(LEFT + RIGHT - width("step")) / 2, BOTTOM + 40], "step", INK);
    for (curve, thickness, color) in [(&points, 1, RAW), (&smoothed(&points), 2, SMOOTH)] {
        let place =
            |&(step, loss): &(f64, f64)| [steps.place(step, LEFT, RIGHT), losses.place(loss, BOTTOM, TOP)];
        for (index, point) in curve.iter().enumerate() {
            canvas.line(place(&curve[index.saturating_sub(1)]), place(point), thickness, color);
        }
    }
    canvas.png()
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
    fn ticks_are_round_numbers() {
        let labels = |values: [f64; 2]| -> Vec<_> {
            Axis::new(values.into_iter(), true, 0.0).ticks().into_iter().map(label).collect()
        };
        assert_eq!(labels([0.04, 1.1]), ["0.05", "0.1", "0.2", "0.5", "1"]);
        assert_eq!(labels([0.15, 0.65]), ["0.2", "0.3", "0.4", "0.5", "0.6"]);
    }

    #[test]
    fn a_falling_loss_is_drawn_from_top_left_to_bottom_right() {
        let png = loss_curve(&[(0, 2.0), (50, f64::NAN), (100, 1.0)]).unwrap();
        let picture = image::load_from_memory(&png).unwrap().into_rgb8();
        let height = |x: i64| (0..SIZE[1]).find(|&y| picture.get_pixel(x as u32, y).0 == SMOOTH).unwrap();
        assert!(height(LEFT + 5) < 80 && height(RIGHT - 5) > 380);
    }

    #[test]
    fn degenerate_runs_still_give_a_picture() {
        for points in [&[][..], &[(0, 0.0)], &[(u64::MAX, -1.0); 2], &[(1, 1e-44), (2, 1e38), (3, f64::MAX)]]
        {
            assert_eq!(image::load_from_memory(&loss_curve(points).unwrap()).unwrap().width(), SIZE[0]);
        }
    }
}
