//! The `UNet2DModel` that computes what one of our networks does, where there is one.

use std::f64::consts::SQRT_2;

use anyhow::{Result, bail, ensure};

use crate::config::{
    BlockType, ConditionKind, Config, DiffusersLayout, EmbeddingType, NetworkName, Prediction, Progressive,
    ProgressiveCombine, ProgressiveInput, SdeKind,
};

/// From this width on, score_sde's NCSN++ takes 32 groups, as diffusers always does.
const WIDTH_OF_32_GROUPS: usize = 128;

/// `config` with its network laid out as diffusers does. An error names every setting that diffusers lacks.
pub fn equivalent(config: &Config) -> Result<Config> {
    let mut lacking = lacking_in_model(config);
    let layout = config.model.diffusers.clone().unwrap_or_else(|| layout_of(config, &mut lacking));
    if !lacking.is_empty() {
        bail!(
            "diffusers has no {}. It runs what was imported from it, the `vp/ddpm` presets, and the `ve` presets with \
             both pyramids",
            lacking.join(", no ")
        );
    }
    let mut equivalent = config.clone();
    equivalent.model = config.model.effective();
    equivalent.model.name = NetworkName::Ncsnpp;
    equivalent.model.diffusers = Some(layout);
    let shape = config.image_shape();
    ensure!(
        shape.h.is_multiple_of(config.stride()) && shape.w.is_multiple_of(config.stride()),
        "diffusers does not pad images, and {}x{} does not divide by the network's stride of {}",
        shape.h,
        shape.w,
        config.stride()
    );
    Ok(equivalent)
}

fn names_of(facts: &[(bool, &'static str)]) -> Vec<&'static str> {
    facts.iter().filter(|(holds, _)| *holds).map(|&(_, name)| name).collect()
}

/// What the model does around its network.
fn lacking_in_model(config: &Config) -> Vec<&'static str> {
    let model = config.model.effective();
    let is_exploding = config.training.sde == SdeKind::Ve;
    let is_fourier = model.embedding_type == EmbeddingType::Fourier;
    let is_published = model.prediction == Prediction::Published;
    let is_unet = matches!(model.name, NetworkName::Ddpm | NetworkName::Ncsnpp) && model.custom.is_empty();
    names_of(&[
        (!is_unet || model.dims != 2, "such network"),
        (model.prediction == Prediction::Edm, "model.prediction = edm"),
        (config.training.sde == SdeKind::Subvp, "sub-VP SDE"),
        (!config.training.sde.is_published(), "pipeline of this network for a flow or a custom process"),
        (is_exploding && !config.training.continuous, "discrete VE SDE"),
        (is_exploding && !is_published, "VE model that predicts anything but the score"),
        (!is_exploding && is_fourier, "Fourier embedding under the VP SDE"),
        (
            is_published && model.scale_by_sigma != is_fourier,
            "model.scale_by_sigma apart from the Fourier embedding",
        ),
        (config.data.centered == is_exploding, "pipeline for this SDE with this data.centered"),
        (
            matches!(model.condition, ConditionKind::Paired | ConditionKind::Vector),
            "condition other than a class",
        ),
    ])
}

/// The layout nearest to a network of score_sde's. What it cannot express is added to `lacking`.
fn layout_of(config: &Config, lacking: &mut Vec<&'static str>) -> DiffusersLayout {
    let model = config.model.effective();
    let widths: Vec<usize> = model.ch_mult.iter().map(|multiple| model.nf * multiple).collect();
    let attends = |level: usize| model.attn_resolutions.contains(&(config.data.image_size >> level));
    let attention: Vec<bool> = (0..widths.len()).map(attends).collect();
    let has_pyramids = model.progressive == Progressive::OutputSkip
        && model.progressive_input == ProgressiveInput::InputSkip;
    lacking.extend(names_of(&[
        (model.ch_mult[0] != 1, "model.ch_mult that does not start with 1"),
        (!model.widths.is_empty() || model.rescale_timesteps, "model.widths or model.rescale_timesteps"),
        (!model.conditional, "model.conditional = false"),
    ]));
    let is_biggan = model.resblock_type == BlockType::Biggan;
    lacking.extend(if has_pyramids {
        let is_narrow =
            widths.iter().zip(&attention).any(|(&width, &attends)| attends && width < WIDTH_OF_32_GROUPS);
        names_of(&[
            (!is_biggan || !model.skip_rescale, "pyramids without BigGAN blocks and model.skip_rescale"),
            (
                !model.fir || model.fir_kernel != [1.0, 3.0, 3.0, 1.0],
                "pyramids without the filter [1, 3, 3, 1]",
            ),
            (model.progressive_combine != ProgressiveCombine::Sum, "model.progressive_combine = cat"),
            (is_narrow, "attention with fewer than 32 groups"),
            (model.use_scale_shift_norm, "model.use_scale_shift_norm with pyramids"),
        ])
    } else {
        let has_a_pyramid =
            model.progressive != Progressive::None || model.progressive_input != ProgressiveInput::None;
        let has_32_groups = model.name == NetworkName::Ddpm || model.nf >= WIDTH_OF_32_GROUPS;
        names_of(&[
            (has_a_pyramid, "pyramid other than output_skip with input_skip"),
            (
                is_biggan || model.fir || model.skip_rescale,
                "BigGAN blocks, model.fir or model.skip_rescale without pyramids",
            ),
            (!model.resamp_with_conv && widths.len() > 1, "model.resamp_with_conv = false"),
            (!has_32_groups, "number of groups that follows each layer's width"),
        ])
    });
    DiffusersLayout {
        widths,
        down_attention: attention.clone(),
        up_attention: attention,
        input_pyramid: has_pyramids,
        output_pyramid: has_pyramids,
        downsample_padding: 0,
        mid_block_scale_factor: if has_pyramids { SQRT_2 } else { 1.0 },
        attention_head_dim: 0,
        norm_num_groups: if has_pyramids { 0 } else { 32 },
        // Under `scale_shift`, the middle attention has a norm only if this is set.
        attn_norm_num_groups: if has_pyramids { 0 } else { 32 },
        norm_eps: 1e-6,
        freq_shift: 1.0,
        center_input_sample: !config.data.centered,
        ..DiffusersLayout::default()
    }
}
