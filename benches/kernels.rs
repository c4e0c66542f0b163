//! Every kernel family at the shapes of the real networks, on the device that `ENGINE_BENCH_DEVICE` names.

use std::time::Duration;

use criterion::Criterion;
use score_engine::internals::kernel_benchmarks;
use score_engine::{Device, DeviceKind, DeviceOptions};

fn main() -> anyhow::Result<()> {
    let selector = std::env::var("ENGINE_BENCH_DEVICE").unwrap_or("auto".into()).parse()?;
    let device = Device::open(selector, &DeviceOptions::default())?;
    let label = if device.info().kind == DeviceKind::Software { " (software)" } else { "" };
    let short = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(300));
    let mut criterion = short.measurement_time(Duration::from_secs(1)).configure_from_args();
    let mut group = criterion.benchmark_group(format!("{}{label}", device.info().id));
    for (name, mut run) in kernel_benchmarks(&device) {
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|count| run(count).expect("the kernel runs"))
        });
    }
    group.finish();
    Ok(())
}
