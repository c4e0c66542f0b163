//! Writes `docs/settings.md` from the sections' own declarations, and holds it current.

use std::fmt::Write;
use std::path::Path;

use super::{ClassifierSize, Config, Data, DiffusersLayout, Eval, Network, Optim, Sampling, Training};
use crate::choice::Choice;

const INTRODUCTION: &str = "# Settings

Every key that `--set` and `--config` take. [Training](training.md#settings) says how they combine, and `engine presets NAME`
prints a preset's values. *Default* is what a file or a published preset starts from, which is score_sde's where it has the key.
*Quick* is given where the default preset differs.

This page is generated from the code: `UPDATE_DOCS=1 cargo test --release --lib config::reference` rewrites it.

`seed` stands before the sections. It decides all that is random, and is 42 by default.
";

/// One key, as its section declares it.
pub struct Key {
    pub name: &'static str,
    pub comment: &'static [&'static str],
    pub kind: String,
}

/// The values that a key takes, in a user's words.
pub trait Kind {
    fn describe() -> String;
}

impl<T: Choice> Kind for T {
    fn describe() -> String {
        T::ALL.iter().map(|choice| format!("`{}`", choice.names()[0])).collect::<Vec<_>>().join(", ")
    }
}

macro_rules! kinds {
    ($($kind:ty => $words:literal),*) => {$(
        impl Kind for $kind {
            fn describe() -> String {
                $words.into()
            }
        }
    )*};
}

kinds! {
    bool => "true or false", String => "text", f64 => "number", usize => "integer", u64 => "integer", i64 => "integer",
    Vec<f64> => "numbers", Vec<usize> => "integers", Vec<String> => "texts", Vec<bool> => "true or false for each",
    Option<DiffusersLayout> => "section"
}

fn value_in(config: &Config, path: &str) -> String {
    let table = toml::Value::try_from(config).unwrap();
    let value = path.split('.').try_fold(&table, |table, name| table.get(name));
    value.filter(|value| !value.is_table()).map_or(String::new(), |value| format!("`{value}`"))
}

fn page() -> String {
    let mut default = Config::default();
    let mut quick = Config::preset("quick").unwrap();
    default.model.diffusers = Some(DiffusersLayout::default());
    quick.model.diffusers = Some(DiffusersLayout::default());
    let mut page = INTRODUCTION.to_owned();
    for (section, keys) in [
        ("training", Training::keys()),
        ("optim", Optim::keys()),
        ("sampling", Sampling::keys()),
        ("data", Data::keys()),
        ("model", Network::keys()),
        ("model.diffusers", DiffusersLayout::keys()),
        ("classifier", ClassifierSize::keys()),
        ("eval", Eval::keys()),
    ] {
        writeln!(
            page,
            "\n## `{section}`\n\n| Key | Values | Default | Quick | Meaning |\n|---|---|---|---|---|"
        )
        .unwrap();
        for Key { name, comment, kind } in keys {
            let path = format!("{section}.{name}");
            assert!(!comment.is_empty(), "{path} has no comment");
            let usual = value_in(&default, &path);
            let own = Some(value_in(&quick, &path)).filter(|own| *own != usual).unwrap_or_default();
            writeln!(page, "| `{name}` | {kind} | {usual} | {own} | {} |", comment.concat().trim()).unwrap();
        }
    }
    page
}

#[test]
fn the_page_is_current() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/settings.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, page()).unwrap();
    }
    let stored = std::fs::read_to_string(&path).unwrap().replace("\r\n", "\n");
    assert!(stored == page(), "docs/settings.md is out of date; run this test with UPDATE_DOCS=1");
}
