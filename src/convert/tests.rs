use std::sync::LazyLock;

use proptest::prelude::*;

use super::*;
use crate::config::Config;
use crate::io::checkpoint::Group;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/torch");

static TINY: LazyLock<Config> = LazyLock::new(|| {
    let mut settings = Settings::preset("quick").unwrap();
    settings.read_file(&Path::new(FIXTURES).join("tiny.toml")).unwrap();
    settings.finish().unwrap()
});

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_is_read_or_refused_by_name(
        name in prop::sample::select(&["zip.pth", "legacy.pth"][..]),
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
        end in prop::option::weighted(0.2, any::<prop::sample::Index>()),
    ) {
        let mut bytes = std::fs::read(Path::new(FIXTURES).join(name)).unwrap();
        edits.iter().for_each(|(index, byte)| *index.get_mut(&mut bytes) = *byte);
        bytes.truncate(end.map_or(bytes.len(), |end| end.index(bytes.len())));
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), bytes).unwrap();
        match open(file.path(), &TINY.clone().into()).and_then(Imported::into_weights) {
            Ok(checkpoint) => prop_assert!(end.is_none() && checkpoint.has(Group::Raw)),
            Err(error) => prop_assert!(error.to_string().contains(&*file.path().to_string_lossy())),
        }
    }
}
