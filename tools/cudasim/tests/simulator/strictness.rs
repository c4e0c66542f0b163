//! Wrong kernels that hardware may forgive. Each is refused, by name and line.

use cudasim::driver::*;

use crate::gpu::{Gpu, Launch, assert_blames, call, wrap};

fn assert_refused(cause: &str, bodies: &[&str]) {
    let gpu = Gpu::open();
    bodies.iter().for_each(|body| assert_blames(gpu.run(64, body).map(drop), body, cause));
}

/// `body` fails, and passes once the instructions behind its `// fix:` comments are put in.
fn assert_needs_fix(cause: &str, body: &str) {
    assert_refused(cause, &[body]);
    Gpu::open().run(64, &body.replace("// fix:", "")).unwrap();
}

#[test]
fn unknown_instruction() {
    assert_refused(
        "unknown instruction",
        &["mov.u32 %r2, 1;\nfrobnicate.u32 %r2, %r2; // here", "add.sideways.u32 %r2, %r0, 1; // here"],
    );
}

#[test]
fn instruction_newer_than_the_target() {
    let body = "cp.async.commit_group; // here";
    assert_blames(Gpu::open().load(&wrap("sm_75", body), "wrong").map(drop), body, "needs sm_80");
}

#[test]
fn module_newer_than_the_device_or_driver() {
    let gpu = Gpu::open();
    assert!(gpu.load(&wrap("sm_90", ""), "wrong").unwrap_err().contains("targets sm_90"));
    let future = wrap("sm_80", "").replace(".version 8.0", ".version 99.0");
    assert!(gpu.load(&future, "wrong").unwrap_err().contains("version 99.0"));
}

#[test]
fn out_of_bounds() {
    assert_refused(
        "out of bounds",
        &[
            "ld.global.u32 %r2, [%rd1+772]; // here",
            "st.global.u32 [%rd1+-4], %r0; // here",
            "st.shared.u32 [%r1+772], %r0; // here",
            "cp.async.ca.shared.global [%r1], [%rd1+772], 4; // here",
            "mov.u64 %rd2, 0;\nld.global.u32 %r2, [%rd2]; // here",
        ],
    );
    Gpu::open().run(64, "ld.global.u32 %r2, [%rd1+768]; st.shared.u32 [%r1+768], %r2;").unwrap();
}

#[test]
fn misaligned() {
    assert_refused(
        "misaligned",
        &[
            "ld.global.u32 %r2, [%rd1+2]; // here",
            "st.global.v2.u32 [%rd1], {%r0, %r0}; // here",
            "st.shared.v4.u32 [%r1], {%r0, %r0, %r0, %r0}; // here",
            "cp.async.cg.shared.global [%r1], [%rd0], 16; // here",
            "st.shared.u32 [%r1], %r0; bar.sync 0;\nldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r2}, [%r1]; // here",
        ],
    );
}

#[test]
fn unwritten_memory() {
    assert_needs_fix(
        "unwritten shared",
        "// fix: st.shared.u32 [%r1], %r0;\nld.shared.u32 %r2, [%r1]; // here",
    );
    assert_needs_fix(
        "unwritten local",
        ".local .align 4 .b8 own[4]; // fix: st.local.u32 [own], %r0;\nld.local.u32 %r2, [own]; // here",
    );
    let (gpu, body) = (Gpu::open(), "st.global.u16 [%rd1], %r0;\nld.global.u32 %r2, [%rd1]; // here");
    let outcome = gpu.launch(gpu.kernel(body).unwrap(), Launch::block(32), &[gpu.allocate(128).unwrap()]);
    assert_blames(outcome, body, "unwritten global");
}

#[test]
fn shared_memory_does_not_carry_over_between_blocks() {
    let body = "mov.u32 %r2, %ctaid.x; setp.eq.u32 %p0, %r2, 0; @%p0 st.shared.u32 [%r1], %r0;
                ld.shared.u32 %r2, [%r1]; // here";
    let gpu = Gpu::open();
    let launch = Launch { grid: [2, 1], ..Launch::block(32) };
    assert_blames(gpu.launch(gpu.kernel(body).unwrap(), launch, &[0]), body, "unwritten shared");
}

#[test]
fn shared_memory_races() {
    let read_after_write = "st.shared.u32 [%r1], %r0; // fix: bar.sync 0;
                            ld.shared.u32 %r2, [tile]; // here";
    let write_after_read = "st.shared.u32 [%r1], %r0; bar.sync 0;
                            ld.shared.u32 %r2, [tile+252]; // fix: bar.sync 0;
                            st.shared.u32 [%r1], 7; // here";
    let write_after_write = "st.shared.u32 [%r1], %r0; // fix: bar.sync 0;
                             st.shared.u32 [%r1+128], %r0; // here";
    let within_a_warp = "st.shared.u32 [%r1], %r0; xor.b32 %r3, %r1, 4; // fix: bar.warp.sync -1;
                         ld.shared.u32 %r2, [%r3]; // here";
    let broadcast = "st.shared.u32 [%r1], %r0; and.b32 %r3, %r1, -16; // fix: bar.warp.sync -1;
                     ld.shared.v4.u32 {%r4, %r5, %r6, %r7}, [%r3]; // here";
    let after_broadcast = "st.shared.u32 [%r1], %r0; and.b32 %r3, %r1, -16; bar.sync 0;
                           ld.shared.v4.u32 {%r4, %r5, %r6, %r7}, [%r3]; // fix: bar.warp.sync -1;
                           st.shared.u32 [%r1], 0; // here";
    for body in [read_after_write, write_after_read, within_a_warp, broadcast, after_broadcast] {
        assert_needs_fix("race", body);
    }
    // The second warp's first store meets the first warp's second.
    let gpu = Gpu::open();
    assert!(gpu.run(64, write_after_write).unwrap_err().contains("race"));
    gpu.run(64, &write_after_write.replace("// fix:", "")).unwrap();
}

#[test]
fn copies_that_were_not_waited_for() {
    let copy = "cp.async.ca.shared.global [%r1], [%rd1], 4;";
    let (commit, read) = ("cp.async.commit_group;", "\nld.shared.u32 %r2, [%r1]; // here");
    for between in [
        "// fix: cp.async.wait_all;".to_owned(),
        format!("{commit} bar.sync 0; // fix: cp.async.wait_group 0;"),
        format!("{commit} cp.async.wait_group 1; // fix: {commit} cp.async.wait_group 1;"),
        format!("cp.async.wait_group 0; // fix: {commit} cp.async.wait_group 0;"),
    ] {
        assert_needs_fix("before its cp.async was waited for", &format!("{copy} {between}{read}"));
    }
    let anothers_copy =
        format!("{copy} cp.async.wait_all; // fix: bar.sync 0;\nld.shared.u32 %r2, [tile]; // here");
    assert_needs_fix("race", &anothers_copy);
}

#[test]
fn divergent_barriers() {
    assert_refused(
        "divergent barrier",
        &[
            "setp.lt.u32 %p0, %r0, 16;\n@%p0 bar.sync 0; // here",
            "setp.lt.u32 %p0, %r0, 16; @%p0 bra SKIP;\nbar.sync 0; // here\nSKIP:",
            "setp.lt.u32 %p0, %r0, 32; @%p0 ret;\nbar.sync 0; // here",
            "setp.ge.u32 %p0, %r0, 32; @%p0 bra OTHER;\nbar.sync 0; ret; // here\nOTHER: bar.sync 0;",
        ],
    );
    assert_refused(
        "divergent warp instruction",
        &["setp.lt.u32 %p0, %r0, 16;\n@%p0 shfl.sync.bfly.b32 %r2, %r0, 1, 31, -1; // here"],
    );
}

#[test]
fn launches_past_the_limits() {
    let gpu = Gpu::open();
    let function = gpu.kernel("").unwrap();
    let small = Launch::block(32);
    let large = Launch { shared: (47 << 10) + 1, ..small };
    for (launch, cause) in [
        (Launch::block(1025), "block"),
        (Launch { grid: [1, 65536], ..small }, "grid"),
        (Launch { grid: [0, 1], ..small }, "grid"),
        (large, "opt-in"),
    ] {
        let message = gpu.launch(function, launch, &[0]).unwrap_err();
        assert!(message.contains("kernel wrong, line 1") && message.contains(cause), "{message}");
    }
    gpu.launch(function, Launch { shared: 47 << 10, ..small }, &[0]).unwrap();
    assert!(call!(cuFuncSetAttribute(function, 8, 163 << 10)).unwrap_err().contains("past the limit"));
    call!(cuFuncSetAttribute(function, 8, 162 << 10)).unwrap();
    gpu.launch(function, large, &[0]).unwrap();
}

#[test]
fn freed_and_excessive_memory() {
    let (gpu, body) = (Gpu::open(), "st.global.u32 [%rd1], %r0; // here");
    let buffer = gpu.allocate(128).unwrap();
    call!(cuMemFree_v2(buffer)).unwrap();
    assert_blames(gpu.launch(gpu.kernel(body).unwrap(), Launch::block(32), &[buffer]), body, "out of bounds");
    assert!(call!(cuMemFree_v2(buffer)).is_err());
    assert!(gpu.allocate(1 << 38).unwrap_err().contains("are free"));
}
