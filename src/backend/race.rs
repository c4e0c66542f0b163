//! Times a GPU against the CPU beside it. A display GPU with a few units can be the slower of the two.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::cache::Entry;
use crate::runtime::op::{Conv, Fill, Window};
use crate::runtime::{Device, Graph, Shape};

/// A step this long dwarfs the cost of submitting it and waiting for it.
const LONG_ENOUGH: Duration = Duration::from_millis(30);
const LARGEST_BATCH: usize = 256;

#[derive(Serialize, Deserialize)]
struct Outcome {
    speed_ratio: f64,
}

/// How many times as fast as `cpu` the `gpu` is. The race is run once, and its outcome cached.
pub fn speed_ratio(gpu: &Device, cpu: &Device) -> Result<f64> {
    let entry = Entry::new("race", &[gpu.info(), cpu.info()]);
    if let Some(outcome) = entry.load::<Outcome>().filter(|outcome| outcome.speed_ratio > 0.0) {
        return Ok(outcome.speed_ratio);
    }
    let speed_ratio = images_per_second(gpu)? / images_per_second(cpu)?;
    // Without a cache, the race is only run again.
    let _ = entry.store(&Outcome { speed_ratio });
    Ok(speed_ratio)
}

/// The rate of a 3×3 convolution, which is most of every network's work. The batch grows until it can be timed.
fn images_per_second(device: &Device) -> Result<f64> {
    let mut batch = 1;
    loop {
        let time = time_convolution(device, Shape::new(batch, 16, 16, 128))?;
        if time >= LONG_ENOUGH || batch == LARGEST_BATCH {
            return Ok(batch as f64 / time.as_secs_f64());
        }
        batch *= 4;
    }
}

/// The best of three runs, of which the first also pays for warming up.
fn time_convolution(device: &Device, shape: Shape) -> Result<Duration> {
    let mut graph = Graph::new(device);
    let x = graph.activation(shape);
    let weight = graph.temporary([3, 3, shape.c, shape.c]);
    let y = graph.like(x);
    graph.push(Fill { y: x, value: 1.0 });
    graph.push(Fill { y: weight, value: 1e-3 });
    graph.push(Conv::plain(x, weight, y, Window::new(1, 1)));
    let mut executable = graph.compile()?;
    let mut best = Duration::MAX;
    for _ in 0..3 {
        let start = Instant::now();
        executable.run()?;
        device.backend().synchronize()?;
        best = best.min(start.elapsed());
    }
    Ok(best)
}
