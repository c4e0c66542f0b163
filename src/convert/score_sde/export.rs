//! Writes the file that the published code's `restore_checkpoint` reads.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::format::{CONFIG_KEY, MOMENTS, sigmas};
use crate::advice;
use crate::config::{ConditionKind, Config, NetworkName, Prediction};
use crate::io::checkpoint::{Checkpoint, Group, Role, StoredType, encode};
use crate::io::torch::{Element, Item};
use crate::models::Architecture;
use crate::nn::Spec;
use crate::report;

/// `stored` is the type of the weights and their average. A slim checkpoint's weights stand for both.
pub fn export_score_sde(checkpoint: &Checkpoint, stored: StoredType, path: &Path) -> Result<()> {
    let config = &checkpoint.header.config;
    let progress = &checkpoint.header.progress;
    ensure!(
        checkpoint.header.role == Role::Score,
        "{} is {}, and score_sde_pytorch has none{}",
        checkpoint.path.display(),
        checkpoint.header.role,
        advice::ways(&["use <format=weights>"])
    );
    ensure!(
        config.model.custom.is_empty(),
        "the network `{}` is not one of score_sde's",
        config.model.custom
    );
    if let Some(setting) = unknown_to_score_sde(config) {
        report::warn(format!(
            "score_sde has no {setting}: torch.load and {} open this file, but score_sde's own code cannot sample \
             from it",
            advice::word("<import()>")
        ));
    }
    let parameters = Architecture::new(config, None)?.parameters;
    let specs = parameters.specs();
    let step = progress.step as i64;
    let raw = checkpoint.weights_group(checkpoint.has(Group::Raw))?;
    let averaged = checkpoint.weights_group(false)?;

    let sigmas = sigmas(config);
    let sigmas = Item::Tensor {
        element: Element::F64,
        shape: vec![sigmas.len()],
        fetch: Box::new(move || Ok(sigmas.iter().flat_map(|sigma| sigma.to_le_bytes()).collect())),
    };
    let named =
        specs.iter().map(|spec| (format!("module.{}", spec.name), tensor(checkpoint, raw, spec, stored)));
    let shadows = specs
        .iter()
        .filter(|spec| spec.is_trainable())
        .map(|spec| tensor(checkpoint, averaged, spec, stored));
    let ema = [
        ("decay", Item::Float(config.model.ema_rate)),
        ("num_updates", Item::Int(step)),
        ("shadow_params", Item::List(shadows.collect())),
    ];
    Item::record([
        ("optimizer", optimizer(checkpoint, specs)),
        ("model", Item::record(std::iter::once(("module.sigmas".into(), sigmas)).chain(named))),
        ("ema", Item::record(ema)),
        ("step", Item::Int(step)),
        (CONFIG_KEY, Item::Text(config.to_toml()?)),
    ])
    .save(path)
}

fn unknown_to_score_sde(config: &Config) -> Option<&'static str> {
    let model = &config.model;
    let shape = config.image_shape();
    [
        (!config.training.sde.is_published(), "flow or custom process"),
        (model.diffusers.is_some(), "network laid out as diffusers' are"),
        (model.effective().prediction != Prediction::Published, "model.prediction other than `published`"),
        (!model.tabulated_betas().is_empty(), "schedule of βs that is not linear"),
        (![shape.h, shape.w].iter().all(|side| side.is_multiple_of(config.stride())), "padding of images"),
        (model.condition != ConditionKind::None, "model.condition"),
        (model.name == NetworkName::Mlp || model.dims != 2, "network for tables or signals"),
        (model.use_scale_shift_norm || model.learn_sigma, "model.use_scale_shift_norm or model.learn_sigma"),
        (!model.name.is_score_sde(), "PyTorch network of this model.name"),
        (!model.widths.is_empty() || model.rescale_timesteps, "model.widths or model.rescale_timesteps"),
    ]
    .into_iter()
    .find_map(|(differs, setting)| differs.then_some(setting))
}

fn optimizer<'a>(checkpoint: &'a Checkpoint, specs: &'a [Spec]) -> Item<'a> {
    let optim = &checkpoint.header.config.optim;
    let progress = &checkpoint.header.progress;
    let state = |(index, spec)| {
        let moments = MOMENTS.map(|(group, name)| (name, tensor(checkpoint, group, spec, StoredType::F32)));
        let updates = ("step", Item::Int(progress.step.saturating_sub(progress.adam_start) as i64));
        (Item::count(index), Item::record(std::iter::once(updates).chain(moments)))
    };
    let has_moments = checkpoint.has(Group::AdamFirst);
    let states = specs.iter().enumerate().filter(|(_, spec)| has_moments && spec.is_trainable()).map(state);
    let group = Item::record([
        ("lr", Item::Float(optim.lr)),
        ("betas", Item::Tuple(vec![Item::Float(optim.beta1), Item::Float(optim.beta2)])),
        ("eps", Item::Float(optim.eps)),
        ("weight_decay", Item::Float(optim.weight_decay)),
        ("amsgrad", Item::Bool(false)),
        ("params", Item::List((0..specs.len()).map(Item::count).collect())),
    ]);
    Item::record([("state", Item::Dict(states.collect())), ("param_groups", Item::List(vec![group]))])
}

fn tensor<'a>(checkpoint: &'a Checkpoint, group: Group, spec: &'a Spec, stored: StoredType) -> Item<'a> {
    let (element, stored) = match stored {
        StoredType::F16 if spec.is_trainable() => (Element::F16, stored),
        StoredType::Bf16 if spec.is_trainable() => (Element::BF16, stored),
        _ => (Element::F32, StoredType::F32),
    };
    let fetch = move || {
        let values = checkpoint.read(group, &spec.name, spec.param.shape.into())?;
        encode(&spec.layout.export(spec.param.shape, &values), stored)
            .with_context(|| format!("cannot store {}", spec.name))
    };
    Item::Tensor { element, shape: spec.published_shape(), fetch: Box::new(fetch) }
}
