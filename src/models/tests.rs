//! Whole networks: their gradients, their padding and their conditions.

use std::sync::Arc;

use super::*;
use crate::config::{Config, DiffusersLayout, Settings};
use crate::io::Images;
use crate::nn::finite_differences::{Differences, check};
use crate::oracle::device;
use crate::runtime::{Array, Shape};

/// The smallest U-Net that has every kind of part, with `assignments` on top.
fn tiny(assignments: &str) -> Config {
    let base = "data.image_size=4 data.num_channels=2 model.nf=8 model.ch_mult=[1,2] model.num_res_blocks=1 \
                model.attn_resolutions=[2] model.embedding_type=positional";
    let mut settings = Settings::from(Config::default());
    for assignment in base.split_whitespace().chain(assignments.split_whitespace()) {
        let (key, value) = assignment.split_once('=').unwrap();
        settings.set(key, value).unwrap();
    }
    settings.finish().unwrap()
}

fn check_score_network(name: &str, config: &Config) {
    let network = Architecture::new(config, None).unwrap();
    let x = config.image_shape().with_n(2);
    let mut shapes = vec![x, Shape::rows(2, network.features.width())];
    shapes.extend(ConditionInput::of(config).map(|input| input.shape(x)));
    check(name, &network.parameters, &shapes, Differences::SMOOTH, |pass, inputs| {
        let input = NetworkInput { x: inputs[0], noise_level: inputs[1], condition: inputs.get(2).copied() };
        let output = network.forward(pass, input);
        assert_eq!(output.shape, x.with_c(config.output_channels()));
        output
    });
}

#[test]
fn score_sde_networks_match_finite_differences() {
    for assignments in [
        "",
        "model.resblock_type=ddpm model.fir=false model.skip_rescale=false model.progressive_input=none",
        "model.progressive=output_skip model.progressive_input=input_skip model.progressive_combine=cat",
        "model.progressive=residual model.resblock_type=ddpm model.conditional=false",
    ] {
        check_score_network(assignments, &tiny(assignments));
    }
}

#[test]
fn diffusers_networks_match_finite_differences() {
    let mut config = tiny("model.learn_sigma=true");
    config.model.diffusers = Some(DiffusersLayout {
        widths: vec![8, 8],
        down_attention: vec![true, false],
        up_attention: vec![false, true],
        resnet_downsampling: true,
        middle_block: false,
        attention_head_dim: 4,
        norm_num_groups: 2,
        ..DiffusersLayout::default()
    });
    check_score_network("diffusers", &config);
}

#[test]
fn networks_for_conditions_signals_and_tables_match_finite_differences() {
    for assignments in [
        "model.condition=paired model.condition_size=3 data.image_size=3 data.image_width=2 model.ch_mult=[1,1]",
        "model.condition=class model.condition_size=3 model.dims=1 data.image_size=1 data.image_width=7",
        "model.condition=vector model.condition_size=2 model.name=mlp data.image_size=1 model.num_res_blocks=2",
    ] {
        check_score_network(assignments, &tiny(assignments));
    }
}

#[test]
fn adm_and_edm_match_finite_differences() {
    let class = "model.condition=class model.condition_size=3";
    for assignments in [
        "model.name=adm model.nf=32 model.ch_mult=[1] model.use_scale_shift_norm=true model.num_head_channels=16",
        "model.name=song_unet model.augment_dim=2 model.progressive=output_skip model.progressive_input=input_skip",
        "model.name=dhariwal_unet model.augment_dim=2",
    ] {
        check_score_network(assignments, &tiny(&format!("{class} {assignments}")));
    }
}

#[test]
fn ncsn_matches_finite_differences() {
    let ve = "training.sde=vesde training.continuous=false model.scale_by_sigma=true model.num_scales=3 model.nf=4";
    for name in ["ncsn", "ncsnv2_64"] {
        let config = tiny(&format!("{ve} model.name={name}"));
        let network = Architecture::new(&config, None).unwrap();
        check(
            name,
            &network.parameters,
            &[config.image_shape()],
            Differences::WITH_CORNERS,
            |pass, inputs| {
                let label = Array::from_values(pass.graph.device(), Shape::vector(1), &[1.0]).unwrap();
                let noise_level = pass.graph.bind(&label);
                network.forward(pass, NetworkInput { x: inputs[0], noise_level, condition: None })
            },
        );
    }
}

#[test]
fn the_classifier_matches_finite_differences() {
    let config = tiny("classifier.blocks_per_group=1 classifier.widen=1 data.image_size=3");
    let network = Architecture::classifier(&config, 3);
    let shapes = [config.image_shape().with_n(1), Shape::rows(1, network.features.width())];
    check("classifier", &network.parameters, &shapes, Differences::WITH_CORNERS, |pass, inputs| {
        let x = pass.standardize(inputs[0]);
        network.forward(pass, NetworkInput { x, noise_level: inputs[1], condition: None })
    });
}

fn fresh_model(config: &Config) -> Model {
    let device = device();
    let network = Arc::new(Architecture::new(config, None).unwrap());
    let weights = network.parameters.zeros(&device);
    network.parameters.initialize(1, &[&weights]).unwrap();
    Model::new(config, network, weights, &device).unwrap()
}

fn waves(shape: Shape, frequency: f32) -> Images {
    Images { shape, values: (0..shape.elements()).map(|index| (frequency * index as f32).sin()).collect() }
}

#[test]
fn each_example_is_scored_under_its_own_condition() {
    for kind in ["class", "paired", "vector"] {
        let config = tiny(&format!("model.condition={kind} model.condition_size=2 model.init_scale=1"));
        let model = fresh_model(&config);
        let x = waves(config.image_shape(), 0.7);
        let mut twice = x.clone();
        twice.append(&x);
        let condition = |entries: std::ops::Range<usize>| match kind {
            "class" => Condition::Classes(entries.collect()),
            "paired" => Condition::Paired(waves(Shape::new(2, 2, 2, 2), 1.3).slice(entries)),
            _ => Condition::Vectors(waves(Shape::rows(2, 2), 1.3).slice(entries)),
        };
        let both = model.conditional_score(&twice, 0.3, &condition(0..2)).unwrap();
        let distance = |a: &Images, b: &Images| {
            a.values.iter().zip(&b.values).map(|(a, b)| (a - b).abs()).fold(0.0, f32::max)
        };
        let second = model.conditional_score(&x, 0.3, &condition(1..2)).unwrap();
        assert!(distance(&both.slice(1..2), &second) < 1e-4, "{kind}");
        assert!(distance(&both.slice(0..1), &second) > 1e-2, "{kind}");
        assert!(model.score(&x, 0.3).unwrap_err().to_string().contains("conditional"));
    }
}

#[test]
fn a_condition_that_fine_tuning_adds_leaves_the_score_as_it_was() {
    use crate::io::checkpoint::{Checkpoint, Group, Header, Progress, Role};
    let config = tiny("model.init_scale=1");
    let model = fresh_model(&config);
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.safetensors");
    let header = Header { role: Role::Score, config: config.clone(), progress: Progress::default() };
    save_weights(&path, &header, &model.network.parameters, &[(Group::Ema, &model.weights)]).unwrap();
    let checkpoint = Checkpoint::open(&path).unwrap();
    let x = waves(config.image_shape(), 0.7);
    let expected = model.score(&x, 0.3).unwrap();
    for (kind, condition) in [
        ("class", Condition::Classes(vec![1])),
        ("paired", Condition::Paired(x.clone())),
        ("vector", Condition::Vectors(waves(Shape::vector(2), 1.0))),
    ] {
        let tuned = fresh_model(&tiny(&format!("model.condition={kind} model.condition_size=2")));
        let parameters = &tuned.network.parameters;
        assert!(load_weights(&checkpoint, Group::Ema, parameters, &tuned.weights).is_err());
        load_for_fine_tuning(&checkpoint, Group::Ema, parameters, &tuned.weights).unwrap();
        assert_eq!(tuned.conditional_score(&x, 0.3, &condition).unwrap(), expected, "{kind}");
    }
}
