//! Holds every preset's plans to their sizes, so that no change to a layer or a pass adds work unseen.

use std::sync::Arc;

use super::*;
use crate::backend::reference;
use crate::io::checkpoint::Role;
use crate::models::{Architecture, Evaluation, Model, Pullback};
use crate::runtime::passes::Passes;
use crate::runtime::{Array, Graph, Plan, memory};
use crate::train::{BoundObjective, Split, Trainer};

fn inference(config: &Config, device: &Device, batch: usize, pulls_back: bool) -> Plan {
    let network = Arc::new(Architecture::new(config, None).unwrap());
    let weights = network.parameters.zeros(device);
    let model = Model::new(config, network, weights, device).unwrap();
    let mut graph = Graph::new(device);
    let scalars = model.scalars(0.5).bind(&mut graph).unwrap();
    let mut images = || graph.bind(&Array::zeros(device, config.image_shape().with_n(batch)));
    let x = images();
    let score = images();
    let pullback = pulls_back.then(|| Pullback { probe: x, product: images() });
    model.record(&mut graph, Evaluation { pullback, ..Evaluation::new(scalars, x, score) });
    graph.finish().unwrap()
}

fn training(config: &Config, device: &Device, recompute: bool) -> Plan {
    let mut trainer = Trainer::new(BoundObjective::new(config, Role::Score, None).unwrap(), device, 8, None);
    trainer.split = Split { micro_batch: 8, rounds: 1, recompute };
    trainer.plan().unwrap()
}

fn plan_of(config: &Config, step: &str, device: &Device) -> Plan {
    match step {
        "forward1" => inference(config, device, 1, false),
        "forward8" => inference(config, device, 8, false),
        "likelihood8" => inference(config, device, 8, true),
        _ => training(config, device, step == "recompute8"),
    }
}

/// The passes use the room that kernels' scratch leaves, which differs between machines. The reference has none.
/// The counts of ops are those of a GPU, where they are launches and attention is not folded.
#[test]
fn no_plan_has_grown() {
    let device = reference::open().with_passes(Passes::without("attention").unwrap());
    let limits = std::fs::read_to_string(folder().join("../fixtures/plan-limits.txt")).unwrap();
    let mut grown = Vec::new();
    for line in limits.lines().skip(1) {
        let [name, step, most_ops, most_bytes] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let config = Config::preset(name).unwrap();
        let plan = plan_of(&config, step, &device);
        let ops = plan.ops().len();
        let bytes = memory::place(&memory::lifetimes(&plan), u64::MAX).total_bytes();
        if ops > most_ops.parse().unwrap() || bytes > most_bytes.parse().unwrap() {
            grown.push(format!("{line}, and has {ops} and {bytes}"));
        }
    }
    assert!(grown.is_empty(), "{grown:#?}");
}
