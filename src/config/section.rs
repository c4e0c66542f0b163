//! How a section of the configuration is declared: its keys with their defaults, getters and setters.

use std::collections::BTreeSet;

/// Sets the keys of one section, and records that they were set on purpose.
///
/// Each method is named after its key. It takes a value, or an `Option` whose `None` leaves the key alone.
pub struct Setter<'a, Section> {
    pub(super) section: &'a mut Section,
    pub(super) name: &'static str,
    pub(super) explicit: &'a mut BTreeSet<String>,
}

/// Defines a section from its keys, each with a type and a default. What is `fitted` is no key, and is not written.
macro_rules! section {
    (
        $(#[$about:meta])*
        $name:ident {
            $($(#[doc = $doc:literal])* $(#[serde $serde:tt])? $key:ident: $kind:ty = $default:expr,)*
        }
        $($(#[doc = $fitted_doc:literal])* fitted $fitted:ident: $fitted_kind:ty;)?
    ) => {
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[doc = $doc])* $(#[serde $serde])? pub(crate) $key: $kind,)*
            $($(#[doc = $fitted_doc])* #[serde(skip)] pub(crate) $fitted: $fitted_kind,)?
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* $($fitted: Default::default(),)? }
            }
        }

        impl $name {$(
            #[doc = concat!("The value of `", stringify!($key), "`.")]
            $(#[doc = $doc])*
            pub fn $key(&self) -> $kind {
                Clone::clone(&self.$key)
            }
        )*}

        #[cfg(test)]
        impl $name {
            pub(super) fn keys() -> Vec<$crate::config::reference::Key> {
                use $crate::config::reference::{Key, Kind};
                vec![$(Key { name: stringify!($key), comment: &[$($doc),*], kind: <$kind>::describe() }),*]
            }
        }

        impl $crate::config::section::Setter<'_, $name> {$(
            #[doc = concat!("Sets `", stringify!($key), "`.")]
            $(#[doc = $doc])*
            pub fn $key(self, value: impl Into<Option<$kind>>) -> Self {
                if let Some(value) = value.into() {
                    self.section.$key = value;
                    self.explicit.insert(format!("{}.{}", self.name, stringify!($key)));
                }
                self
            }
        )*}
    };
}

/// Returns an error unless each `section.key` is within its range. NaN is in none.
macro_rules! within {
    ($($section:ident . $key:ident in $range:expr),* $(,)?) => {$(
        let range = $range;
        anyhow::ensure!(
            range.contains(&$section.$key),
            "{}.{} is {}, and must be from {:?} to {:?}",
            stringify!($section), stringify!($key), $section.$key, range.start(), range.end()
        );
    )*};
}

pub(super) use {section, within};

/// Checks a key that score_sde lets vary, and of which one value is built. `names` are that value's spellings.
pub(super) fn only_built(key: &str, value: &str, names: &[&str]) -> anyhow::Result<()> {
    anyhow::ensure!(
        names.iter().any(|name| name.eq_ignore_ascii_case(value)),
        "{key} is `{value}`, and only `{}` is built",
        names[0]
    );
    Ok(())
}

/// Why some keys of score_sde have no effect here.
pub(super) const NEVER_READ: &str = "the published code never reads it either";
