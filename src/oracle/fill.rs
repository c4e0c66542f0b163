//! Weights and inputs that are made from their names, so that no fixture has to hold them.

/// SplitMix64, seeded with the FNV-1a hash of the name.
pub fn fill(name: &str, count: usize, offset: f64, scale: f64) -> Vec<f32> {
    let mut state = name
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    let mut next = || {
        state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) >> 40
    };
    (0..count).map(|_| (offset + scale * (next() as f64 / f64::from(1 << 23) - 1.0)) as f32).collect()
}
