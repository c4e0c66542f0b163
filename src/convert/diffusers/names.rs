//! Diffusers' names for our tensors.

/// Our layers within a part, with diffusers' names for them: today's, and then an older one.
const RESIDUAL_LAYERS: [(&str, &[&str]); 6] = [
    ("GroupNorm_0", &["norm1"]),
    ("Conv_0", &["conv1"]),
    ("Dense_0", &["time_emb_proj"]),
    ("GroupNorm_1", &["norm2"]),
    ("Conv_1", &["conv2"]),
    ("Conv_2", &["conv_shortcut"]),
];
const ATTENTION_LAYERS: [(&str, &[&str]); 5] = [
    ("GroupNorm_0", &["group_norm"]),
    ("NIN_0", &["to_q", "query"]),
    ("NIN_1", &["to_k", "key"]),
    ("NIN_2", &["to_v", "value"]),
    ("NIN_3", &["to_out.0", "proj_attn"]),
];

/// Parts have diffusers' names already. Only the layers within them differ.
pub fn their_names(ours: &str) -> Vec<String> {
    if ours == "condition.embedding.W" {
        return vec!["class_embedding.weight".into()];
    }
    let (layer, tensor) = ours.rsplit_once('.').unwrap_or_default();
    let tensor = if matches!(tensor, "W" | "weight") { "weight" } else { "bias" };
    let (part, inner) = layer.rsplit_once('.').unwrap_or_default();
    let layers = if part.contains(".attentions.") { &ATTENTION_LAYERS[..] } else { &RESIDUAL_LAYERS };
    match layers.iter().find(|(name, _)| *name == inner) {
        Some((_, theirs)) => theirs.iter().map(|inner| format!("{part}.{inner}.{tensor}")).collect(),
        None => vec![format!("{layer}.{tensor}")],
    }
}
