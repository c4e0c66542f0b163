//! What the choice of kernels depends on.

use crate::runtime::{DeviceInfo, Precision};

#[derive(Clone, Copy)]
pub struct Target {
    pub precision: Precision,
    /// 80 for sm_80.
    pub architecture: u64,
    pub multiprocessors: usize,
}

impl Target {
    pub fn of(info: &DeviceInfo) -> Self {
        Self {
            precision: info.precision,
            architecture: info.limits["sm"],
            multiprocessors: info.limits["multiprocessors"] as usize,
        }
    }

    /// The part of the GPU that each of `ops` has when they run at once.
    pub fn shared_by(self, ops: usize) -> Self {
        Self { multiprocessors: self.multiprocessors.div_ceil(ops), ..self }
    }
}
