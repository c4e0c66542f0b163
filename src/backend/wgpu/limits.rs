//! What an adapter allows, and what suits it.

use anyhow::{Result, ensure};

use super::profile::Profile;
use crate::runtime::Bytes;

/// What plans are cut to. Tests lower these.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub buffer_bytes: u64,
    pub binding_bytes: u64,
    /// A binding starts at a multiple of this, which is at least a quad.
    pub binding_alignment: u64,
    pub dispatch_groups: usize,
    /// The most FLOPs in one submission. An operating system resets a GPU that is busy for about 2 s.
    pub submission_work: u64,
    /// The most loop iterations of one thread. Lavapipe silently leaves its loops after 65,535.
    pub loop_iterations: usize,
    pub subgroups: bool,
    pub profile: Profile,
}

impl Limits {
    pub fn check_buffer(&self, bytes: u64) -> Result<()> {
        ensure!(
            bytes <= self.buffer_bytes,
            "a buffer of {} is needed, and this wgpu adapter allows {}; use a smaller batch, image size or model",
            Bytes(bytes),
            Bytes(self.buffer_bytes)
        );
        Ok(())
    }
}
