//! `presets` and `devices`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::values::value_enums;
use super::{Report, wrong_call};
use crate::backend;
use crate::config::{Config, preset_names};
use crate::models::Architecture;
use crate::runtime::{Bytes, DeviceKind, Precision};

value_enums!(Precision);

/// List the presets, or print one as a config file
#[derive(Args)]
#[command(after_help = "Examples:\n  engine presets\n  engine presets ve/cifar10_ncsnpp_continuous")]
pub struct Presets {
    /// The preset to print
    name: Option<String>,
}

impl Presets {
    pub fn run(self) -> Result<Report> {
        let describe = |name: &str| -> Result<_> {
            let config = Config::preset(name).map_err(wrong_call)?;
            let parameters = Architecture::new(&config, None)?.parameters.count();
            Ok((json!({"name": name, "parameters": parameters, "config": config}), config, parameters))
        };
        if let Some(name) = &self.name {
            let (json, config, _) = describe(name)?;
            return Ok(Report::new(json, config.to_toml()?));
        }
        let mut presets = Vec::new();
        let mut text = format!("{:38} {:>11} {:>12}\n", "name", "parameters", "images");
        for name in preset_names() {
            let (json, config, parameters) = describe(name)?;
            let shape = config.image_shape();
            text += &format!(
                "{name:38} {parameters:11} {:>12}\n",
                format!("{}x{}x{}", shape.h, shape.w, shape.c)
            );
            presets.push(json);
        }
        Ok(Report::new(json!({ "presets": presets }), text))
    }
}

/// List this machine's devices and their limits
#[derive(Args)]
#[command(after_help = "Example:\n  engine devices")]
pub struct Devices;

impl Devices {
    pub fn run(self) -> Report {
        let survey = backend::survey();
        let mut text = String::new();
        for device in &survey.devices {
            let software =
                if device.kind == DeviceKind::Software { ", software: never chosen by auto" } else { "" };
            let precisions: Vec<_> = device.precisions.iter().map(ToString::to_string).collect();
            text += &format!(
                "{}: {} ({}{software})\n  precisions: {}\n",
                device.id,
                device.name,
                device.driver,
                precisions.join(", ")
            );
            text.extend(device.free_bytes.map(|free| format!("  free memory: {}\n", Bytes(free))));
            text.extend(device.limits.iter().map(|(name, value)| format!("  {name}: {value}\n")));
        }
        for passed in &survey.passed_over {
            text += &format!("{} is passed over: {}\n", passed.device, passed.reason);
        }
        Report::new(json!(survey), text)
    }
}
