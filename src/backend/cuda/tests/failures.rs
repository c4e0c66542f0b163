//! Each failure names its way out.

use super::{open, simulated};
use crate::backend::cuda::kernels::Kernels;
use crate::backend::cuda::target::Target;
use crate::backend::cuda::{self, driver};
use crate::backend::gpu::{Grid, Launch};
use crate::backend::{DeviceOptions, DeviceSelector};
use crate::runtime::{Array, Device, Dtype, OutOfMemory, Precision, Shape, Tensor};

fn assert_says<T>(outcome: anyhow::Result<T>, parts: &[&str]) {
    let message = format!("{:#}", outcome.err().expect("it fails"));
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

#[test]
fn a_driver_that_is_too_old() {
    simulated(&[("CUDASIM_DRIVER_VERSION", "11080")], || {
        assert_says(open(None), &["too old", "CUDA 11.8", "525"]);
        assert!(cuda::survey().devices.is_empty());
    });
}

#[test]
fn an_old_card_is_passed_over_and_the_next_is_opened_by_its_own_index() {
    simulated(&[("CUDASIM_DEVICES", "3"), ("CUDASIM_OLD_DEVICES", "1")], || {
        let passed_over = cuda::survey().passed_over;
        assert!(
            passed_over.len() == 1
                && passed_over[0].device == "cuda:0"
                && passed_over[0].reason.contains("sm_70")
        );
        let opened = [0, 1, 2].map(|local_rank| {
            let options = DeviceOptions { local_rank, ..DeviceOptions::default() };
            Device::open(DeviceSelector::Cuda(None), &options).unwrap().info().id.clone()
        });
        assert_eq!(opened, ["cuda:1", "cuda:2", "cuda:1"]);
    });
}

#[test]
fn no_gpu() {
    simulated(&[("CUDASIM_DEVICES", "0")], || {
        assert_says(open(None), &["finds no GPU", "CUDA_VISIBLE_DEVICES"])
    });
}

#[test]
fn a_missing_index_and_a_missing_precision() {
    simulated(&[("CUDASIM_DEVICES", "2"), ("CUDASIM_ARCH", "sm_75")], || {
        assert_says(cuda::open(2, &DeviceOptions::default()), &["no cuda:2", "finds 2"]);
        assert_says(open(Precision::Tf32), &["tf32", "precision = f32 or f16"]);
    });
}

#[test]
fn the_simulator_is_never_chosen_by_accident() {
    simulated(&[], || {
        assert_eq!(cuda::survey().devices.len(), 1);
        assert_ne!(
            Device::open(DeviceSelector::Auto, &DeviceOptions::default()).unwrap().info().id,
            "cuda:0"
        );
    });
}

#[test]
fn out_of_memory_leaves_the_device_usable() {
    simulated(&[("CUDASIM_MEMORY", "67108864"), ("CUDASIM_DRIVER_VERSION", "12000")], || {
        let device = open(None).unwrap();
        let read = |elements| Array::zeros(&device, Shape::vector(elements)).download();
        assert!(read(1 << 24).unwrap_err().is::<OutOfMemory>());
        assert_says(read(1 << 24), &["cannot allocate 64 MiB", "`batch`"]);
        assert_eq!(read(3).unwrap(), [0.0; 3]);
    });
}

#[test]
fn a_failed_launch() {
    simulated(&[], || {
        let context = driver::Context::retain(&driver::Driver::load().unwrap(), 0).unwrap();
        let queue = cuda::memory::Queue::new(context.clone()).unwrap();
        let memory = context.allocate(16).unwrap();
        let mut launch = Launch::new("copy", Grid::each(1, 1));
        let y = Tensor { slot: 0, offset: 0, shape: Shape::vector(8), dtype: Dtype::F32 };
        launch.whole("x", None).whole("y", y).uint("count", 8);
        let target = Target::of(open(Precision::F32).unwrap().info());
        let prepare = |launch: &Launch| Kernels::new(&queue, target).prepare(launch, |_| Ok(memory.raw));
        assert_says(prepare(&launch), &["arguments do not fit the kernel copy"]);
        let call = prepare(launch.float("value", 1.0)).unwrap();
        // SAFETY: the simulator refuses the write past the end.
        let outcome = unsafe { call.launch(&context.stream().unwrap()) };
        assert_says(outcome, &["kernel copy", "CUDA_ERROR_ILLEGAL_ADDRESS", "check()"]);
    });
}
