//! Kernels from the Triton compiler, which cannot share a misreading of the manual with the simulator.

use half::{bf16, f16};

use crate::gpu::{Gpu, Launch};

fn values(count: usize, seed: usize) -> Vec<f32> {
    (0..count).map(|index| ((index * index % 9973 + seed) as f32).sin()).collect()
}

struct Matmul {
    ptx: &'static str,
    tile: usize,
    shared: u32,
    transposes_b: bool,
}

impl Matmul {
    /// `store` gives a value's stored form, and the number that the tensor cores take it for.
    fn check<T: Copy>(&self, store: impl Fn(f32) -> (T, f32)) -> serde_json::Value {
        let gpu = Gpu::open();
        let m = 2 * self.tile;
        let n = 3 * self.tile;
        let function = gpu.load(self.ptx, "matmul").unwrap();
        for k in [32, 64, 224] {
            let (stored_a, a): (Vec<T>, Vec<f32>) = values(m * k, 1).into_iter().map(&store).unzip();
            let (stored_b, b): (Vec<T>, Vec<f32>) = values(k * n, 2).into_iter().map(&store).unzip();
            let c = gpu.allocate(4 * m * n).unwrap();
            let launch = Launch { grid: [2, 3], shared: self.shared, ..Launch::block(128) };
            let arguments = [gpu.upload(&stored_a), gpu.upload(&stored_b), c, k as u64, n as u64, 0, 0];
            gpu.launch(function, launch, &arguments).unwrap();
            for (index, actual) in gpu.download(c, m * n).into_iter().map(f32::from_bits).enumerate() {
                let row = index / n;
                let column = index % n;
                let b = |i| b[if self.transposes_b { column * k + i } else { i * n + column }];
                let expected: f64 = (0..k).map(|i| f64::from(a[row * k + i]) * f64::from(b(i))).sum();
                assert!((f64::from(actual) - expected).abs() < 1e-4, "K {k}, [{row}, {column}]: {actual}");
            }
            assert_eq!(gpu.counters()["mma_flops"], 2 * m * n * k);
        }
        gpu.counters()
    }
}

#[test]
fn bf16_matmul() {
    let ptx = include_str!("../ptx/matmul_bf16.ptx");
    let counters = Matmul { ptx, tile: 128, shared: 32768, transposes_b: false }
        .check(|value| (bf16::from_f32(value), bf16::from_f32(value).to_f32()));
    // Six blocks of four warps go seven times round the 210 instructions from line 467 to line 676.
    let main_loop = &counters["main_loop"];
    assert_eq!(main_loop["line"], 467);
    assert_eq!(main_loop["classes"]["mma"], 6 * 4 * 7 * 64);
    assert_eq!(main_loop["instructions"], 6 * 4 * 7 * 210);
    assert_eq!(main_loop["bank_conflicts"], 0);
}

#[test]
fn f16_matmul_with_b_transposed() {
    Matmul { ptx: include_str!("../ptx/matmul_f16_bt.ptx"), tile: 64, shared: 16384, transposes_b: true }
        .check(|value| (f16::from_f32(value), f16::from_f32(value).to_f32()));
}

#[test]
fn tf32_matmul() {
    Matmul { ptx: include_str!("../ptx/matmul_tf32.ptx"), tile: 64, shared: 32768, transposes_b: false }
        .check(|value| (value, f32::from_bits(value.to_bits() & !0x1fff)));
}

#[test]
fn softmax() {
    let gpu = Gpu::open();
    let function = gpu.load(include_str!("../ptx/softmax.ptx"), "softmax").unwrap();
    for n in [1, 77, 300, 512] {
        let logits: Vec<f32> = values(3 * n, 3).iter().map(|value| 100.0 + 5.0 * value).collect();
        let out = gpu.allocate(4 * logits.len()).unwrap();
        let launch = Launch { grid: [3, 1], shared: 16, ..Launch::block(128) };
        gpu.launch(function, launch, &[gpu.upload(&logits), out, n as u64, 0, 0]).unwrap();
        for (logits, actual) in logits.chunks(n).zip(gpu.download(out, 3 * n).chunks(n)) {
            let total: f64 = logits.iter().map(|&logit| f64::from(logit).exp()).sum();
            for (&logit, &actual) in logits.iter().zip(actual) {
                let ratio = f64::from(f32::from_bits(actual)) * total / f64::from(logit).exp();
                assert!((ratio - 1.0).abs() < 1e-5, "{n} columns: off by a factor of {ratio}");
            }
        }
    }
}
