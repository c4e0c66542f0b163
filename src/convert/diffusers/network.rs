//! A `UNet2DModel`'s settings as ours. What we cannot run is refused by the setting's name.

use anyhow::{Result, bail, ensure};

use super::keys::Keys;
use crate::config::{Config, DiffusersLayout, EmbeddingType, SdeKind};

const CANNOT_RUN: &str = "the engine cannot run";

/// The image size is 0 where the file gives none.
pub fn apply(keys: &Keys, config: &mut Config) -> Result<()> {
    keys.choice("_class_name", &["UNet2DModel"])?;
    keys.choice("act_fn", &["silu", "swish"])?;
    let scales_and_shifts =
        keys.choice("resnet_time_scale_shift", &["default", "scale_shift"])? == "scale_shift";
    ensure!(
        !keys.is_set("class_embed_type"),
        keys.refuse("class_embed_type", "the engine cannot run; it runs the table of num_class_embeds")
    );
    let classes: Option<usize> = keys.get("num_class_embeds", None)?;
    let embeddings: &[_] =
        if config.training.sde == SdeKind::Ve { &["positional", "fourier"] } else { &["positional"] };
    let is_fourier = keys.choice("time_embedding_type", embeddings)? == "fourier";
    let channels: usize = keys.get("in_channels", 3)?;
    let outputs: usize = keys.get("out_channels", 3)?;
    let learns_variance = outputs == channels.saturating_mul(2);
    ensure!(
        outputs == channels || learns_variance,
        keys.refuse("out_channels", "is neither in_channels nor, for a learned variance, twice that")
    );
    let (height, width) = match (keys.get("sample_size", None), keys.get("sample_size", (0, 0))) {
        (Ok(side), _) => (side.unwrap_or(0), 0),
        (Err(_), pair) => pair?,
    };
    let Config { data, model, .. } = config;
    data.dataset.clear();
    data.num_channels = channels;
    data.image_size = height;
    data.image_width = if width == height { 0 } else { width };

    let layout = layout(keys)?;
    model.embedding_type = if is_fourier { EmbeddingType::Fourier } else { EmbeddingType::Positional };
    model.scale_by_sigma = is_fourier;
    model.dropout = keys.get("dropout", 0.0)?;
    model.use_scale_shift_norm = scales_and_shifts;
    model.learn_sigma = learns_variance;
    model.set_classes(classes);
    model.num_res_blocks = keys.get("layers_per_block", 2)?;
    ensure!(
        (1..=64).contains(&model.num_res_blocks),
        keys.refuse("layers_per_block", "must be from 1 to 64")
    );
    model.ch_mult = vec![1; layout.widths.len()];
    model.attn_resolutions.clear();
    model.diffusers = Some(layout);
    Ok(())
}

fn layout(keys: &Keys) -> Result<DiffusersLayout> {
    let widths: Vec<usize> = keys.get("block_out_channels", vec![224, 448, 672, 896])?;
    ensure!(
        (1..=12).contains(&widths.len())
            && widths.iter().all(|width| (4..=1 << 16).contains(width) && width.is_multiple_of(4)),
        keys.refuse("block_out_channels", "must be 1 to 12 multiples of 4, up to 65536")
    );
    let (down_attention, input_pyramid) = blocks(keys, "Down", [false, true, true, true], widths.len())?;
    let (mut up_attention, output_pyramid) = blocks(keys, "Up", [true, true, true, false], widths.len())?;
    up_attention.reverse();
    let middle = keys.get("mid_block_type", Some("UNetMidBlock2D".to_owned()))?;
    ensure!(
        middle.as_ref().is_none_or(|name| name == "UNetMidBlock2D"),
        keys.refuse("mid_block_type", CANNOT_RUN)
    );
    let downsample_padding = keys.get("downsample_padding", 1)?;
    ensure!(downsample_padding <= 1, keys.refuse("downsample_padding", "must be 0 or 1"));
    let or_zero = |key, default| keys.get(key, default).map(Option::unwrap_or_default);
    Ok(DiffusersLayout {
        widths,
        down_attention,
        up_attention,
        input_pyramid,
        output_pyramid,
        resnet_downsampling: keys.choice("downsample_type", &["conv", "resnet"])? == "resnet",
        resnet_upsampling: keys.choice("upsample_type", &["conv", "resnet"])? == "resnet",
        downsample_padding,
        middle_block: middle.is_some(),
        add_attention: keys.get("add_attention", true)?,
        mid_block_scale_factor: keys.get("mid_block_scale_factor", 1.0)?,
        attention_head_dim: or_zero("attention_head_dim", Some(8))?,
        norm_num_groups: or_zero("norm_num_groups", Some(32))?,
        attn_norm_num_groups: or_zero("attn_norm_num_groups", None)?,
        time_embedding_dim: or_zero("time_embedding_dim", None)?,
        norm_eps: keys.get("norm_eps", 1e-5)?,
        freq_shift: keys.get("freq_shift", 0.0)?,
        center_input_sample: keys.get("center_input_sample", false)?,
    })
}

/// Whether each block of one side has attention, and whether they are the kind that carries a pyramid.
fn blocks(keys: &Keys, side: &str, default: [bool; 4], levels: usize) -> Result<(Vec<bool>, bool)> {
    let key = format!("{}_block_types", side.to_lowercase());
    let suffix = format!("{side}Block2D");
    let default = default.map(|attends| format!("{}{suffix}", if attends { "Attn" } else { "" }));
    let mut kinds = Vec::new();
    for name in keys.get(&key, default.to_vec())? {
        match name.strip_prefix("UNetRes").unwrap_or(&name).strip_suffix(&suffix) {
            Some(kind @ ("" | "Attn" | "Skip" | "AttnSkip")) => {
                kinds.push((kind.contains("Attn"), kind.contains("Skip")))
            }
            _ => bail!(
                "{key} has {name:.80}, which {CANNOT_RUN}; it runs {suffix}, plain or after Attn, Skip or AttnSkip"
            ),
        }
    }
    ensure!(kinds.len() == levels, keys.refuse(&key, "does not have a block for each of block_out_channels"));
    ensure!(
        kinds.iter().all(|kind| kind.1 == kinds[0].1),
        keys.refuse(&key, "mixes Skip blocks with others")
    );
    Ok((kinds.iter().map(|kind| kind.0).collect(), kinds[0].1))
}
