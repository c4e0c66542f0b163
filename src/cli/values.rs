//! Parsers for the values of flags.

/// Lets flags take enums that are a [`Choice`](crate::choice::Choice).
macro_rules! value_enums {
    ($($name:ty),*) => {$(
        impl clap::ValueEnum for $name {
            fn value_variants<'a>() -> &'a [Self] {
                <Self as $crate::choice::Choice>::ALL
            }

            fn to_possible_value(&self) -> Option<clap::builder::PossibleValue> {
                let (name, aliases) = $crate::choice::Choice::names(*self).split_first()?;
                Some(clap::builder::PossibleValue::new(name).aliases(aliases))
            }
        }
    )*};
}

pub(super) use value_enums;

/// Any type of ours that parses itself.
pub fn parse<T: std::str::FromStr<Err = anyhow::Error>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: anyhow::Error| error.to_string())
}

/// A count from the command line: at least 1, and small enough to index noise by.
pub fn positive(text: &str) -> Result<usize, String> {
    text.parse()
        .ok()
        .filter(|count| (1..=1 << 30).contains(count))
        .ok_or("it must be a whole number from 1 to 2^30".into())
}
