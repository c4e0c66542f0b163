//! Rewrites of a plan between recording and compiling. They serve every backend and every network.
//!
//! A pass keeps the plan's results, up to rounding, and keeps every op in its stage. To add one, write
//! a file with a function from a checked [`Plan`] to a better one, list it in [`ALL`], and test it by comparing
//! results with it on and off.

mod attention;
mod input_gradients;
mod motion;
mod neighbours;
mod products;
mod upsampling;
mod weight_gradients;

use anyhow::{Result, ensure};

use super::{Backend, Plan};

/// The environment variable that turns passes off: names with commas between them, or `all`.
const SKIP_VARIABLE: &str = "ENGINE_SKIP_PASSES";

#[derive(Clone, Copy)]
struct Pass {
    name: &'static str,
    run: fn(&mut Plan, &dyn Backend),
}

/// Every pass, in the order in which they run.
const ALL: [Pass; 5] = [
    Pass { name: "upsampling", run: upsampling::run },
    Pass { name: "attention", run: attention::run },
    Pass { name: "products", run: products::run },
    Pass { name: "input-gradients", run: input_gradients::run },
    Pass { name: "weight-gradients", run: weight_gradients::run },
];

/// The passes that are on. By default all are.
#[derive(Clone)]
pub struct Passes(Vec<Pass>);

impl Default for Passes {
    fn default() -> Self {
        Self(ALL.to_vec())
    }
}

impl Passes {
    /// All but those that the environment turns off.
    pub fn from_environment() -> Result<Self> {
        Self::without(&std::env::var_os(SKIP_VARIABLE).unwrap_or_default().to_string_lossy())
    }

    /// All but those in `list`, which has names with commas between them, or `all`.
    pub fn without(list: &str) -> Result<Self> {
        let known = ALL.map(|pass| pass.name);
        let mut passes = Self::default();
        for name in list.split(',').map(str::trim).filter(|name| !name.is_empty()) {
            ensure!(
                name == "all" || known.contains(&name),
                "{SKIP_VARIABLE} names `{name}`, which is not a plan pass; use all, or any of {}",
                known.join(", ")
            );
            passes.0.retain(|pass| name != "all" && name != pass.name);
        }
        Ok(passes)
    }

    pub(super) fn run(&self, plan: &mut Plan, backend: &dyn Backend) {
        self.0.iter().for_each(|pass| (pass.run)(plan, backend));
    }
}
