//! Graph capture.

use cudasim::driver::*;

use crate::gpu::{Gpu, Launch, Outcome, call};

const INCREMENT: &str = "ld.global.u32 %r2, [%rd1]; add.u32 %r2, %r2, 1; st.global.u32 [%rd1], %r2;";

fn new_stream() -> Handle {
    let mut stream = 0;
    call!(cuStreamCreate(Some(&mut stream), 0)).unwrap();
    stream
}

fn new_event() -> Handle {
    let mut event = 0;
    call!(cuEventCreate(Some(&mut event), 0)).unwrap();
    event
}

fn capture(stream: Handle, work: impl FnOnce()) -> Outcome<Handle> {
    let mut graph = 0;
    call!(cuStreamBeginCapture_v2(stream, 0)).unwrap();
    work();
    call!(cuStreamEndCapture(stream, Some(&mut graph))).map(|()| graph)
}

#[test]
fn captured_work_runs_at_each_launch_and_not_before() {
    let gpu = Gpu::open();
    let stream = new_stream();
    let mut executable = 0;
    let function = gpu.kernel(INCREMENT).unwrap();
    let buffer = gpu.upload(&[0u32]);
    let increment = || gpu.launch(function, Launch { stream, ..Launch::block(1) }, &[buffer]).unwrap();
    let graph = capture(stream, || (0..2).for_each(|_| increment())).unwrap();
    call!(cuGraphInstantiateWithFlags(Some(&mut executable), graph, 0)).unwrap();
    for expected in [0, 2, 4] {
        assert_eq!(gpu.download(buffer, 1), [expected]);
        call!(cuGraphLaunch(executable, stream)).unwrap();
    }
}

#[test]
fn illegal_calls_fail_and_invalidate_the_capture() {
    let gpu = Gpu::open();
    let stream = new_stream();
    let outside = new_event();
    let function = gpu.kernel(INCREMENT).unwrap();
    let buffer = gpu.upload(&[0u32]);
    call!(cuEventRecord(outside, stream)).unwrap();
    let calls: [(&str, &dyn Fn() -> Outcome); 7] = [
        ("cuMemAlloc_v2", &|| gpu.allocate(4).map(drop)),
        ("cuMemFree_v2", &|| call!(cuMemFree_v2(buffer))),
        ("cuMemcpyHtoD_v2", &|| call!(cuMemcpyHtoD_v2(buffer, [0; 4].as_ptr(), 4))),
        ("cuStreamSynchronize", &|| call!(cuStreamSynchronize(stream))),
        ("cuCtxSynchronize", &|| call!(cuCtxSynchronize())),
        ("cuStreamWaitEvent", &|| call!(cuStreamWaitEvent(stream, outside, 0))),
        ("kernel wrong, line 1", &|| gpu.launch(function, Launch::block(1), &[buffer])),
    ];
    for (name, illegal) in calls {
        let ended = capture(stream, || {
            let message = illegal().unwrap_err();
            assert!(message.contains(name) && message.contains("during graph capture"), "{message}");
        });
        assert!(ended.unwrap_err().contains("invalidated"), "{name}");
    }
}

#[test]
fn a_forked_stream_must_join() {
    let (gpu, [origin, side], event) = (Gpu::open(), [new_stream(), new_stream()], new_event());
    let function = gpu.kernel(INCREMENT).unwrap();
    let buffer = gpu.upload(&[0u32]);
    let link = |from, to| {
        call!(cuEventRecord(event, from)).and_then(|()| call!(cuStreamWaitEvent(to, event, 0))).unwrap()
    };
    let fork = || {
        link(origin, side);
        gpu.launch(function, Launch { stream: side, ..Launch::block(1) }, &[buffer]).unwrap();
    };
    assert!(capture(origin, fork).unwrap_err().contains("not joined"));
    let fork_and_join = || {
        fork();
        link(side, origin);
    };
    capture(origin, fork_and_join).unwrap();
}
