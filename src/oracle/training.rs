use super::*;
use crate::io::checkpoint::Role;
use crate::runtime::philox::Key;
use crate::train::{BoundObjective, Example, LossScale, Losses, Split, Trainer};

fn check(device: &Device, split: Split) {
    for run in read_json(&folder().join("training.json")).as_array().unwrap() {
        let case = read_json(&folder().join(format!("{}.json", run["case"].as_str().unwrap())));
        let mut objective = BoundObjective::new(
            &config_of(&[&case["config"], &run["set"], &serde_json::json!({"training.batch_size": 2})]),
            Role::Score,
            None,
        )
        .unwrap();
        objective.is_noise_given = true;
        let mut trainer = Trainer::new(objective.clone(), device, 2, None);
        trainer.split = split;
        for weights in [&trainer.state.weights, &trainer.state.average] {
            networks::fill_weights(&case, objective.parameters(), weights);
        }
        let features = objective.features().resolve(&trainer.state.weights).unwrap();
        let shape = objective.config.image_shape().with_n(2);
        let uploads = |step: usize, count: usize, gradient_scale: f64| -> Vec<Vec<f32>> {
            let x = fill_images(&format!("x.{step}"), shape, 1.0);
            let z = fill_images(&format!("z.{step}"), shape, 2.0);
            let times = fill(&format!("t.{step}"), 2, 0.5, 0.25);
            let size = shape.per_image();
            let example = |image: usize| Example {
                pixels: &x.values[image * size..][..size],
                noise: &z.values[image * size..][..size],
                t: times[image].into(),
                ..Example::default()
            };
            let examples = [example(0), example(1)];
            let key = Key { seed: 0, step: 0, first_image: 0 };
            examples
                .chunks(count)
                .map(|examples| {
                    objective
                        .pack(
                            &features,
                            examples,
                            count,
                            key,
                            LossScale { share: 0.5, gradient: gradient_scale },
                        )
                        .unwrap()
                })
                .collect()
        };
        (0..8).for_each(|step| {
            trainer.step(&uploads(step, split.micro_batch, trainer.gradient_scale())).unwrap()
        });
        let expect = |actual: f32, expected: &Value| {
            let error = (f64::from(actual) / expected.as_f64().unwrap() - 1.0).abs();
            assert!(error < tolerance(device, 1e-3), "{}: {actual} against {expected}", run["case"]);
        };
        let log = trainer.read_log(0).unwrap();
        assert_eq!(log.len(), 8);
        for (step, logged) in log.into_iter().enumerate() {
            expect(logged.loss, &run["loss"][step]);
            expect(logged.grad_norm, &run["grad_norm"][step]);
        }
        let mut losses = Losses::new(&objective, &trainer.state.average, device, 2).unwrap();
        expect(losses.of(&uploads(8, 2, 1.0)[0]).unwrap().iter().sum(), &run["ema_loss"]);
    }
}

const WHOLE: Split = Split { micro_batch: 2, rounds: 1, recompute: false };

#[test]
fn eight_steps_match() {
    check(&device(), WHOLE);
}

#[test]
fn accumulation_and_recomputation_change_nothing() {
    check(&device(), Split { micro_batch: 1, rounds: 2, recompute: true });
}

#[test]
fn on_wgpu_eight_steps_match() {
    wgpu_device().inspect(|device| check(device, WHOLE));
}
