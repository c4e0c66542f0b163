use super::*;
use crate::models::Architecture;
use crate::sample::Schedule;
use crate::sde::Sde;

#[test]
fn presets_have_the_published_settings_and_sizes() {
    let lists = ["presets.json", "presets-ncsn.json"].map(|file| read_json(&folder().join(file)));
    let presets: Vec<_> = lists.iter().flat_map(|list| list.as_object().unwrap()).collect();
    assert_eq!(
        presets.len(),
        crate::config::preset_names()
            .filter(|name| name.starts_with(['v', 's']) && name.contains('/'))
            .count()
    );
    for (name, published) in presets {
        let preset = Config::preset(name).unwrap();
        let mut overridden = Settings::preset(name).unwrap();
        apply(&mut overridden, "", &published["config"]);
        assert_eq!(preset.differences(&overridden.finish().unwrap()), [], "{name}");
        assert_eq!(
            Architecture::new(&preset, None).unwrap().parameters.count(),
            published["parameters"],
            "{name}"
        );
    }
}

#[test]
fn marginals_and_predictors_match() {
    let expected = read_json(&folder().join("sde.json"));
    let sde = |row: &Value| Sde::new(&config_of(&[&serde_json::json!({"training.sde": row["sde"]})]));
    let expect = |row: &Value, key: &str, actual: f64| {
        let expected = row[key].as_f64().unwrap();
        assert!((actual - expected).abs() <= 1e-4 * expected.abs(), "{key} is {actual} in {row}");
    };
    for row in expected["marginals"].as_array().unwrap() {
        let sde = sde(row);
        let t = row["t"].as_f64().unwrap();
        for (key, actual) in [
            ("drift", sde.drift(t)),
            ("diffusion", sde.diffusion(t)),
            ("mean", sde.mean(t)),
            ("std", sde.std(t)),
        ] {
            expect(row, key, actual);
        }
    }
    for row in expected["predictors"].as_array().unwrap() {
        let schedule = Schedule::new(&sde(row), 1000);
        let step = row["step"].as_u64().unwrap() as usize;
        let update = schedule.update(serde_json::from_value(row["predictor"].clone()).unwrap(), false, step);
        [("t", schedule.time(step)), ("a", update.a), ("b", update.b), ("c", update.c)]
            .into_iter()
            .for_each(|(key, actual)| expect(row, key, actual));
    }
}
