//! Counts that can be worked out by hand.

use crate::gpu::Gpu;

#[test]
fn bank_conflicts() {
    let gpu = Gpu::open();
    let (word, vector) = ("st.shared.u32 [%r2], 0;", "st.shared.v4.u32 [%r2], {0, 0, 0, 0};");
    for (stride, store, conflicts) in [
        (0, word, 0),
        (4, word, 0),
        (8, word, 1),
        (12, word, 0),
        (32, word, 7),
        (16, vector, 0),
        (32, vector, 4),
    ] {
        gpu.run(32, &format!("mul.lo.u32 %r2, %r0, {stride}; {store}")).unwrap();
        assert_eq!(gpu.counters()["bank_conflicts"], conflicts, "{store} with a stride of {stride}");
    }
}

#[test]
fn bytes_used_and_fetched() {
    let gpu = Gpu::open();
    for (stride, offset, used, fetched) in
        [(4, 0, 128, 128), (4, 4, 128, 160), (32, 0, 128, 1024), (0, 0, 4, 32)]
    {
        gpu.run(32, &format!("mad.wide.u32 %rd2, %r0, {stride}, %rd0; ld.global.u32 %r2, [%rd2+{offset}];"))
            .unwrap();
        let counters = gpu.counters();
        assert_eq!([&counters["load_bytes_used"], &counters["load_bytes_fetched"]], [used, fetched]);
    }
}

#[test]
fn instructions_count_by_warp_and_flops_by_lane() {
    let gpu = Gpu::open();
    gpu.run(48, "fma.rn.f32 %r2, %r0, %r0, %r0; add.f32 %r2, %r2, %r2; st.global.f32 [%rd1], %r2;").unwrap();
    let counters = gpu.counters();
    assert_eq!([&counters["classes"]["float"], &counters["classes"]["global_store"]], [4, 2]);
    assert_eq!([&counters["other_flops"], &counters["mma_flops"]], [3 * 48, 0]);
    assert_eq!(counters["store_bytes_used"], 4 * 48);
}
