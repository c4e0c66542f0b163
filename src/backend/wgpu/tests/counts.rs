//! What whole training steps ask of a GPU. They are only lowered, so their real sizes cost nothing.

use wgpu::DeviceType;

use super::super::dispatch::{cut_all, schedule};
use super::super::limits::Limits;
use super::super::profile::{Profile, Winograd};
use super::{as_apple, limited_backend};
use crate::backend::gpu::Launch;
use crate::config::Config;
use crate::io::checkpoint::Role;
use crate::runtime::{Device, Op, Plan};
use crate::train::{BoundObjective, Trainer};

pub const DDPMPP: &str = "vp/cifar10_ddpmpp_continuous";

/// A step at `batch`, or else at the preset's own.
pub fn training_step(device: &Device, preset: &str, batch: Option<usize>) -> Plan {
    let config = Config::preset(preset).unwrap();
    let objective = BoundObjective::new(&config, Role::Score, None).unwrap();
    Trainer::new(objective, device, batch.unwrap_or(config.training.batch_size), None).plan().unwrap()
}

fn as_amd(limits: &mut Limits) {
    limits.profile = Profile::of("AMD Radeon RX 6800", 0x1002, DeviceType::DiscreteGpu);
}

/// The plan and the launches of a step, on a GPU with bindings of the usual size.
fn lowered(preset: &str, pose: impl FnOnce(&mut Limits)) -> Option<(Plan, Vec<Vec<Launch>>)> {
    let mut backend = limited_backend(pose)?;
    backend.gpu.limits.binding_bytes = 1 << 31;
    let limits = backend.gpu.limits;
    let plan = training_step(&Device::new(backend), preset, None);
    let launches = schedule(&plan, &limits).unwrap().ops;
    Some((plan, launches))
}

/// The multiply-adds of a matrix product, with its padding. A last split counts as a whole one.
pub fn multiplies(launch: &Launch) -> u64 {
    let value = |name| {
        launch
            .constants
            .iter()
            .chain(&launch.scalars)
            .find(|entry| entry.0 == name)
            .map(|entry| u64::from(entry.1))
    };
    let (Some(rows), Some(columns)) = (value("TILE_ROWS"), value("TILE_COLUMNS")) else { return 0 };
    let depth = match launch.kernel {
        "attention_scores" => value("width"),
        "attention_mix" => value("keys"),
        _ => value("split_depth").min(value("depth").or(value("split_depth"))),
    };
    launch.grid.groups() as u64 * rows * columns * depth.unwrap().next_multiple_of(16)
}

/// What a step multiplies, over what the plain algorithms need with no padding.
fn relative_multiplies(preset: &str, pose: impl FnOnce(&mut Limits)) -> Option<f64> {
    // Each of a transform's twelve lines has at most twelve multiplications.
    const TRANSFORM_PER_WORKGROUP: u64 = 256 * 12 * 12;
    let (plan, launches) = lowered(preset, pose)?;
    let count = |launch: &Launch| match multiplies(launch) {
        0 if launch.kernel.starts_with("winograd") => launch.grid.groups() as u64 * TRANSFORM_PER_WORKGROUP,
        products => products,
    };
    let done: u64 = launches.iter().flatten().flat_map(Launch::members).map(count).sum();
    let ratio = done as f64 / (plan.ops().iter().map(Op::flops).sum::<u64>() / 2) as f64;
    println!(
        "{preset}: {ratio:.3} of the plain multiplies, in {} launches",
        launches.iter().flatten().count()
    );
    Some(ratio)
}

#[test]
fn winograd_more_than_halves_the_multiplies_of_a_ddpmpp_step() {
    for pose in [as_apple, as_amd] {
        let Some(ratio) = relative_multiplies(DDPMPP, pose) else { return };
        assert!(ratio <= 0.45, "{ratio}");
    }
    let Some(direct) = relative_multiplies(DDPMPP, |limits| limits.profile.winograd = Winograd::Never) else {
        return;
    };
    assert!(direct >= 1.0, "{direct}");
}

#[test]
fn a_small_network_multiplies_little_padding() {
    for pose in [as_apple, as_amd] {
        let Some(ratio) = relative_multiplies("quick", pose) else { return };
        assert!((1.0..=1.2).contains(&ratio), "{ratio}");
    }
}

#[test]
fn cooperative_matrices_take_nine_tenths_of_a_step() {
    let pose = |limits: &mut Limits| {
        as_apple(limits);
        limits.profile.is_cooperative = true;
    };
    let Some((plan, launches)) = lowered(DDPMPP, pose) else { return };
    let is_cooperative =
        |launches: &[Launch]| launches.iter().any(|launch| launch.kernel.ends_with("cooperative"));
    let ops = plan.ops().iter().zip(&launches);
    let taken: u64 = ops.filter(|(_, launches)| is_cooperative(launches)).map(|(op, _)| op.flops()).sum();
    let share = taken as f64 / plan.ops().iter().map(Op::flops).sum::<u64>() as f64;
    println!("{DDPMPP}: {share:.3} of the FLOPs are on cooperative matrices");
    assert!(share >= 0.9, "{share}");
}

/// WebGPU forbids it, though wgpu does not check. Parameters lie closer together than this alignment.
#[test]
fn no_dispatch_has_bindings_that_overlap() {
    let Some(backend) = limited_backend(|limits| limits.binding_alignment = 256) else { return };
    let limits = backend.gpu.limits;
    let plan = training_step(&Device::new(backend), "quick", None);
    let schedule = schedule(&plan, &limits).unwrap();
    let mut shared = 0;
    for piece in cut_all(&plan, &schedule, &limits).unwrap().iter().flat_map(|cut| &cut.pieces) {
        let windows: Vec<_> = piece.windows.iter().flatten().collect();
        assert!(windows.iter().enumerate().all(|(index, a)| windows[..index].iter().all(|b| !a.overlaps(b))));
        shared += usize::from(
            piece.form.binding_of.iter().take(8).enumerate().any(|(buffer, &binding)| buffer != binding),
        );
    }
    assert!(shared > 0);
}
