//! The conformance table reaches all the GPU code that real networks run.

use std::collections::BTreeSet;

use crate::backend::conformance::cases;
use crate::backend::gpu::Launch;
use crate::config::Config;
use crate::io::checkpoint::Role;
use crate::runtime::{Device, Op};
use crate::train::{BoundObjective, Trainer};

/// One preset of each family and size, and the batches at which their steps are lowered.
const STEPS: [(&str, [usize; 2]); 5] = [
    ("quick", [1, 64]),
    ("ve/cifar10_ncsnpp_continuous", [1, 128]),
    ("vp/ddpm/cifar10", [8, 128]),
    ("ve/bedroom_ncsnpp_continuous", [1, 4]),
    ("ve/celebahq_ncsnpp_continuous", [1, 2]),
];

/// How a backend lowers an op as a variant.
pub type Lowering<'a> = &'a dyn Fn(&Op, Option<&str>) -> Vec<Launch>;

/// Every launch of every variant of every case, as `engine check` runs them.
pub fn checked_launches(device: &Device, lower: Lowering) -> Vec<Launch> {
    let mut launches = Vec::new();
    for op in cases().iter().map(|case| case.op(device).unwrap()) {
        launches.extend(lower(&op, None));
        launches
            .extend(device.backend().variants(&op).into_iter().flat_map(|variant| lower(&op, Some(variant))));
    }
    launches
}

/// A kernel branches on its constants and its phase, and on whether each buffer is there.
fn paths(launch: &Launch) -> impl Iterator<Item = String> {
    let buffers = launch.members().flat_map(|member| &member.buffers).map(|buffer| {
        let word = if buffer.tensor.is_some() { "with" } else { "without" };
        format!(
            "{} {word} {}",
            launch.kernel.trim_end_matches(|c: char| c.is_ascii_digit() || c == 'x'),
            buffer.name
        )
    });
    std::iter::once(launch.path()).chain(buffers)
}

/// The steps are only lowered, so their real sizes cost nothing.
pub fn assert_checks_reach_every_path_of_real_steps(device: &Device, lower: Lowering) {
    let checked: BTreeSet<_> = checked_launches(device, lower).iter().flat_map(paths).collect();
    let mut used = BTreeSet::new();
    for (preset, batches) in STEPS {
        let objective = BoundObjective::new(&Config::preset(preset).unwrap(), Role::Score, None).unwrap();
        for batch in batches {
            let plan = Trainer::new(objective.clone(), device, batch, None).plan().unwrap();
            let launches: Vec<_> = plan.ops().iter().flat_map(|op| lower(op, None)).collect();
            used.extend(launches.iter().flat_map(paths));
        }
    }
    let missed: Vec<_> = used.difference(&checked).collect();
    assert!(used.len() > 100 && missed.is_empty(), "no case reaches {missed:#?}");
}
