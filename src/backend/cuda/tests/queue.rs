//! Uploads, replays, timing and the exchange between ranks.

use std::sync::{Barrier, Mutex};

use super::{counted, open, simulated};
use crate::backend::{DeviceOptions, cuda};
use crate::runtime::op::{Cast, Conv, Fill, Window};
use crate::runtime::{Array, Device, Graph, OwnReducer, Peers, Precision, Shape};

#[test]
fn uploads_go_round_the_ring_and_keep_their_order() {
    simulated(&[("CUDASIM_STREAMS", "late")], || {
        let mut values: Vec<f32> = (0..9_000_001).map(|index| index as f32).collect();
        let array = Array::from_values(&open(None).unwrap(), Shape::vector(values.len()), &values).unwrap();
        for (start, count) in [(8_000_001, 1_000_000), (8_999_990, 3), (1, 4097)] {
            values[start..][..count].fill(-(count as f32));
            array.slice(start, Shape::vector(count)).upload(&values[start..][..count]).unwrap();
        }
        assert!(array.download().unwrap() == values);
    });
}

/// A linear layer of ones, whose every output is 8 times the weights' one value.
struct Layer {
    graph: Graph,
    weight: Array,
}

impl Layer {
    fn new(device: &Device) -> Self {
        Self {
            graph: Graph::new(device),
            weight: Array::from_values(device, [1, 1, 8, 8], &[1.0; 64]).unwrap(),
        }
    }

    fn apply(&mut self) -> Array {
        let graph = &mut self.graph;
        let shape = Shape::vector(8);
        let output = Array::zeros(graph.device(), shape);
        let x = graph.activation(shape);
        let y = graph.activation(shape);
        let weight = graph.bind(&self.weight);
        let wide = graph.bind(&output);
        graph.push(Fill { y: x, value: 1.0 });
        graph.push(Conv::plain(x, weight, y, Window::POINTWISE));
        graph.push(Cast { x: y, y: wide });
        output
    }

    fn set_weights(&mut self, value: f32) {
        let y = self.graph.bind(&self.weight);
        self.graph.push(Fill { y, value });
    }
}

#[test]
fn a_replay_is_one_graph_launch_and_converts_weights_only_when_they_change() {
    counted(|events| {
        let mut layer = Layer::new(&open(Precision::Bf16).unwrap());
        let output = layer.apply();
        let mut executable = layer.graph.compile().unwrap();
        executable.run().unwrap();
        let mut replay = || {
            events();
            executable.run().unwrap();
            let name = |event: &serde_json::Value| {
                event.get("kernel").unwrap_or(&event["event"]).as_str().unwrap().to_owned()
            };
            events().iter().map(name).collect::<Vec<_>>()
        };
        assert_eq!(replay(), ["graph_launch", "add", "conv_64x64", "widen"]);
        layer.weight.upload(&[2.0; 64]).unwrap();
        assert_eq!(replay()[..2], ["narrow", "graph_launch"]);
        assert_eq!(output.download().unwrap(), [16.0; 8]);
        assert_eq!(executable.launches().unwrap().count, 3);
    });
}

#[test]
fn bf16_products_see_weights_that_the_plan_itself_changes() {
    simulated(&[], || {
        for reads_again in [false, true] {
            let mut layer = Layer::new(&open(Precision::Bf16).unwrap());
            let before = layer.apply();
            layer.set_weights(3.0);
            let after = reads_again.then(|| layer.apply());
            let mut executable = layer.graph.compile().unwrap();
            for expected in [8.0, 24.0] {
                executable.run().unwrap();
                assert_eq!(before.download().unwrap(), [expected; 8]);
                assert!(after.as_ref().is_none_or(|after| after.download().unwrap() == [24.0; 8]));
            }
        }
    });
}

#[test]
fn a_profile_runs_the_plan_and_times_each_op() {
    simulated(&[], || {
        let mut layer = Layer::new(&open(Precision::Bf16).unwrap());
        let output = layer.apply();
        assert_eq!(layer.graph.compile().unwrap().profile().unwrap().len(), 3);
        assert_eq!(output.download().unwrap(), [8.0; 8]);
    });
}

#[test]
fn the_peak_kernel_does_the_flops_that_it_is_credited_with() {
    counted(|events| {
        for precision in [Precision::F32, Precision::Tf32, Precision::Bf16, Precision::F16] {
            assert!(open(precision).unwrap().backend().measure_peak_flops().unwrap().is_normal());
            let first = events().into_iter().find(|event| event["kernel"] == "peak").unwrap();
            let done = first[if precision == Precision::F32 { "other_flops" } else { "mma_flops" }]
                .as_f64()
                .unwrap();
            assert!((1.0..1.02).contains(&(done / (first["grid"][0].as_f64().unwrap() * 256.0 * 2048.0))));
        }
    });
}

const RANKS: usize = 3;

/// Ranks that are threads.
struct Thread<'a> {
    rank: usize,
    barrier: &'a Barrier,
    board: &'a Mutex<[Vec<u8>; RANKS]>,
}

impl Peers for Thread<'_> {
    fn rank(&self) -> usize {
        self.rank
    }

    fn all_gather(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        self.barrier.wait();
        self.board.lock().unwrap()[self.rank] = bytes.to_vec();
        self.barrier.wait();
        self.board.lock().unwrap().to_vec()
    }
}

/// Gives each rank its device and what that offers it. A rank with no GPU takes the CPU.
fn on_ranks(gpus: [Option<usize>; RANKS], test: impl Fn(usize, Device, OwnReducer) + Sync) {
    let barrier = &Barrier::new(RANKS);
    let board = &Mutex::default();
    let run = &|rank: usize| {
        let options = DeviceOptions::default();
        let device = gpus[rank]
            .map_or_else(|| crate::backend::cpu::open(&options), |gpu| cuda::open(gpu, &options))
            .unwrap();
        let offer = device.reducer(&Thread { rank, barrier, board }).unwrap();
        test(rank, device, offer);
    };
    std::thread::scope(|scope| (0..RANKS).for_each(|rank| drop(scope.spawn(move || run(rank)))));
}

#[test]
fn nccl_sums_the_arrays_of_three_devices_in_place() {
    simulated(&[("CUDASIM_DEVICES", "3"), ("CUDASIM_STREAMS", "late")], || {
        on_ranks([Some(0), Some(1), Some(2)], |rank, device, offer| {
            let OwnReducer::Present { name, mut reducer } = offer else { panic!("NCCL was not used") };
            assert_eq!(name, "NCCL 2.18.5");
            let own = rank as f32;
            let array = Array::from_values(&device, Shape::vector(4), &[own, own, 1.0, 10.0 * own]).unwrap();
            reducer.start(&array.slice(1, Shape::vector(1))).unwrap();
            reducer.start(&array.slice(2, Shape::vector(2))).unwrap();
            reducer.finish().unwrap();
            assert_eq!(array.download().unwrap(), [own, 3.0, 3.0, 30.0]);
        });
    });
}

#[test]
fn no_rank_joins_nccl_when_some_share_a_gpu_or_have_none() {
    simulated(&[("CUDASIM_DEVICES", "2")], || {
        for (gpus, cause) in [
            ([Some(0), Some(1), Some(0)], "ranks 0 and 2 share a GPU"),
            ([Some(0), None, Some(1)], "not every rank's device has NCCL"),
        ] {
            on_ranks(gpus, |_, _, offer| {
                assert!(matches!(offer, OwnReducer::Absent(reason) if reason.contains(cause)))
            });
        }
    });
}
