//! The state dicts of `openai/guided-diffusion`.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::naming::{Naming, Origin};
use super::shapes::{self, Level};
use crate::config::{Config, NoiseSchedule, Purpose, Settings, Variance};
use crate::convert::imported::Imported;
use crate::convert::rearrangement::{QkvOrder, Rearrangement};
use crate::io::checkpoint::{Header, Progress, Role};
use crate::io::torch::StateDict;
use crate::models::Architecture;
use crate::nn::Layout;
use crate::{advice, report};

pub(super) const FIRST_TENSOR: &str = "input_blocks.0.0.weight";
const PUBLISHED: [&str; 4] = ["adm/64", "adm/128", "adm/256", "adm/512"];

pub fn import(state: StateDict, settings: &Settings, path: &Path) -> Result<Imported> {
    let levels = levels(&state);
    let mut revealed = Config::preset("adm/256")?;
    reveal(&state, &levels, settings, &mut revealed)?;
    let preset = PUBLISHED
        .into_iter()
        .find(|name| Config::preset(name).is_ok_and(|row| is_same(&row, &revealed, &levels)));
    let mut settings = if settings.names_a_base() {
        // A preset has no classes of its own.
        let mut preset = settings.settled();
        preset.model.condition = revealed.model.condition;
        preset.model.condition_size = revealed.model.condition_size;
        settings.over(preset)?
    } else {
        settings.over(complete(revealed, preset, &levels, settings)?)?
    };
    if !settings.is_explicit("model.attn_resolutions") {
        let size = settings.settled().data.image_size;
        settings.model().attn_resolutions(shapes::attention_resolutions(&levels, size));
    }
    let config = settings.finish_for(Purpose::Import)?;
    let parameters = Architecture::new(&config, None)?.parameters;

    let model = &config.model;
    let special = |ours: &str| match ours {
        "condition.embedding.W" => Some(Origin::new("label_emb.weight", Layout::Nin)),
        // Their sinusoids have the cosines first.
        "time_embed.0.weight" => {
            Some(Origin { rearrangement: Rearrangement::SwapInputs, ..Origin::new(ours, Layout::Linear) })
        }
        _ => None,
    };
    let naming = Naming {
        residual_layers: [
            "in_layers.0",
            "in_layers.2",
            "emb_layers.1",
            "out_layers.0",
            "out_layers.3",
            "skip_connection",
        ],
        attention_norm: "norm",
        attention_output: "proj_out",
        attention_kernel: &[1],
        qkv_order: if model.use_new_attention_order {
            QkvOrder::ThirdHeadChannel
        } else {
            QkvOrder::HeadThirdChannel
        },
        heads: &|channels| {
            usize::try_from(model.num_head_channels).map_or(model.num_heads, |width| channels / width)
        },
        part: &str::to_owned,
        special: &special,
    };
    let sources = naming.sources(&state, parameters.specs()).context("it does not fit ADM's layout")?;
    let header = Header { role: Role::Score, config, progress: Progress::default() };
    Ok(Imported { header, preset, sources, path: path.into() })
}

/// A level ends at an entry that downsamples. In a block that does, the tensors look like any other block's,
/// so the levels are counted on the way up, where the resampler is a part of its own.
fn levels(state: &StateDict) -> Vec<Level> {
    let mut levels = Vec::new();
    let mut level = Level::default();
    for entry in 0.. {
        let find = |layer: &str| shapes::find(state, &format!("output_blocks.{entry}.{layer}"));
        let Some(conv) = find("0.out_layers.3") else { break };
        level = Level { width: conv.outputs, blocks: level.blocks + 1, attends: find("1.qkv").is_some() };
        if ["1.conv", "2.conv", "1.in_layers.2", "2.in_layers.2"]
            .into_iter()
            .any(|layer| find(layer).is_some())
        {
            levels.push(std::mem::take(&mut level));
        }
    }
    levels.extend((level.blocks > 0).then_some(level));
    levels.reverse();
    // The way up has one block more.
    levels.into_iter().map(|level| Level { blocks: level.blocks - 1, ..level }).collect()
}

fn reveal(state: &StateDict, levels: &[Level], settings: &Settings, config: &mut Config) -> Result<()> {
    ensure!(
        !levels.is_empty(),
        "it has no output_blocks, so it is one of ADM's classifiers, which the engine cannot run"
    );
    let inputs = shapes::expect(state, "input_blocks.0.0")?.inputs;
    let outputs = shapes::expect(state, "out.2")?.outputs;
    ensure!(
        inputs != 6 || outputs == 12 || settings.is_explicit("data.num_channels"),
        "it reads six channels, as ADM's upsamplers do, which the engine cannot run{}",
        advice::ways(&["if your data have six channels, add <data.num_channels=6>"])
    );
    ensure!(
        outputs == inputs || outputs == 2 * inputs,
        "it reads {inputs} channels and gives {outputs}, so it has an input that the engine cannot supply"
    );
    let Config { data, model, sampling, .. } = config;
    data.dataset.clear();
    data.num_channels = inputs;
    model.nf = shapes::expect(state, "time_embed.0")?.inputs;
    shapes::set_levels(model, levels);
    model.set_classes(shapes::find(state, "label_emb").map(|embedding| embedding.outputs));
    model.learn_sigma = outputs > inputs;
    model.use_scale_shift_norm =
        shapes::expect(state, "input_blocks.1.0.emb_layers.1")?.outputs > levels[0].width;
    model.resblock_updown = !state.0.keys().any(|name| name.ends_with(".op.weight"));
    if !model.learn_sigma {
        sampling.variance_type = Variance::FixedLarge;
    }
    Ok(())
}

/// Whether the file has every shape of a published model.
fn is_same(published: &Config, revealed: &Config, levels: &[Level]) -> bool {
    let ours = &revealed.model;
    let theirs = &published.model;
    let has_classes =
        ours.condition_size == 1000 || ours.condition_size == 0 && published.data.image_size == 256;
    has_classes
        && revealed.data.num_channels == 3
        && ours.nf == theirs.nf
        && ours.level_widths() == theirs.level_widths()
        && ours.num_res_blocks == theirs.num_res_blocks
        && shapes::attention_resolutions(levels, published.data.image_size) == theirs.attn_resolutions
        && ours.learn_sigma
        && ours.use_scale_shift_norm
        && ours.resblock_updown
}

/// Adds what no file reveals, and says what that is.
fn complete(revealed: Config, preset: Option<&str>, levels: &[Level], settings: &Settings) -> Result<Config> {
    let mut config = revealed;
    if let Some(preset) = preset {
        let mut published = Config::preset(preset)?;
        published.model.set_classes(Some(config.model.condition_size).filter(|&classes| classes > 0));
        config = published;
    } else if !settings.is_explicit("data.image_size") {
        config.data.image_size = usual_size(&config, levels)?;
    }
    // guided-diffusion goes by the number of heads unless it is given their width.
    if settings.is_explicit("model.num_heads") {
        config.model.num_head_channels = -1;
    }
    let model = &config.model;
    let heads = match model.num_head_channels {
        -1 => ("model.num_heads", model.num_heads.to_string()),
        width => ("model.num_head_channels", width.to_string()),
    };
    let is_cosine = model.noise_schedule == NoiseSchedule::Cosine;
    let unrevealed = [
        ("data.image_size", config.data.image_size.to_string()),
        heads,
        ("model.use_new_attention_order", model.use_new_attention_order.to_string()),
        ("model.noise_schedule", if is_cosine { "cosine" } else { "linear" }.into()),
        ("model.num_scales", model.num_scales.to_string()),
    ];
    let left_out = unrevealed.iter().filter(|(key, _)| !settings.is_explicit(key));
    let list = left_out.map(|(key, value)| format!("{key} = {value}")).collect::<Vec<_>>().join(", ");
    match preset {
        _ if list.is_empty() => {}
        Some(preset) => {
            report::note(format!("its shapes are those of the published {preset}, which has {list}"))
        }
        None => report::warn(format!(
            "it is not a published ADM, and its file does not tell these, so they are assumed: {list}. If it was \
             trained with others, set them, or its samples will be wrong"
        )),
    }
    Ok(config)
}

/// The image size for which guided-diffusion chooses these widths.
fn usual_size(config: &Config, levels: &[Level]) -> Result<usize> {
    for name in PUBLISHED {
        let published = Config::preset(name)?;
        let scaled = published.model.level_widths().into_iter().map(|width| width * config.model.nf);
        if scaled.eq(levels.iter().map(|level| level.width * published.model.nf)) {
            return Ok(published.data.image_size);
        }
    }
    anyhow::bail!(
        "an ADM file does not tell its image size, and its channel_mult is not a published one{}",
        advice::ways(&["add <data.image_size=N>"])
    )
}
