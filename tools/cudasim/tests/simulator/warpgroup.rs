//! `wgmma`, on the Triton compiler's sm_90 kernels. Without any one of their fences and waits, they are refused.

use half::{bf16, f16};

use crate::gpu::{Gpu, Launch, Outcome, with_variable};

/// A build of `matmul` in `triton_check.py`.
struct Matmul {
    ptx: &'static str,
    /// Whether A, and then B, is stored transposed.
    layout: &'static str,
    tile_rows: usize,
    tile_columns: usize,
}

const BOTH_ALONG_INDEX: Matmul =
    Matmul { ptx: include_str!("../ptx/wgmma_f16_tn.ptx"), layout: "tn", tile_rows: 64, tile_columns: 32 };
const BOTH_ALONG_DEPTH: Matmul =
    Matmul { ptx: include_str!("../ptx/wgmma_bf16_nt.ptx"), layout: "nt", tile_rows: 64, tile_columns: 16 };
/// It has the swizzles and the shape of the engine's forward pass.
const ONE_OF_EACH: Matmul =
    Matmul { ptx: include_str!("../ptx/wgmma_bf16_nn.ptx"), layout: "nn", tile_rows: 64, tile_columns: 128 };

impl Matmul {
    fn check(&self, gpu: &Gpu, ptx: &str) -> Outcome {
        let [m, n, k] = [2 * self.tile_rows, self.tile_columns, 160];
        // Small whole numbers make every sum exact.
        let value = |index: usize| (index * index % 251 % 17) as f32 - 8.0;
        let store = |index| {
            if ptx.contains(".bf16") {
                bf16::from_f32(value(index)).to_bits()
            } else {
                f16::from_f32(value(index)).to_bits()
            }
        };
        let [a, b] = [m * k, k * n].map(|count| gpu.upload(&(0..count).map(store).collect::<Vec<_>>()));
        let c = gpu.allocate(4 * m * n)?;
        let launch = Launch { grid: [2, 1], shared: 48 << 10, ..Launch::block(128) };
        gpu.launch(gpu.load(ptx, "matmul")?, launch, &[a, b, c, m as u64, n as u64, k as u64, 0, 0])?;
        for (index, bits) in gpu.download(c, m * n).into_iter().enumerate() {
            let row = index / n;
            let column = index % n;
            let a = |i| value(if self.layout == "tn" { i * m + row } else { row * k + i });
            let b = |i| value(if self.layout == "nt" { column * k + i } else { i * n + column });
            if f32::from_bits(bits) != (0..k).map(|i| a(i) * b(i)).sum::<f32>() {
                return Err(format!("a wrong sum at [{row}, {column}]"));
            }
        }
        assert_eq!(gpu.counters()["mma_flops"], 2 * m * n * k);
        Ok(())
    }
}

#[test]
fn triton_matmuls_are_exact_in_every_layout() {
    with_variable("CUDASIM_ARCH", "sm_90", || {
        let gpu = Gpu::open();
        for matmul in [BOTH_ALONG_INDEX, BOTH_ALONG_DEPTH, ONE_OF_EACH] {
            assert_eq!(matmul.check(&gpu, matmul.ptx), Ok(()), "{}", matmul.layout);
        }
    });
}

#[test]
fn a_missing_fence_or_wait_is_refused() {
    with_variable("CUDASIM_ARCH", "sm_90", || {
        let gpu = Gpu::open();
        for (instruction, replacement, cause) in [
            ("fence.proxy.async.shared::cta;", "", "no fence.proxy.async"),
            ("wgmma.fence.sync.aligned;", "", "no wgmma.fence"),
            ("wgmma.wait_group.sync.aligned 1;", "", "before the wgmma that reads it was waited for"),
            ("wgmma.commit_group.sync.aligned;", "", "before the wgmma that reads it was waited for"),
            ("wgmma.wait_group.sync.aligned 0;", "", "wgmma"),
            (".target sm_90a", ".target sm_90", "needs sm_90a"),
        ] {
            let broken = BOTH_ALONG_INDEX.ptx.replace(instruction, replacement);
            let message = BOTH_ALONG_INDEX.check(&gpu, &broken).expect_err(instruction);
            assert!(message.contains(cause), "{instruction} {message}");
        }
    });
}

#[test]
fn other_devices_refuse_a_module_for_sm_90a() {
    assert!(Gpu::open().load(BOTH_ALONG_INDEX.ptx, "matmul").unwrap_err().contains("targets sm_90a"));
}
