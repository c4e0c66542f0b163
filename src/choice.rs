//! Enums whose values people choose by name, in config files, on the command line or from another language.

/// An enum with a name for each value.
pub trait Choice: Copy + 'static {
    /// Every value, in the order in which to list them.
    const ALL: &'static [Self];

    /// The value's name, followed by its other spellings.
    fn names(self) -> &'static [&'static str];
}

/// Defines enums that are a [`Choice`], and that serde and `Display` write by name.
///
/// A value is declared as `Variant = "name"`, or as `Variant = "name" | "alias"`.
macro_rules! choices {
    ($(
        $(#[$about:meta])*
        $name:ident { $($(#[$doc:meta])* $choice:ident = $text:literal $(| $alias:literal)*),* $(,)? }
    )*) => {$(
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        #[non_exhaustive]
        pub enum $name {$(
            #[doc = concat!("Written as `", $text, "`.")]
            $(#[$doc])*
            #[serde(rename = $text $(, alias = $alias)*)]
            $choice,
        )*}

        impl $crate::choice::Choice for $name {
            const ALL: &'static [Self] = &[$(Self::$choice),*];

            fn names(self) -> &'static [&'static str] {
                match self {
                    $(Self::$choice => &[$text $(, $alias)*],)*
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad($crate::choice::Choice::names(*self)[0])
            }
        }
    )*};
}

pub(crate) use choices;
