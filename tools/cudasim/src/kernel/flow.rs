//! Control flow: the order in which diverged lanes run, and the loops.

use crate::ptx::Statement;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

pub struct Flow {
    /// A topological order without the back edges. Running the lowest rank first brings lanes
    /// together again, even where the compiler moved a cold block below its join.
    pub rank: Vec<u32>,
    /// Whether a branch leads to each instruction.
    pub is_join: Vec<bool>,
    /// The instructions of each natural loop, in order.
    pub loops: Vec<Vec<usize>>,
}

impl Flow {
    pub fn analyse(statements: &[Statement]) -> Self {
        let count = statements.len();
        let mut is_join = vec![false; count];
        let mut successors = Vec::with_capacity(count);
        for (pc, statement) in statements.iter().enumerate() {
            statement.targets.iter().for_each(|&target| is_join[target] = true);
            let next = statement.falls_through().then_some(pc + 1);
            successors.push(next.into_iter().chain(statement.targets.iter().copied()).collect());
        }
        let (forward, latches) = split_back_edges(&successors);
        let mut predecessors = vec![Vec::new(); count];
        for (pc, targets) in forward.iter().enumerate() {
            targets.iter().for_each(|&target| predecessors[target].push(pc));
        }
        let rank = topological_ranks(&forward, &predecessors);
        for (&header, latches) in &latches {
            predecessors[header].extend(latches);
        }
        let loops = latches.into_iter().map(|(header, latches)| members(header, latches, &predecessors));
        Self { rank, is_join, loops: loops.collect() }
    }
}

/// The reachable forward edges, and for each loop header the instructions that jump back to it.
fn split_back_edges(successors: &[Vec<usize>]) -> (Vec<Vec<usize>>, BTreeMap<usize, Vec<usize>>) {
    let count = successors.len();
    let (mut forward, mut latches) = (vec![Vec::new(); count], BTreeMap::<_, Vec<_>>::new());
    let (mut seen, mut on_path) = (vec![false; count], vec![false; count]);
    let mut path = vec![(0, successors[0].iter())];
    (seen[0], on_path[0]) = (true, true);
    while let Some((pc, edges)) = path.last_mut() {
        let pc = *pc;
        match edges.next() {
            None => {
                on_path[pc] = false;
                path.pop();
            }
            Some(&target) if on_path[target] => latches.entry(target).or_default().push(pc),
            Some(&target) => {
                forward[pc].push(target);
                if !seen[target] {
                    (seen[target], on_path[target]) = (true, true);
                    path.push((target, successors[target].iter()));
                }
            }
        }
    }
    (forward, latches)
}

fn topological_ranks(forward: &[Vec<usize>], predecessors: &[Vec<usize>]) -> Vec<u32> {
    let mut waiting: Vec<_> = predecessors.iter().map(Vec::len).collect();
    let (mut rank, mut next) = (vec![0; forward.len()], 0);
    let mut ready = BinaryHeap::from([Reverse(0)]);
    while let Some(Reverse(pc)) = ready.pop() {
        rank[pc] = next;
        next += 1;
        for &target in &forward[pc] {
            waiting[target] -= 1;
            if waiting[target] == 0 {
                ready.push(Reverse(target));
            }
        }
    }
    rank
}

fn members(header: usize, mut pending: Vec<usize>, predecessors: &[Vec<usize>]) -> Vec<usize> {
    let mut inside = vec![false; predecessors.len()];
    inside[header] = true;
    while let Some(pc) = pending.pop() {
        if !std::mem::replace(&mut inside[pc], true) {
            pending.extend(&predecessors[pc]);
        }
    }
    (0..inside.len()).filter(|&pc| inside[pc]).collect()
}
