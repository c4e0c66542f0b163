//! Writes a folder that diffusers' `from_pretrained` opens.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use safetensors::Dtype;
use safetensors::tensor::TensorView;
use serde_json::{Value, json};

use super::equivalent::equivalent;
use super::names::their_names;
use super::weights::STEM;
use crate::config::{
    ConditionKind, Config, DiffusersLayout, EmbeddingType, Method, Prediction, SdeKind, Variance,
};
use crate::io::checkpoint::{Checkpoint, Group, Role, StoredType, encode};
use crate::io::guard::check_output;
use crate::io::write_atomically;
use crate::models::Architecture;
use crate::nn::{Layout, Spec};
use crate::report;
use crate::sde::{Scales, Sde};

/// A tensor as diffusers stores it.
struct Stored {
    name: String,
    shape: Vec<usize>,
    dtype: Dtype,
    bytes: Vec<u8>,
}

pub fn export_diffusers(checkpoint: &Checkpoint, raw: bool, stored: StoredType, folder: &Path) -> Result<()> {
    let describe = || -> Result<Config> {
        ensure!(checkpoint.header.role == Role::Score, "it is {}", checkpoint.header.role);
        equivalent(&checkpoint.header.config)
    };
    let config =
        describe().with_context(|| format!("cannot export {} to diffusers", checkpoint.path.display()))?;
    let layout = config.model.diffusers.as_ref().context("it has no layout")?;
    ensure!(!folder.is_file(), "{} is a file; name a folder to write", folder.display());
    let index = folder.join(format!("unet/{STEM}.safetensors.index.json"));
    ensure!(
        !index.exists(),
        "diffusers would read {} in place of the new weights; name another folder",
        index.display()
    );

    let tensors = tensors(checkpoint, checkpoint.weights_group(raw)?, &config, stored)?;
    let mut views = Vec::new();
    for Stored { name, shape, dtype, bytes } in &tensors {
        views.push((name, TensorView::new(*dtype, shape.clone(), bytes)?));
    }
    let scheduler = scheduler(&config);
    let pipeline = json!({
        "_class_name": if config.training.sde == SdeKind::Ve { "ScoreSdeVePipeline" } else { "DDPMPipeline" },
        "scheduler": ["diffusers", scheduler["_class_name"]],
        "unet": ["diffusers", "UNet2DModel"],
    });
    let metadata = [("format".to_owned(), "pt".to_owned())].into();
    let files = [
        (format!("unet/{STEM}.safetensors"), safetensors::serialize(views, Some(metadata))?),
        ("unet/config.json".into(), serde_json::to_vec_pretty(&network(&config, layout))?),
        ("scheduler/scheduler_config.json".into(), serde_json::to_vec_pretty(&scheduler)?),
        ("model_index.json".into(), serde_json::to_vec_pretty(&pipeline)?),
    ];
    files.iter().try_for_each(|(name, _)| check_output(&folder.join(name), &[&checkpoint.path]))?;
    for (name, bytes) in files {
        write_atomically(&folder.join(name), |file| Ok(file.write_all(&bytes)?))?;
    }
    if has_null_class(&config) {
        report::note(format!("class {} stands for no class, for guidance", config.model.condition_size));
    }
    Ok(())
}

/// Whether the model has learnt to do without its class. Diffusers needs a row of zeros for that.
fn has_null_class(config: &Config) -> bool {
    config.model.condition == ConditionKind::Class && config.training.condition_dropout > 0.0
}

/// Both networks list their tensors in the order in which they run, so the two lists are walked together.
fn tensors(
    checkpoint: &Checkpoint,
    group: Group,
    config: &Config,
    stored: StoredType,
) -> Result<Vec<Stored>> {
    let own = &checkpoint.header.config;
    let ours = Architecture::new(own, None)?.parameters;
    let theirs = Architecture::new(config, None)?.parameters;
    let has_pyramids = config.model.diffusers.as_ref().is_some_and(|layout| layout.output_pyramid);
    // On the way up, diffusers attends after each block and score_sde only after the last. Attention with an output
    // of zero changes nothing.
    let last_attention = format!(".attentions.{}.", config.model.num_res_blocks);
    let is_added = |spec: &Spec| {
        let is_up_attention = spec.name.starts_with("up_blocks.") && spec.name.contains(".attentions.");
        own.model.diffusers.is_none()
            && !has_pyramids
            && is_up_attention
            && !spec.name.contains(&last_attention)
    };
    let mut sources = ours.specs().iter();
    let mut tensors = Vec::new();
    for spec in theirs.specs() {
        let shape = spec.param.shape;
        let mut values = if is_added(spec) {
            vec![0.0; shape.elements()]
        } else {
            let source =
                sources.next().with_context(|| format!("the network has nothing for {}", spec.name))?;
            checkpoint.read(group, &source.name, shape.into())?
        };
        let (name, shape) = if spec.is_for_condition() {
            let rows = shape.w + usize::from(has_null_class(config));
            values.iter_mut().for_each(|value| *value *= own.model.class_gain as f32);
            values.resize(rows * shape.c, 0.0);
            (their_names(&spec.name).swap_remove(0), vec![rows, shape.c])
        } else {
            let layout = if spec.layout == Layout::Nin { Layout::Linear } else { spec.layout };
            values = layout.export(shape, &values);
            (their_names(&spec.name).swap_remove(0), layout.published_shape(shape))
        };
        let stored = if spec.is_trainable() { stored } else { StoredType::F32 };
        let dtype = match stored {
            StoredType::F32 => Dtype::F32,
            StoredType::F16 => Dtype::F16,
            StoredType::Bf16 => Dtype::BF16,
        };
        let bytes = encode(&values, stored).with_context(|| format!("cannot store {name}"))?;
        tensors.push(Stored { name, shape, dtype, bytes });
    }
    ensure!(sources.next().is_none(), "diffusers' network has no place for some of the tensors");
    Ok(tensors)
}

/// The settings of the `UNet2DModel`.
fn network(config: &Config, layout: &DiffusersLayout) -> Value {
    let model = &config.model;
    let shape = config.image_shape();
    let block = |attends: bool, has_pyramid: bool, side: &str| {
        format!("{}{}{side}Block2D", if attends { "Attn" } else { "" }, if has_pyramid { "Skip" } else { "" })
    };
    let down: Vec<_> =
        layout.down_attention.iter().map(|&attends| block(attends, layout.input_pyramid, "Down")).collect();
    let up: Vec<_> = layout
        .up_attention
        .iter()
        .rev()
        .map(|&attends| block(attends, layout.output_pyramid, "Up"))
        .collect();
    let or_none = |count: usize| (count > 0).then_some(count);
    let resampling = |in_block: bool| if in_block { "resnet" } else { "conv" };
    let classes = (model.condition == ConditionKind::Class).then_some(model.condition_size);
    json!({
        "_class_name": "UNet2DModel",
        "sample_size": if shape.h == shape.w { json!(shape.h) } else { json!([shape.h, shape.w]) },
        "in_channels": shape.c,
        "out_channels": config.output_channels(),
        "center_input_sample": layout.center_input_sample,
        "time_embedding_type": if model.embedding_type == EmbeddingType::Fourier { "fourier" } else { "positional" },
        "time_embedding_dim": or_none(layout.time_embedding_dim),
        "freq_shift": layout.freq_shift,
        "flip_sin_to_cos": false,
        "down_block_types": down,
        "mid_block_type": layout.middle_block.then_some("UNetMidBlock2D"),
        "up_block_types": up,
        "block_out_channels": layout.widths,
        "layers_per_block": model.num_res_blocks,
        "mid_block_scale_factor": layout.mid_block_scale_factor,
        "downsample_padding": layout.downsample_padding,
        "downsample_type": resampling(layout.resnet_downsampling),
        "upsample_type": resampling(layout.resnet_upsampling),
        "dropout": model.dropout,
        "act_fn": "silu",
        "attention_head_dim": or_none(layout.attention_head_dim),
        "norm_num_groups": or_none(layout.norm_num_groups),
        "attn_norm_num_groups": or_none(layout.attn_norm_num_groups),
        "norm_eps": layout.norm_eps,
        "resnet_time_scale_shift": if model.use_scale_shift_norm { "scale_shift" } else { "default" },
        "add_attention": layout.add_attention,
        "num_class_embeds": classes.map(|classes| classes + usize::from(has_null_class(config))),
    })
}

/// The settings of the scheduler that is nearest to the model's own sampler.
fn scheduler(config: &Config) -> Value {
    let Config { model, sampling, training, .. } = config;
    if training.sde == SdeKind::Ve {
        return json!({
            "_class_name": "ScoreSdeVeScheduler",
            "num_train_timesteps": model.num_scales,
            "sigma_min": model.sigma_min,
            "sigma_max": model.sigma_max,
            "snr": sampling.snr,
            "correct_steps": sampling.n_steps_each,
        });
    }
    let betas = betas(config);
    let mut scheduler = json!({
        "_class_name": match sampling.method {
            Method::Pc => "DDPMScheduler",
            Method::Dpmpp => "DPMSolverMultistepScheduler",
            _ => "DDIMScheduler",
        },
        "num_train_timesteps": betas.len(),
        "trained_betas": betas,
        "prediction_type": match model.prediction {
            Prediction::Velocity => "v_prediction",
            Prediction::Sample => "sample",
            _ => "epsilon",
        },
        "clip_sample": sampling.clip || sampling.clip_sample,
        "clip_sample_range": sampling.clip_range,
        "thresholding": sampling.thresholding,
        "dynamic_thresholding_ratio": sampling.threshold_ratio,
        "sample_max_value": sampling.threshold_max,
        "steps_offset": sampling.steps_offset,
        "set_alpha_to_one": sampling.set_alpha_to_one,
        "variance_type": match sampling.variance_type {
            _ if model.learn_sigma => "learned_range",
            Variance::FixedLarge => "fixed_large",
            _ => "fixed_small",
        },
    });
    if sampling.spacing.is_of_timesteps() {
        scheduler["timestep_spacing"] = sampling.spacing.to_string().into();
    }
    scheduler
}

/// Each timestep's β. A continuous model is told 999 t, so timestep k gets the noise of the time k / 999.
fn betas(config: &Config) -> Vec<f64> {
    let sde = Sde::new(config);
    if !config.training.continuous {
        let scales = Scales::new(&sde, config.model.num_scales);
        return (0..scales.count()).map(|index| scales.beta(index)).collect();
    }
    let signal = |step: usize| sde.mean((step as f64 / 999.0).max(1e-4)).powi(2);
    (0..1000).map(|step| 1.0 - signal(step) / if step == 0 { 1.0 } else { signal(step - 1) }).collect()
}
