//! The corners of single instructions, and control flow.

use crate::gpu::Gpu;

#[test]
fn corner_cases() {
    let gpu = Gpu::open();
    for (body, expected) in [
        ("shr.s32 %r2, -8, 40;", u32::MAX),
        ("shl.b32 %r2, 1, 32;", 0),
        ("mul.hi.s32 %r2, -2, 3;", u32::MAX),
        ("mul.hi.u32 %r2, -2, 3;", 2),
        ("rem.s32 %r2, -7, 3;", u32::MAX),
        ("add.sat.s32 %r2, 0x7fffffff, 1;", 0x7fff_ffff),
        ("add.cc.u32 %r3, -1, 1; addc.u32 %r2, 5, 0;", 6),
        ("bfe.s32 %r2, 0xf0, 4, 4;", u32::MAX),
        ("bfi.b32 %r2, 0xff, 0x1000, 4, 4;", 0x10f0),
        ("prmt.b32 %r2, 0x33221180, 0x77665544, 0x8741;", 0xff77_4411),
        ("lop3.b32 %r2, 0xf0, 0xcc, 0xaa, 0x6a;", 0x6a),
        ("shf.l.wrap.b32 %r2, 0x80000000, 1, 33;", 3),
        ("max.f32 %r2, 0f7FC00000, 0f3F800000;", 0x3f80_0000),
        ("add.rp.f32 %r2, 0f3F800000, 0f00800000;", 0x3f80_0001),
        ("mul.ftz.f32 %r2, 0f00800000, 0f3F000000;", 0),
        ("cvt.rni.s32.f32 %r2, 0f40200000;", 2),
        ("cvt.rzi.u32.f32 %r2, 0fBF800000;", 0),
        ("cvt.rna.tf32.f32 %r2, 0f3F801000;", 0x3f80_2000),
        ("cvt.rn.bf16x2.f32 %r2, 0f3F808000, 0f3F818000;", 0x3f80_3f82),
        ("cvt.rn.f16x2.f32 %r2, 0f477FF000, 0f33800000;", 0x7c00_0001),
        ("setp.ltu.f32 %p0, 0f7FC00000, 0f00000000; selp.u32 %r2, 1, 0, %p0;", 1),
        ("shfl.sync.down.b32 %r2, %r0, 3, 31, -1;", 3),
        ("setp.lt.u32 %p0, %r0, 3; vote.sync.ballot.b32 %r2, %p0, -1;", 7),
        ("redux.sync.add.u32 %r2, %r0, -1;", 496),
    ] {
        let words = gpu.run(32, &format!("{body} st.global.u32 [%rd1], %r2;")).unwrap();
        assert_eq!(words[0], expected, "{body}");
    }
}

#[test]
fn lanes_that_leave_a_loop_apart_meet_at_the_next_shuffle() {
    let body = "mov.u32 %r2, 0; mov.u32 %r3, 0;
                AGAIN: add.u32 %r2, %r2, %r3; add.u32 %r3, %r3, 1; setp.le.u32 %p0, %r3, %r0; @%p0 bra AGAIN;
                shfl.sync.bfly.b32 %r4, %r2, 31, 31, -1; st.global.u32 [%rd1], %r4;";
    let expected: Vec<u32> = (0..64).map(|thread| (0..=thread ^ 31).sum()).collect();
    assert_eq!(Gpu::open().run(64, body).unwrap()[..64], expected);
}

#[test]
fn a_short_copy_is_filled_with_zeros() {
    let body = "cp.async.cg.shared.global [tile], [%rd0+16], 16, 8; cp.async.wait_all;
                ld.shared.v4.u32 {%r2, %r3, %r4, %r5}, [tile]; st.global.v4.u32 [%rd0], {%r2, %r3, %r4, %r5};";
    assert_eq!(Gpu::open().run(1, body).unwrap()[..4], [4, 5, 0, 0]);
}
