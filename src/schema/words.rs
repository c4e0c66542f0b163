//! What the words of a heading say about its column, and which names are nearly the same.

use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

const LABEL_WORDS: [&str; 8] = ["label", "labels", "class", "classes", "category", "target", "y", "cls"];
/// Headings of a first column that only counts or names the rows.
const INDEX_HEADINGS: [&str; 8] =
    ["", "#", "id", "index", "rownames", "row.names", "unnamed: 0", "__index_level_0__"];
const KEY_WORDS: [&str; 7] = ["id", "uuid", "guid", "key", "index", "idx", "rowid"];
/// A column under one of these may count from 0 or 1 and still be a measurement.
const AXIS_WORDS: [&str; 14] = [
    "t", "x", "time", "step", "day", "week", "month", "year", "hour", "minute", "second", "age", "epoch",
    "frame",
];

/// The words of a name in lower case, with their digits: `xTrain_02` has `x`, `train` and `02`.
pub fn split_words(name: &str) -> Vec<String> {
    let mut spaced = String::with_capacity(name.len());
    let mut follows_lower_case = false;
    for letter in name.chars() {
        if follows_lower_case && letter.is_uppercase() {
            spaced.push(' ');
        }
        follows_lower_case = letter.is_lowercase();
        spaced.extend(letter.to_lowercase());
    }
    let words = spaced.split(|letter: char| !letter.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

/// Whether a heading says that its column holds classes, as `Label` and `class_id` do.
pub fn is_label_heading(heading: &str) -> bool {
    label_rank(heading).is_some()
}

/// How clearly it says so, where 0 is the clearest: `y` is just as often a coordinate.
pub fn label_rank(heading: &str) -> Option<usize> {
    let words = split_words(heading);
    let ([word] | [word, _]) = &words[..] else { return None };
    let is_qualified =
        words.get(1).is_none_or(|next| ["id", "idx", "index", "name"].contains(&next.as_str()));
    let place = LABEL_WORDS.iter().position(|known| known == word).filter(|_| is_qualified)?;
    Some(if word == "y" { LABEL_WORDS.len() } else { place })
}

pub fn is_index_heading(heading: &str) -> bool {
    INDEX_HEADINGS.contains(&heading.to_lowercase().as_str())
}

/// Whether a heading ends as those of keys do, as `PassengerId` and `order_key` do.
pub fn is_key_heading(heading: &str) -> bool {
    let words = split_words(heading);
    // `heat_index` is a measurement.
    let is_key = |last: &String| KEY_WORDS.contains(&last.as_str()) && (words.len() == 1 || last != "index");
    is_index_heading(heading) || words.last().is_some_and(is_key)
}

pub fn is_axis_heading(heading: &str) -> bool {
    split_words(heading).iter().any(|word| AXIS_WORDS.contains(&word.trim_end_matches('s')))
}

/// Two of `names` that differ only in letter case, spacing or punctuation. The sign of `A-` or `-1` is no punctuation.
pub fn similar_spellings(names: &[String]) -> Option<(&String, &String)> {
    let letters = |name: &String| {
        let folded = name.nfkc().collect::<String>().to_lowercase();
        let is_kept = |&(at, letter): &(usize, char)| match letter {
            '-' => at == 0 || at + 1 == folded.len(),
            '.' | ',' => folded[at + 1..].starts_with(|next: char| next.is_ascii_digit()),
            _ => !letter.is_whitespace() && !"_'’".contains(letter),
        };
        folded.char_indices().filter(is_kept).map(|(_, letter)| letter).collect::<String>()
    };
    let mut seen = HashMap::new();
    names.iter().find_map(|name| Some((seen.insert(letters(name), name)?, name)))
}
