//! Choosing and opening a device, and saying why others were passed over.

use anyhow::{Context, Result};

use super::options::{DeviceOptions, DeviceSelector};
use super::survey::{Survey, check_precision};
use super::{cpu, first_contact, race};
use crate::report;
use crate::runtime::passes::Passes;
use crate::runtime::{Device, DeviceInfo, DeviceKind};

/// One way to reach GPUs.
struct Api {
    survey: fn() -> Survey,
    open: fn(usize, &DeviceOptions) -> Result<Device>,
}

#[cfg(feature = "cuda")]
const CUDA: Api = Api { survey: super::cuda::survey, open: super::cuda::open };
#[cfg(not(feature = "cuda"))]
const CUDA: Api = Api { survey: || survey_without("cuda"), open: |_, _| Err(left_out("cuda")) };
#[cfg(feature = "wgpu")]
const WGPU: Api = Api { survey: super::wgpu::survey, open: super::wgpu::open };
#[cfg(not(feature = "wgpu"))]
const WGPU: Api = Api { survey: || survey_without("wgpu"), open: |_, _| Err(left_out("wgpu")) };

/// The error of a build that was made without `feature`.
#[cfg(not(all(feature = "cuda", feature = "wgpu")))]
fn left_out(feature: &str) -> anyhow::Error {
    let ways = crate::advice::ways(&[&format!("build it with `--features {feature}`"), "use <device=cpu>"]);
    anyhow::anyhow!("this build of the engine has no {feature} backend{ways}")
}

#[cfg(not(all(feature = "cuda", feature = "wgpu")))]
fn survey_without(feature: &str) -> Survey {
    let reason = left_out(feature).to_string();
    let passed = super::survey::PassedOver { device: feature.into(), reason, is_installed: false };
    Survey { devices: Vec::new(), passed_over: vec![passed] }
}

impl Device {
    /// Opens the device that `selector` names.
    ///
    /// The first time that a GPU is given one of our kernels, that kernel is checked against the CPU.
    pub fn open(selector: DeviceSelector, options: &DeviceOptions) -> Result<Self> {
        let passes = Passes::from_environment()?;
        let device = match selector {
            DeviceSelector::Cpu => cpu::open(options),
            DeviceSelector::Wgpu(index) => WGPU.open_named(index, options),
            DeviceSelector::Cuda(index) => CUDA.open_named(index, options),
            DeviceSelector::Auto => open_best(options),
        };
        Ok(device?.with_passes(passes))
    }
}

impl Api {
    fn open_vetted(&self, index: usize, options: &DeviceOptions) -> Result<Device> {
        (self.open)(index, options).map(first_contact::guard)
    }

    /// With no index, it takes this rank's share of the devices that offer the precision.
    fn open_named(&self, index: Option<usize>, options: &DeviceOptions) -> Result<Device> {
        if let Some(index) = index {
            return self.open_vetted(index, options);
        }
        let mut devices = (self.survey)().devices;
        prefer(&mut devices, |info| info.kind == DeviceKind::Gpu);
        prefer(&mut devices, |info| {
            options.precision.is_none_or(|precision| info.precisions.contains(&precision))
        });
        // With no device at all, opening the first says what is wrong.
        let index = in_rank_order(devices, options).first().map_or(Ok(0), index_of)?;
        self.open_vetted(index, options)
    }

    /// `None` if the CPU is faster.
    fn open_if_worthwhile(&self, info: &DeviceInfo, options: &DeviceOptions) -> Result<Option<Device>> {
        let device = self.open_vetted(index_of(info)?, options)?;
        // A GPU that cannot even finish an empty queue is found out while there is still a choice.
        device.backend().synchronize()?;
        let title = format!("{} ({})", info.id, info.name);
        let is_integrated = info.capabilities.is_integrated;
        // The CPU is no rival at a precision that it lacks.
        let Some(rival) = is_integrated.then(|| cpu::open(options).ok()).flatten() else {
            report::note(format!("device: chose {title}"));
            return Ok(Some(device));
        };
        let ratio = race::speed_ratio(&device, &rival)?;
        if ratio < 1.0 {
            report::note(format!(
                "device: passed over {title}, since the CPU is {:.1} times as fast",
                ratio.recip()
            ));
            return Ok(None);
        }
        report::note(format!("device: chose {title}, which is {ratio:.1} times as fast as the CPU"));
        Ok(Some(device))
    }
}

fn open_best(options: &DeviceOptions) -> Result<Device> {
    let pass_over = |device: &str, reason: String| report::warn(format!("passed over {device}: {reason}"));
    for api in [CUDA, WGPU] {
        let Survey { mut devices, passed_over } = (api.survey)();
        for passed in passed_over.into_iter().filter(|passed| passed.is_installed) {
            pass_over(&passed.device, passed.reason);
        }
        devices.retain(|info| info.kind == DeviceKind::Gpu);
        devices.retain(|info| {
            let offered = options.precision.map_or(Ok(()), |precision| check_precision(info, precision));
            offered.map_err(|error| pass_over("a GPU", error.to_string())).is_ok()
        });
        for info in in_rank_order(devices, options) {
            match api.open_if_worthwhile(&info, options) {
                Ok(Some(device)) => return Ok(device),
                Ok(None) => {}
                Err(error) => pass_over(&format!("{} ({})", info.id, info.name), format!("{error:#}")),
            }
        }
    }
    cpu::open(options)
}

/// Keeps the devices for which `is_good` holds, if there are any.
fn prefer(devices: &mut Vec<DeviceInfo>, is_good: impl Fn(&DeviceInfo) -> bool) {
    if devices.iter().any(&is_good) {
        devices.retain(is_good);
    }
}

/// Puts this rank's own device first, so that the ranks of a machine spread over its GPUs.
fn in_rank_order(mut devices: Vec<DeviceInfo>, options: &DeviceOptions) -> Vec<DeviceInfo> {
    let own = options.local_rank % devices.len().max(1);
    devices.rotate_left(own);
    devices
}

/// A survey leaves out GPUs that cannot be used, so a device's place in it is not its index.
fn index_of(info: &DeviceInfo) -> Result<usize> {
    info.id.rsplit(':').next().and_then(|index| index.parse().ok()).context("a GPU has no index")
}

/// Every device of this machine, and every GPU that cannot be used.
pub fn survey() -> Survey {
    let mut all = Survey::default();
    for api in [CUDA, WGPU] {
        let found = (api.survey)();
        all.devices.extend(found.devices);
        all.passed_over.extend(found.passed_over);
    }
    all.devices.extend(cpu::list());
    all
}

#[cfg(all(test, not(all(feature = "cuda", feature = "wgpu"))))]
mod tests {
    use super::*;

    #[test]
    fn a_backend_that_was_left_out_names_its_feature() {
        let features = [("cuda", cfg!(feature = "cuda")), ("wgpu", cfg!(feature = "wgpu"))];
        for (feature, _) in features.into_iter().filter(|(_, is_built)| !is_built) {
            let error = Device::open(feature.parse().unwrap(), &DeviceOptions::default()).err().unwrap();
            assert!(error.to_string().contains(&format!("--features {feature}")), "{error}");
            assert!(survey().passed_over.iter().any(|passed| passed.device == feature));
        }
    }
}
