//! Keys that are accepted and do nothing, whatever the other keys are.

use std::collections::{BTreeMap, BTreeSet};

use crate::advice;

/// What a configuration is about to be used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Training a score model, or storing the settings of one.
    Training,
    /// The same, for a model that another program trained.
    Import,
    ClassifierTraining,
    /// Running a trained model.
    Inference,
}

impl Purpose {
    /// Why `key` changes nothing for this purpose, if so.
    pub(super) fn why_idle(self, key: &str) -> Option<String> {
        let reason = match (self, key.split_once('.')?) {
            (Self::Training | Self::Inference, ("model", "use_new_attention_order")) => {
                "it says how an ADM file is laid out, so only an import reads it"
            }
            (Self::Training | Self::Import | Self::Inference, ("classifier", _)) => {
                "only the training of a classifier reads it"
            }
            (Self::ClassifierTraining, ("training", "huber_delta")) => "a classifier's loss is cross-entropy",
            (Self::ClassifierTraining, ("sampling", _)) => "a classifier draws nothing",
            (Self::ClassifierTraining, ("model", name)) => match name {
                "ema_rate" | "sigma_min" | "sigma_max" | "beta_min" | "beta_max" | "betas" | "num_scales" => {
                    return None;
                }
                _ => "the `classifier` section lays out this network",
            },
            (Self::Inference, ("training", name)) => match name {
                // These say what the output means, or how the held-out loss is taken.
                "sde" | "continuous" | "condition_dropout" | "likelihood_weighting" | "reduce_mean" => {
                    return None;
                }
                "time_shift" | "process_table" | "huber_delta" => return None,
                _ if name.starts_with("noise_") => return None,
                _ => "only training reads it",
            },
            (Self::Inference, ("optim", _) | ("data", "random_flip"))
            | (Self::Inference, ("model", "dropout" | "ema_rate" | "init_scale")) => "only training reads it",
            (Self::Inference, ("data", "path" | "labels" | "label_column" | "split")) => {
                let way = advice::ways(&[&format!("for the data of this call, use <{key}!>")]);
                return Some(format!("it describes the data that the model was trained on{way}"));
            }
            _ => return None,
        };
        Some(reason.into())
    }
}

/// Why a key that score_sde's configs have is not among ours, if `key` is one.
pub(super) fn why_foreign(key: &str) -> Option<&'static str> {
    Some(match key {
        "eval.begin_ckpt"
        | "eval.end_ckpt"
        | "eval.enable_sampling"
        | "eval.enable_loss"
        | "eval.enable_bpd"
        | "eval.bpd_dataset" => "evaluation takes its choices as arguments",
        "model.class_cond" => {
            "an ADM file tells whether it has classes, and training takes a condition from its data"
        }
        "device" => "the device is not part of the settings",
        "data.category" | "data.tfrecords_path" => "<data.path> chooses the images",
        "training.n_jitted_steps" => "only the JAX code reads it",
        _ => return None,
    })
}

/// One line for the keys that share a reason.
pub(super) fn describe_foreign(keys: &BTreeSet<String>) -> impl Iterator<Item = String> {
    let mut by_reason = BTreeMap::<_, Vec<&str>>::new();
    for key in keys {
        by_reason.entry(why_foreign(key).unwrap_or_default()).or_default().push(key);
    }
    by_reason.into_iter().map(|(reason, keys)| {
        let verb = if keys.len() == 1 { "has" } else { "have" };
        format!("{} {verb} no effect: {}", keys.join(", "), advice::word(reason))
    })
}
