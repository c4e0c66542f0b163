//! Turing's `mma.m16n8k8`, against the layouts in NVIDIA's CUTLASS. The Triton compiler no longer emits it.
//!
//! The strides below are those of `SM75_16x8x8_F32F16F16F32_TN` in `include/cute/atom/mma_traits_sm75.hpp`. They
//! map a lane and one of its values to a place in a column-major matrix: A is 16×8, B is transposed, and C is 16×8.

use half::f16;

use crate::gpu::{Gpu, Launch, wrap};

fn place_in_a_or_c(lane: usize, value: usize) -> usize {
    32 * (lane % 4) + lane / 4 + 16 * (value % 2) + 8 * (value / 2)
}

fn place_in_b(lane: usize, value: usize) -> usize {
    16 * (lane % 4) + lane / 4 + 8 * value
}

const BODY: &str = "ld.global.b32 %r2, [%rd1]; ld.global.b32 %r3, [%rd1+128]; ld.global.b32 %r4, [%rd1+256];
    mov.b32 %r5, 0;
    mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 {%r6, %r7, %r8, %r9}, {%r2, %r3}, {%r4}, {%r5, %r5, %r5, %r5};
    st.global.b32 [%rd1], %r6; st.global.b32 [%rd1+128], %r7;
    st.global.b32 [%rd1+256], %r8; st.global.b32 [%rd1+384], %r9;";

#[test]
fn turing_fragments_lie_as_cutlass_says() {
    // Small whole numbers with no pattern, so that every sum is exact and no two places can be mistaken.
    let a = |place: usize| (place * place % 131) as f32 - 60.0;
    let b = |place: usize| (place * place * place % 67) as f32 - 30.0;
    let mut registers = [[[f16::ZERO; 2]; 32]; 4];
    for (lane, half) in (0..32).flat_map(|lane| [(lane, 0), (lane, 1)]) {
        registers[0][lane][half] = f16::from_f32(a(place_in_a_or_c(lane, half)));
        registers[1][lane][half] = f16::from_f32(a(place_in_a_or_c(lane, 2 + half)));
        registers[2][lane][half] = f16::from_f32(b(place_in_b(lane, half)));
    }
    let gpu = Gpu::open();
    let buffer = gpu.upload(&registers);
    gpu.launch(gpu.load(&wrap("sm_75", BODY), "wrong").unwrap(), Launch::block(32), &[buffer]).unwrap();
    for (index, bits) in gpu.download(buffer, 128).into_iter().enumerate() {
        let place = place_in_a_or_c(index % 32, index / 32);
        let expected: f32 = (0..8).map(|k| a(place % 16 + 16 * k) * b(place / 16 + 8 * k)).sum();
        assert_eq!(f32::from_bits(bits), expected, "value {} of lane {}", index / 32, index % 32);
    }
}
