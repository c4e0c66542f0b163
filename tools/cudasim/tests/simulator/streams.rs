//! Late streams, which run only what the host waits for.

use cudasim::driver::*;

use crate::gpu::{Gpu, call, with_variable};

const NON_BLOCKING: u32 = 1;

/// One stream fills a word with 7, and another copies it. Returns the copy.
fn copy_of_fill(gpu: &Gpu, waits: bool) -> u32 {
    let [producer, consumer] = [0; 2].map(|mut stream| {
        call!(cuStreamCreate(Some(&mut stream), NON_BLOCKING)).unwrap();
        stream
    });
    let mut event = 0;
    call!(cuEventCreate(Some(&mut event), 0)).unwrap();
    let source = gpu.upload(&[1u32]);
    let copy = gpu.upload(&[0u32]);
    call!(cuMemsetD32Async(source, 7, 1, producer)).unwrap();
    call!(cuEventRecord(event, producer)).unwrap();
    call!(cuMemsetD32Async(source, 9, 1, producer)).unwrap();
    if waits {
        call!(cuStreamWaitEvent(consumer, event, 0)).unwrap();
    }
    call!(cuMemcpyDtoDAsync_v2(copy, source, 4, consumer)).unwrap();
    assert_eq!(gpu.download(copy, 1), [0], "nothing has waited for the copy");
    call!(cuStreamSynchronize(consumer)).unwrap();
    let copied = gpu.download(copy, 1)[0];
    call!(cuCtxSynchronize()).unwrap();
    assert_eq!(gpu.download(source, 1), [9]);
    copied
}

#[test]
fn a_missing_wait_reads_the_old_value() {
    with_variable("CUDASIM_STREAMS", "late", || {
        let gpu = Gpu::open();
        assert_eq!(copy_of_fill(&gpu, false), 1);
        assert_eq!(copy_of_fill(&gpu, true), 7);
    });
}
