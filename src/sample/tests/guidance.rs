//! Guidance by a classifier, conditions, and guidance without a classifier.

use super::*;
use crate::io::checkpoint::{Group, Header, Progress, Role};
use crate::models::{Classifier, Condition, save_weights};

/// `∇ ln p(first component | x)`.
struct FirstComponent(Mixture);

impl Score for FirstComponent {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> anyhow::Result<Field> {
        let joint = Mixture(self.0.0[..1].to_vec()).evaluate(step, x, t)?;
        let marginal = self.0.evaluate(step, x, t)?;
        Ok(step.sum(&[(1.0, &joint), (-1.0, &marginal)]))
    }
}

#[test]
fn guidance_by_bayes_rule_draws_the_class() {
    let methods = ["steps=300", "method=dpmpp steps=50"];
    for (sde, settings) in
        [SdeKind::Vp, SdeKind::Flow].into_iter().flat_map(|sde| methods.map(|method| (sde, method)))
    {
        let mut sampler = sampler(&two_modes(4), &config(sde, 4, 1), settings);
        sampler.add_likelihood(FirstComponent(two_modes(4)), 1.0);
        let (mean, deviation) = moments(sampler.sample(0..500).unwrap().values.into_iter());
        assert!((mean + 0.7).abs() < 0.01 && (deviation - 0.1).abs() < 0.01, "{mean} {deviation}");
    }
}

/// The guided score must differ from the plain one by the slope of the classifier's own log-probability.
#[test]
fn a_classifier_adds_the_gradient_of_its_log_probability() {
    let model = random_model("classifier.widen=1");
    let network = Architecture::classifier(model.config(), 3);
    let weights = network.parameters.zeros(&model.device);
    network.parameters.initialize(2, &[&weights]).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("classifier.safetensors");
    let header = Header {
        role: Role::Classifier { classes: 3 },
        config: model.config().clone(),
        progress: Progress::default(),
    };
    save_weights(&path, &header, &network.parameters, &[(Group::Raw, &weights)]).unwrap();
    let classifier = Classifier::open(&path, &model.device).unwrap();
    let x = waves(1, 0.7);
    let t = 0.3;
    let class = 1;
    let scale = 50.0;
    let level = Classifier::noise_level(model.config(), &Sde::new(model.config()), t);
    let log_probability = |pixel: usize, nudge: f32| {
        let mut moved = x.clone();
        moved.values[pixel] += nudge;
        let [_, logits] = classifier.features_and_logits(&moved, level).unwrap();
        f64::from(logits[class]) - logits.iter().map(|&logit| f64::from(logit).exp()).sum::<f64>().ln()
    };
    let slope = |pixel| scale * (log_probability(pixel, 1e-4) - log_probability(pixel, -1e-4)) / 2e-4;
    let expected: Vec<f32> = (0..9).map(|pixel| slope(pixel) as f32).collect();

    let mut sampler = Sampler::new(&model);
    let plain = sampler.score(&x, t).unwrap().values;
    sampler.guide(&classifier, class, scale).unwrap();
    let guided = sampler.score(&x, t).unwrap().values;
    let added: Vec<f32> = guided.iter().zip(&plain).map(|(guided, plain)| guided - plain).collect();
    assert_close(&added, &expected, 0.05);
}

fn conditional_model(kind: &str) -> Model {
    random_model(&format!("model.condition={kind} model.condition_size=3 training.condition_dropout=0.1"))
}

#[test]
fn classifier_free_guidance_blends_two_scores_within_its_interval() {
    let vectors = Images::new([3, 1, 1, 3], waves(1, 1.1).values).unwrap();
    for (kind, condition) in
        [("class", Condition::Classes(vec![2, 0, 1])), ("vector", Condition::Vectors(vectors))]
    {
        let model = conditional_model(kind);
        let x = waves(3, 0.7);
        let probe = waves(3, 1.9);
        let t = 0.3;
        let evaluate = |settings: &str| {
            let mut sampler = with(Sampler::new(&model), settings);
            sampler.condition(condition.clone()).unwrap();
            sampler.score_with_product(&x, t, &probe).unwrap().map(|images| images.values)
        };
        let conditional = evaluate("");
        assert_close(&conditional[0], &model.conditional_score(&x, t, &condition).unwrap().values, 1e-5);
        let unconditional = evaluate("guidance=0");
        assert!(distance(&conditional[0], &unconditional[0]) > 1e-3);
        // Noise over signal is 1.2 at this time.
        let guided = evaluate("guidance=30 guidance_min=1 guidance_max=2");
        for part in 0..2 {
            let pairs = conditional[part].iter().zip(&unconditional[part]);
            let blend: Vec<f32> = pairs.map(|(with, without)| without + 30.0 * (with - without)).collect();
            assert_close(&guided[part], &blend, 1e-3);
        }
        assert_eq!(evaluate("guidance=30 guidance_min=2"), conditional);
        assert_eq!(evaluate("guidance=0 guidance_max=1"), conditional);
    }
}

#[test]
fn classes_take_turns_only_in_a_plain_sample() {
    let model = conditional_model("class");
    let mut sampler = with(Sampler::new(&model), "steps=3");
    let in_turn = sampler.sample(2..6).unwrap();
    assert!(sampler.encode(&in_turn).unwrap_err().to_string().contains("needs one of 3 classes"));
    sampler.condition(Condition::Classes(vec![2, 0, 1, 2])).unwrap();
    assert_eq!(sampler.sample(2..6).unwrap(), in_turn);
    assert!(sampler.sample(0..3).unwrap_err().to_string().contains("4 conditions for 3"));
    sampler.condition(Condition::Classes(vec![0])).unwrap();
    assert_ne!(sampler.sample(2..6).unwrap(), in_turn);
    assert!(sampler.condition(Condition::Classes(vec![3])).is_err());

    let refusal =
        |model: Model, settings| with(Sampler::new(&model), settings).sample(0..1).unwrap_err().to_string();
    assert!(refusal(conditional_model("vector"), "").contains("needs a vector"));
    assert!(refusal(random_model(""), "guidance=2").contains("no condition"));
    assert!(
        refusal(random_model("model.condition=class model.condition_size=2"), "guidance=2")
            .contains("never trained")
    );
}

#[test]
fn each_example_may_have_a_time_of_its_own() {
    let model = conditional_model("class");
    let x = waves(3, 0.7);
    let classes = [2, 0, 1];
    let times = [0.3, 0.05, 0.6];
    // The last guides at only one of the times, so its examples cannot share a pass.
    for (settings, passes) in [("", 1), ("guidance=3", 1), ("guidance=3 guidance_min=1 guidance_max=2", 3)] {
        let mut sampler = with(Sampler::new(&model), settings);
        sampler.condition(Condition::Classes(classes.into())).unwrap();
        let denoised = sampler.denoise_each(&x, &times).unwrap();
        let scores = sampler.score_each(&x, &times).unwrap();
        assert_eq!(sampler.evaluations(), passes);
        assert!(
            sampler.score_each(&x, &times[..2]).unwrap_err().to_string().contains("2 noise levels for 3")
        );
        for (index, (class, t)) in classes.into_iter().zip(times).enumerate() {
            let one = |images: &Images| images.slice(index..index + 1);
            sampler.condition(Condition::Classes(vec![class])).unwrap();
            assert_close(&one(&scores).values, &sampler.score(&one(&x), t).unwrap().values, 1e-4);
            assert_close(&one(&denoised).values, &sampler.denoise(&one(&x), t).unwrap().values, 1e-4);
        }
    }
}
