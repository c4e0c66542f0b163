//! Suggestions for misspelt names.

/// The candidate that `word` most resembles, as a whole or by the part after its last dot or slash.
pub fn nearest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> &'a str {
    let last = |name: &str| name.rsplit(['.', '/']).next().unwrap_or_default().to_owned();
    let word: String = word.chars().take(100).collect();
    let distance = |name: &&str| {
        strsim::osa_distance(&word, name).min(1 + 2 * strsim::osa_distance(&last(&word), &last(name)))
    };
    candidates.min_by_key(distance).unwrap_or_default()
}

/// Our key for one of guided-diffusion's flags, and otherwise `key` itself.
pub fn our_key(key: String) -> String {
    let ours = match key.as_str() {
        "model.diffusion_steps" => "model.num_scales",
        "model.num_channels" => "model.nf",
        "model.channel_mult" => "model.ch_mult",
        "model.attention_resolutions" => "model.attn_resolutions",
        "model.image_size" => "data.image_size",
        _ => return key,
    };
    ours.into()
}
