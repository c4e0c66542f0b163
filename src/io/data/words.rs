//! What the words in the name of a file, a folder or a key say about its part in a data set.

use std::cmp::Ordering;

use crate::schema::words::split_words;

/// Words that say nothing of which part of the data a name stands for.
const FILLERS: [&str; 9] = ["set", "data", "dataset", "split", "images", "image", "imgs", "img", "of"];
/// Suffixes that say only how something is stored.
const STORAGE_SUFFIXES: [&str; 11] =
    [".gz", ".tgz", ".tar", ".zip", ".npy", ".npz", ".pt", ".pth", ".parquet", ".csv", ".tsv"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Train,
    Test,
    Validation,
    /// A further split, such as unlabelled images.
    Other,
}

impl Role {
    pub fn of_word(word: &str) -> Option<Self> {
        match word {
            "train" | "training" | "trainset" | "trainval" => Some(Self::Train),
            "test" | "testing" | "testset" | "t10k" => Some(Self::Test),
            "val" | "valid" | "validation" | "valset" | "dev" | "eval" | "evaluation" | "holdout" => {
                Some(Self::Validation)
            }
            "extra" | "unlabeled" | "unlabelled" => Some(Self::Other),
            _ => None,
        }
    }

    /// The last word of `name` that names a split, so that a file says more than its folder.
    pub fn of_name(name: &str) -> Option<Self> {
        words(name).iter().rev().find_map(|word| Self::of_word(word))
    }

    pub fn is_held_out(self) -> bool {
        matches!(self, Self::Test | Self::Validation)
    }
}

/// A name without the suffixes that say how it is stored.
pub fn bare(mut name: &str) -> &str {
    while let Some(shorter) = STORAGE_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix)) {
        name = shorter;
    }
    name
}

/// The words of a name in lower case, without numbers: `xTrain_02` has `x` and `train`.
pub fn words(name: &str) -> Vec<String> {
    let mut words = Vec::new();
    for word in split_words(name).iter().map(String::as_str) {
        let word = if word == "t10k" { word } else { word.trim_matches(char::is_numeric) };
        // `Xtest` and `trainy` are two words too.
        let is_split = |rest: &&str| Role::of_word(rest).is_some();
        match word
            .strip_prefix(['x', 'y'])
            .filter(is_split)
            .or(word.strip_suffix(['x', 'y']).filter(is_split))
        {
            Some(split) => words.extend([word.replacen(split, "", 1), split.to_owned()]),
            None if word.is_empty() => {}
            None => words.push(word.to_owned()),
        }
    }
    words
}

/// What a name says besides its split: `b` for `trainB`, and nothing for `train_images_2017`.
pub fn beyond_split(name: &str) -> String {
    let mut words = words(bare(name));
    words.retain(|word| Role::of_word(word).is_none() && !FILLERS.contains(&word.as_str()));
    words.join("_")
}

/// Whether a file is one of many pieces of the same data, as `train-0007.tar` and `part_b.npy` are.
pub fn is_shard(name: &str) -> bool {
    const PIECES: [&str; 6] = ["shard", "part", "chunk", "batch", "fold", "file"];
    const CLASSES: [&str; 4] = ["class", "label", "digit", "category"];
    let name = bare(name);
    let mentions = |list: &[&str]| words(name).iter().any(|word| list.contains(&word.as_str()));
    let last = name.rsplit(['-', '_', '.', ' ']).next().unwrap_or_default();
    mentions(&PIECES) || (last.bytes().all(|byte| byte.is_ascii_digit()) && !mentions(&CLASSES))
}

/// Compares runs of digits as numbers, so that `2.png` comes before `10.png`.
pub fn compare_numerically(a: &[u8], b: &[u8]) -> Ordering {
    fn tokens(name: &[u8]) -> impl Iterator<Item = (u8, usize, &[u8])> {
        name.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()).map(|run| match run[0] {
            // Without its leading zeros, a longer number is a greater one.
            b'0'..=b'9' => {
                let digits = &run[run.iter().take_while(|&&digit| digit == b'0').count()..];
                (b'0', digits.len(), digits)
            }
            other => (other, 0, run),
        })
    }
    tokens(a).cmp(tokens(b)).then_with(|| a.cmp(b))
}
