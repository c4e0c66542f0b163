//! The JSON lines that `CUDASIM_COUNTERS` collects.

use crate::error::{Result, error};
use crate::exec::{Launch, Profile, Tally};
use crate::isa::Class;
use crate::kernel::Kernel;
use crate::machine::traffic::Traffic;
use std::{fs::OpenOptions, io::Write, path::Path};

/// Appends one line with a single write, so that several processes can share the file.
pub fn append(path: &Path, event: &str, fields: &str) -> Result {
    let line = format!("{{\"event\":\"{event}\",{fields}}}\n");
    let file = OpenOptions::new().create(true).append(true).open(path);
    file.and_then(|mut file| file.write_all(line.as_bytes()))
        .map_err(|cause| error!(Unknown, "cannot write CUDASIM_COUNTERS={}: {cause}", path.display()))
}

pub fn launch_fields(launch: &Launch, profiles: &[Profile]) -> String {
    let kernel = &launch.kernel;
    let mut tallies = vec![Tally::default(); kernel.instructions.len()];
    let Traffic { mut loads, mut stores, .. } = Traffic::default();
    for profile in profiles {
        loads.add(profile.traffic.loads);
        stores.add(profile.traffic.stores);
        for (total, tally) in tallies.iter_mut().zip(&profile.instructions) {
            total.issued += tally.issued;
            total.lanes += tally.lanes;
            total.bank_conflicts += tally.bank_conflicts;
        }
    }
    let main_loop = main_loop(kernel, &tallies).map_or("null".to_owned(), |members| {
        let line = kernel.instructions[members[0]].line;
        format!("{{\"line\":{line},{}}}", totals(kernel, &tallies, members.iter().copied()))
    });
    format!(
        "\"kernel\":\"{}\",\"grid\":{:?},\"block\":{:?},\"shared_bytes\":{},{},\"load_bytes_used\":{},\
         \"load_bytes_fetched\":{},\"store_bytes_used\":{},\"store_bytes_fetched\":{},\"main_loop\":{main_loop}",
        kernel.name,
        launch.grid,
        launch.block,
        kernel.shared_bytes + launch.dynamic_shared,
        totals(kernel, &tallies, 0..tallies.len()),
        loads.used,
        loads.fetched,
        stores.used,
        stores.fetched,
    )
}

fn totals(kernel: &Kernel, tallies: &[Tally], members: impl Iterator<Item = usize>) -> String {
    let mut classes = [0; Class::NAMES.len()];
    let mut mma_flops = 0;
    let mut other_flops = 0;
    let mut conflicts = 0;
    for pc in members {
        let instruction = &kernel.instructions[pc];
        let tally = tallies[pc];
        classes[instruction.class as usize] += tally.issued;
        let flops = if instruction.class == Class::Mma { &mut mma_flops } else { &mut other_flops };
        *flops += tally.lanes * u64::from(instruction.flops);
        conflicts += tally.bank_conflicts;
    }
    let named: Vec<_> =
        Class::NAMES.iter().zip(classes).map(|(name, count)| format!("\"{name}\":{count}")).collect();
    format!(
        "\"instructions\":{},\"classes\":{{{}}},\"mma_flops\":{mma_flops},\"other_flops\":{other_flops},\
         \"bank_conflicts\":{conflicts}",
        classes.iter().sum::<u64>(),
        named.join(","),
    )
}

/// Credits each executed `mma` to the innermost loop around it, and picks the loop with the most.
fn main_loop<'a>(kernel: &'a Kernel, tallies: &[Tally]) -> Option<&'a [usize]> {
    let loops = &kernel.flow.loops;
    let mut credits = vec![0; loops.len()];
    for pc in (0..tallies.len()).filter(|&pc| kernel.instructions[pc].class == Class::Mma) {
        let around = (0..loops.len()).filter(|&index| loops[index].binary_search(&pc).is_ok());
        if let Some(innermost) = around.min_by_key(|&index| loops[index].len()) {
            credits[innermost] += tallies[pc].issued;
        }
    }
    let busiest =
        loops.iter().zip(credits).filter(|&(_, credit)| credit > 0).max_by_key(|&(_, credit)| credit);
    busiest.map(|(members, _)| &members[..])
}
