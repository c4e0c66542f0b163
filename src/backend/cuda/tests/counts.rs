//! What the simulator counts at the shapes of the real networks. `tools/cuda/report.py` does so for a whole step.

use serde_json::Value;

use super::{counted, open, simulated};
use crate::backend::conformance::workloads;
use crate::backend::cuda::target::Target;
use crate::bench::{Mode, Workload};
use crate::config::{Config, Settings};
use crate::io::checkpoint::Role;
use crate::ranks::World;
use crate::runtime::passes::Passes;
use crate::runtime::{Op, Precision, Tuning};
use crate::train::{BoundObjective, Trainer};

fn total(events: &[Value], pointer: &str) -> f64 {
    events.iter().filter_map(|event| event.pointer(pointer)?.as_f64()).sum()
}

#[test]
fn a_training_step_is_one_graph_launch_with_no_allocation_and_no_read_back() {
    counted(|events| {
        let mut settings = Settings::preset("quick").unwrap();
        for (key, value) in [("data.image_size", "8"), ("training.batch_size", "2")] {
            settings.set(key, value).unwrap();
        }
        let config = settings.finish().unwrap();
        let device = open(Precision::Bf16).unwrap();
        let mut workload = Workload::new(&config, Mode::Train, &device, u64::MAX, &World::alone()).unwrap();
        workload.step().unwrap();
        events();
        workload.step().unwrap();
        let events = events();
        let others: Vec<_> =
            events.iter().map(|event| &event["event"]).filter(|&name| name != "launch").collect();
        // The wait is the benchmark's own.
        assert_eq!(others, ["graph_launch", "synchronize"]);
        assert_eq!(events[0]["nodes"], events.len() - 2);
        assert_eq!(events[0]["nodes"], workload.launches().unwrap().unwrap().count);
    });
}

/// It only lowers the plan, so the real batch costs nothing.
#[test]
fn passes_save_launches_and_no_memory_is_spent_on_them() {
    simulated(&[], || {
        let device = open(Precision::Bf16).unwrap();
        let target = Target::of(device.info());
        for (preset, most_launches) in [("quick", 343), ("ve/cifar10_ncsnpp_continuous", 1000)] {
            let mut config = Config::preset(preset).unwrap();
            // Muon's launches are none of the passes' doing.
            config.optim.optimizer = "Adam".into();
            let objective = BoundObjective::new(&config, Role::Score, None).unwrap();
            let [plain, merged] = ["all", ""].map(|skipped| {
                let device = device.with_passes(Passes::without(skipped).unwrap());
                target.lower(&Trainer::new(objective.clone(), &device, 128, None).plan().unwrap()).unwrap()
            });
            let launches = merged.schedule.launches().count;
            println!("{preset}: {launches} launches, from {}", plain.schedule.launches().count);
            assert!(launches <= most_launches, "{preset}: {launches}");
            assert!(merged.bytes() <= plain.bytes(), "{preset}");
        }
    });
}

#[test]
fn no_tile_has_bank_conflicts_in_its_main_loop_or_wastes_sectors() {
    counted(|events| {
        let mut cases = workloads();
        cases.retain(|case| case.name.contains("8x1x1x512 by 1x1x512x256"));
        assert_eq!(cases.len(), 3);
        for device in [Precision::Tf32, Precision::Bf16].map(|precision| open(precision).unwrap()) {
            for case in &cases {
                let op = case.record_aligned(&device).unwrap().op().clone();
                for variant in device.backend().variants(&op) {
                    let device = device.with_tuning(Tuning::from([(op.signature(), variant.to_owned())]));
                    device.compile(&case.record_aligned(&device).unwrap().plan).unwrap().run().unwrap();
                    let mut products = events();
                    products.retain(|event| event["main_loop"].is_object());
                    assert_eq!(products.len(), 1);
                    assert_eq!(products[0]["main_loop"]["bank_conflicts"], 0, "{} {variant}", case.name);
                    let used = total(&products, "/load_bytes_used") / total(&products, "/load_bytes_fetched");
                    assert!(used >= 0.9, "{} {variant}: {used}", case.name);
                }
            }
        }
    });
}

/// The counters know no cache, so a mask that a batch shares counts once for each image. For the same reason they
/// say nothing useful about overlapping windows, InstanceNorm++'s two sweeps, or a norm of table rows, each of which
/// reads all of its parameters.
#[test]
fn memory_bound_ops_request_little_more_than_their_operands() {
    counted(|events| {
        let device = open(Precision::Tf32).unwrap();
        for case in
            workloads().iter().filter(|case| !case.name.contains("conv") && !case.name.contains("matmul"))
        {
            let recorded = case.record_aligned(&device).unwrap();
            let rereads = ["Resample", "Pool", "Resize", "InstanceNorm"]
                .iter()
                .any(|kind| recorded.op().name().contains(kind));
            let is_table_norm = recorded.op().name().starts_with("GroupNorm") && case.name.contains("x1x1x");
            if recorded.op().flops() > 0 || rereads || is_table_norm {
                continue;
            }
            device.compile(&recorded.plan).unwrap().run().unwrap();
            let repeated = match recorded.op() {
                Op::Blend(blend) => blend.y.bytes() - blend.mask.bytes(),
                _ => 0,
            };
            let events = events();
            let needed = (recorded.plan.ops().iter().map(Op::bytes).sum::<u64>() + repeated) as f64;
            let ratio =
                (total(&events, "/load_bytes_fetched") + total(&events, "/store_bytes_fetched")) / needed;
            println!("{ratio:.2} {}", case.name);
            assert!((0.9..=1.25).contains(&ratio), "{}: {ratio}", case.name);
        }
    });
}
