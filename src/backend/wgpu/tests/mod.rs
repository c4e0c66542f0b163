//! The first adapter, as it is and with its limits lowered.

mod counts;
mod listings;

use std::sync::LazyLock;

use super::profile::Profile;
use super::*;
use crate::backend::conformance::{Case, assert_conforms, cases, workloads};
use crate::runtime::op::{Attention, Cast, Conv, ConvWeightGrad, Dot, Fill, Standardize, Window};
use crate::runtime::{Array, Graph};

/// A missing adapter skips a test, except under CI.
fn or_skip<T>(opened: Result<T, impl std::fmt::Display>) -> Option<T> {
    opened.map_err(crate::skip::skip).ok()
}

/// The device in `f32`, with its limits changed. All of these share their pipelines, which are slow to compile.
fn limited(change: impl FnOnce(&mut Limits)) -> Option<Device> {
    limited_backend(change).map(Device::new)
}

fn limited_backend(change: impl FnOnce(&mut Limits)) -> Option<Wgpu> {
    static BACKEND: LazyLock<Result<Wgpu>> = LazyLock::new(|| {
        adapter::find(0).and_then(|adapter| Wgpu::new(adapter, Precision::F32, adapter.limits))
    });
    let mut backend = or_skip(BACKEND.as_ref())?.clone();
    change(&mut backend.gpu.limits);
    Some(backend)
}

fn plan(device: &Device, record: impl FnOnce(&mut Graph)) -> Plan {
    let mut graph = Graph::new(device);
    record(&mut graph);
    graph.finish().unwrap()
}

fn filled(graph: &mut Graph, shape: impl Into<Shape>, value: f32) -> Tensor {
    let y = graph.temporary(shape);
    graph.push(Fill { y, value });
    y
}

#[test]
fn conforms_in_f32() {
    let Some(device) = limited(|_| ()) else { return };
    assert_conforms(&device);
}

/// Reductions are the same code in both precisions, so one pass covers both of these.
#[test]
fn conforms_in_f16_without_subgroups() {
    let Some(adapter) = or_skip(adapter::find(0)) else { return };
    let limits = Limits { subgroups: false, ..adapter.limits };
    let Some(backend) = or_skip(Wgpu::new(adapter, Precision::F16, limits)) else { return };
    assert_conforms(&Device::new(backend));
}

/// Each case gets bindings smaller than its largest tensor. Where that is refused, it gets short dispatches only.
#[test]
fn conforms_with_split_bindings_and_dispatches() {
    let Some(roomy) =
        limited(|limits| *limits = Limits { dispatch_groups: 2, binding_alignment: 256, ..*limits })
    else {
        return;
    };
    let mut split = std::collections::BTreeSet::new();
    for case in cases() {
        let op = case.record(&roomy).unwrap().op().clone();
        let largest = op.operands().iter().map(|operand| operand.tensor.bytes()).max().unwrap();
        let tight = limited(|limits| limits.binding_bytes = largest * 4 / 5).unwrap();
        let outcomes = match case.check(&tight) {
            Ok(outcomes) => {
                split.insert(op.name());
                outcomes
            }
            Err(error) => {
                assert!(error.to_string().contains("that this wgpu adapter can bind"), "{error:#}");
                case.check(&roomy).unwrap()
            }
        };
        for outcome in outcomes {
            assert!(outcome.passed(), "{}: {:.1e}", outcome.name, outcome.error);
        }
    }
    for name in ["Adam", "Dot", "Fill", "Conv", "ConvInputGrad", "GroupNorm", "Attention"] {
        assert!(split.contains(name), "no case of {name} ran with split bindings");
    }
}

#[test]
fn stages_run_in_order_across_arenas_and_submissions() {
    let Some(device) =
        limited(|limits| *limits = Limits { buffer_bytes: 1 << 16, submission_work: 1 << 16, ..*limits })
    else {
        return;
    };
    let input = Array::zeros(&device, Shape::vector(10_001));
    let sum = Array::zeros(&device, Shape::vector(1));
    let plan = plan(&device, |graph| {
        let a = filled(graph, input.shape(), 0.5);
        graph.end_stage();
        graph.end_stage();
        let x = graph.bind(&input);
        let b = graph.like(a);
        let sums = graph.bind(&sum);
        graph.push(Cast { x, y: b });
        graph.push(Dot { a, b, sums });
    });
    let mut executable = device.compile(&plan).unwrap();
    assert!(executable.launches().unwrap().count > 20);
    executable.run_stage(0).unwrap();
    executable.run_stage(1).unwrap();
    input.upload(&[4.0; 10_001]).unwrap();
    executable.run_stage(2).unwrap();
    input.upload(&[8.0; 10_001]).unwrap();
    assert_eq!(sum.download().unwrap(), [20_002.0]);
    assert_eq!(executable.profile().unwrap().iter().filter(|time| !time.is_zero()).count(), 3);
    assert_eq!(sum.download().unwrap(), [40_004.0]);
}

#[test]
fn long_transfers_keep_their_bits() {
    let Some(device) = limited(|_| ()) else { return };
    let bits: Vec<u32> = (0..2_500_001_u32).map(|index| index.wrapping_mul(0x9E37_79B9)).collect();
    let array = Array::zeros(&device, Shape::vector(bits.len() + 3)).slice(3, Shape::vector(bits.len()));
    array.upload(bytemuck::cast_slice(&bits)).unwrap();
    assert!(bytemuck::cast_slice::<f32, u32>(&array.download().unwrap()) == bits);
}

/// One thread's loop over this depth would pass lavapipe's limit, and `x` is four bindings long.
#[test]
fn deep_sums_are_complete() {
    let Some(device) = limited(|limits| limits.binding_bytes = 1 << 20) else { return };
    let result = Array::zeros(&device, [1, 1, 4, 1]);
    let record = |graph: &mut Graph| {
        let x = filled(graph, [16, 128, 128, 4], 1.0);
        let dy = filled(graph, [16, 128, 128, 1], 1.0);
        let dweight = graph.bind(&result);
        graph.push(ConvWeightGrad {
            x,
            dy,
            dweight,
            window: Window::POINTWISE,
            scale: 1.0,
            accumulate: false,
        });
    };
    device.compile(&plan(&device, record)).unwrap().run().unwrap();
    assert_eq!(result.download().unwrap(), [16.0 * 128.0 * 128.0; 4]);
}

#[test]
fn plans_past_four_gibibytes_are_cut_and_what_cannot_be_is_refused() {
    let Some(device) = limited(|limits| {
        limits.buffer_bytes = 16 << 30;
        limits.binding_bytes = 128 << 20;
        limits.loop_iterations = 60_000;
    }) else {
        return;
    };
    let conv = |shape: [usize; 4]| {
        plan(&device, |graph| {
            let x = filled(graph, shape, 1.0);
            let weight = filled(graph, [3, 3, 128, 128], 1.0);
            let y = graph.like(x);
            graph.push(Conv::plain(x, weight, y, Window::new(1, 1)));
        })
    };
    assert!(device.backend().workspace_bytes(&conv([96, 256, 256, 128])).unwrap() > 6 << 30);
    let refusal = |plan: Plan| device.backend().workspace_bytes(&plan).unwrap_err().to_string();
    assert!(refusal(conv([1, 1024, 1024, 128])).contains("128 MiB that this wgpu adapter can bind"));
    let attention = plan(&device, |graph| {
        let q = filled(graph, [512, 64, 64, 4], 1.0);
        let y = graph.like(q);
        let log_sums = graph.temporary([512, 1, 1, 4096]);
        graph.push(Attention { q, k: q, v: q, y, log_sums });
    });
    assert!(refusal(attention).contains("a buffer of 32 GiB"));
    let standardize = plan(&device, |graph| {
        let x = filled(graph, [1, 2048, 2048, 3], 1.0);
        let y = graph.like(x);
        graph.push(Standardize { x, y });
    });
    assert!(refusal(standardize).contains("too large for a software adapter"));
}

#[test]
fn real_layers_fill_a_device_and_move_little_more_than_their_operands() {
    let Some(device) = limited(|_| ()) else { return };
    for case in workloads() {
        let recorded = case.record(&device).unwrap();
        let schedule = dispatch::schedule(&recorded.plan, &adapter::find(0).unwrap().limits).unwrap();
        let op = recorded.op();
        let launches = &schedule.ops[recorded.subject];
        // These sweep twice by design, or keep sums for each image, which for a table's row are as large as the row.
        let has_two_sweeps = matches!(op, Op::InstanceNorm(_) | Op::InstanceNormGrad(_) | Op::MaxPoolGrad(_));
        let is_table_norm = op.name().starts_with("GroupNorm") && op.operands()[0].tensor.shape.pixels() == 1;
        if has_two_sweeps || is_table_norm {
            continue;
        }
        if op.flops() == 0 {
            let bytes: u64 = launches.iter().map(Launch::bytes).sum();
            assert!(4 * bytes <= 5 * op.bytes(), "{} moves {bytes} bytes", case.name);
        } else if op.flops() > 100_000_000 {
            let groups = launches.iter().find(|launch| counts::multiplies(launch) > 0).unwrap().grid.groups();
            assert!(groups >= 100, "{} has {groups} workgroups", case.name);
        }
    }
}

#[test]
fn the_peak_rate_is_measured() {
    let Some(device) = limited(|_| ()) else { return };
    assert!(device.backend().measure_peak_flops().unwrap().is_normal());
}

#[test]
fn passes_keep_results_whether_or_not_siblings_can_be_bound_together() {
    for binding_bytes in [1 << 20, 6 << 10] {
        let Some(device) = limited(|limits| limits.binding_bytes = binding_bytes) else { return };
        crate::backend::tests::passes::assert_passes_keep_results(&device);
    }
}

/// Apple's choice of kernels, which the first adapter may not make for itself.
fn as_apple(limits: &mut Limits) {
    limits.profile = Profile::of("Apple M1", 0, wgpu::DeviceType::IntegratedGpu);
}

#[test]
fn the_conformance_table_reaches_every_path_of_real_steps() {
    for pose in [|_: &mut Limits| (), as_apple] {
        let Some(backend) = limited_backend(pose) else { return };
        let limits = backend.gpu.limits;
        let lower = |op: &Op, variant: Option<&str>| lowering::launches(op, variant, &limits);
        crate::backend::tests::coverage::assert_checks_reach_every_path_of_real_steps(
            &Device::new(backend),
            &lower,
        );
    }
}

#[test]
fn the_norm_gradient_that_rereads_its_inputs_conforms() {
    let Some(device) = limited(as_apple) else { return };
    let rereads =
        |case: &Case| device.backend().kernels(&case.op(&device).unwrap(), None).concat().contains("REREADS");
    let outcomes: Vec<_> =
        cases().into_iter().filter(rereads).map(|case| case.check_variant(&device, None).unwrap()).collect();
    assert!(outcomes.len() >= 2);
    assert_eq!(outcomes.iter().find_map(|outcome| outcome.failure()), None);
}
