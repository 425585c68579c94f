//! Losses, gradients and updates against PyTorch in double precision, from the same weights.

use burn::module::Module;
use burn::tensor::{Device, Tensor};

use super::classifier::Classifier;
use super::input::Input;
use super::pretrainer::{Draws, Objective, Pretrainer};
use super::tokenizer::{Target, Tokenizer};
use super::*;
use crate::hash::random;
use crate::models::{Step, Tally};
use crate::nn::kernels::Kernel;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::layers::Init;
use crate::nn::weights::{map_parameters, parameters};
use crate::nn::{tensor, values};
use crate::recording::{Signal, Window};
use crate::testing::{assert_close, reference};
use crate::train::optimiser::Optimiser;
use crate::train::recipe::Recipe;

const WINDOWS: usize = 5;

/// As `pattern` in `tests/reference/generate.py`.
fn pattern(name: &str, count: usize) -> Vec<f32> {
    let start = name.bytes().fold(0_u64, |hash, byte| hash.wrapping_mul(1_000_003).wrapping_add(byte.into()));
    let value = |index: u64| {
        let x = start.wrapping_add(index).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        ((x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB) >> 40) as f32 / 8_388_608.0 - 1.0
    };
    (0..count as u64).map(value).collect()
}

fn architecture(size: Size, modalities: &[Modality]) -> Architecture {
    Architecture {
        size,
        modalities: modalities.to_vec(),
        without: Vec::new(),
        seconds: 2,
        electrodes: ["CZ", "O1", "T7"].map(String::from).to_vec(),
        eye_scale: Some([[3.0, 0.25], [3.0, 0.5], [1.0, 4.0], [-1.0, 2.0]]),
    }
}

fn network<M: Module>(make: impl FnOnce(&mut Init) -> M) -> M {
    map_parameters(make(&mut Init { random: random(&0), device: Device::flex().autodiff() }), &mut |name, old| {
        let [rows, columns] = old.dims();
        let (centre, spread) = match name.rsplit('.').next().unwrap() {
            "gain" => (1.0, 0.2),
            "scale" => (0.3, 0.1),
            "temperature" => (0.07, 0.0),
            "weight" => (0.0, (3.0 / rows as f32).sqrt()),
            _ => (0.0, 0.2),
        };
        tensor(pattern(name, rows * columns).into_iter().map(|value| centre + spread * value).collect(), columns, &old.device())
    })
}

fn input(architecture: &Architecture) -> Input {
    let eeg: Vec<f32> = pattern("eeg", WINDOWS * 1200).into_iter().map(|value| 50.0 * value).collect();
    let sample = |(at, value): (usize, f32)| match (at / 2000, at / 500 % 4, at % 500) {
        (1, _, 100..140) => f32::NAN,
        (_, 0 | 1, _) => 3.0 + 0.5 * value,
        _ => 8.0 * value,
    };
    let eye: Vec<f32> = pattern("eye", WINDOWS * 2000).into_iter().enumerate().map(sample).collect();
    let signal = |names: &[&str], rate_hz, values: &[f32]| {
        Some(Signal { channels: names.iter().map(|&name| name.into()).collect(), rate_hz, values: values.to_vec() })
    };
    let window =
        |(eeg, eye)| [signal(&["T3", "unheard of", "Cz"], 200.0, eeg), signal(&crate::recording::eye::CHANNELS, 250.0, eye)];
    architecture.input(&eeg.chunks(1200).zip(eye.chunks(2000)).map(window).collect::<Vec<Window>>(), &Device::flex())
}

/// Every loss and every gradient is within 1e-4, and the same parameters have one.
fn compare<M: Module>(case: &str, mut network: M, loss: impl FnOnce(&mut M, &mut Step) -> Tensor<2>) {
    let (expected, mut tally) = (reference("e2mo"), Tally::default());
    let gradients =
        loss(&mut network, &mut Step { random: random(&0), learning: true, tally: &mut tally, windows: WINDOWS }).backward();
    let mut compared = 0;
    for (name, value) in tally.measures().into_iter().filter(|(name, _)| name.ends_with("loss")) {
        assert_close(&[value as f32], &expected.floats(&format!("{case}/{name}")), 1e-4);
        compared += 1;
    }
    for (name, parameter) in parameters(&network) {
        let Some(gradient) = parameter.grad(&gradients).map(values) else { continue };
        let dot = |other: &[f32]| gradient.iter().zip(other).map(|(a, b)| f64::from(a * b)).sum::<f64>();
        let found = [dot(&gradient).sqrt(), dot(&pattern(&format!("{name}?"), gradient.len()))];
        let wanted = expected.floats(&format!("{case}/{name}"));
        let off = (0..2).map(|at| (found[at] as f32 - wanted[at]).abs()).fold(0.0, f32::max);
        assert!(off <= 1e-4 * wanted[0] + 1e-8, "{case}/{name}: {found:?} is not {wanted:?}");
        compared += 1;
    }
    assert_eq!(compared, expected.0.tensors.keys().filter(|name| name.starts_with(&format!("{case}/"))).count());
}

#[test]
fn tokenizers_match_pytorch() {
    for (modality, second) in [(Modality::Eeg, Target::Spectrum), (Modality::Eye, Target::Features)] {
        let architecture = architecture(Size::Tiny, &[modality]);
        let mut features = pattern("features", WINDOWS * 31);
        features[3] = f32::NAN;
        let tokenizer = network(|init| Tokenizer::new(&architecture, 16, &[Target::Signal, second], init));
        compare(&format!("{}_tokenizer", modality.name()), tokenizer, |tokenizer, step| {
            tokenizer.loss(&input(&architecture), Some(tensor(features, 31, &Device::flex())), step)
        });
    }
}

#[test]
fn all_three_objectives_match_pytorch() {
    let all = [Objective::Masked, Objective::Contrast, Objective::Matching];
    for (case, size, sides, objectives) in
        [("eeg_only", Size::Tiny, 1, &all[..1]), ("tiny", Size::Tiny, 2, &all), ("base", Size::Base, 2, &all)]
    {
        let architecture = architecture(size, &Modality::ALL[..sides]);
        let of_patches =
            |what: &str| [("eeg", 6), ("eye", 8)].map(|(name, count)| pattern(&format!("{name} {what}"), WINDOWS * count));
        let codes = of_patches("codes").map(|values| values.into_iter().map(|value| (8.0 * (value + 1.0)) as u32).collect());
        let draws: Vec<f32> = pattern("draws", 2 * WINDOWS).into_iter().map(|value| (value + 1.0) / 2.0).collect();
        let draws = Draws {
            masks: vec![of_patches("mask").map(|values| values.into_iter().map(|value| value > 0.0).collect())],
            negatives: [draws[..WINDOWS].to_vec(), draws[WINDOWS..].to_vec()],
        };
        let pretrainer = network(|init| Pretrainer::new(&architecture, [Some(16), (sides > 1).then_some(16)], objectives, init));
        compare(case, pretrainer, |pretrainer, step| pretrainer.loss(&input(&architecture), &codes, &draws, step).unwrap());
    }
}

#[test]
fn fine_tuning_matches_pytorch_through_its_updates() {
    let architecture = architecture(Size::Tiny, &Modality::ALL);
    let loss =
        |classifier: &Classifier| CrossEntropy::new([0, 1, 1, 0, 1]).apply([classifier.logits(&input(&architecture), None)]);
    let mut classifier = network(|init| Classifier::new(&architecture, init));
    compare("classifier", classifier.clone(), |classifier, step| step.term("loss", loss(classifier)));

    let (recipe, mut optimiser) = (Recipe { weight_decay: 0.5, layer_decay: 0.65, ..Recipe::SMALL_COHORT }, Optimiser::default());
    let mut losses = Vec::new();
    for _ in 0..6 {
        losses.extend(values(loss(&classifier)));
        // Two equal batches must give the update of one.
        (0..2).for_each(|_| optimiser.accumulate(&classifier, &loss(&classifier)));
        classifier = optimiser.update(classifier, &recipe, 1e-3, &|name| architecture.layers_above(name)).unwrap();
    }
    assert_close(&losses, &reference("e2mo").floats("updates"), 1e-4);
}

#[test]
fn the_base_backbone_has_the_papers_size() {
    let architecture = architecture(Size::Base, &Modality::ALL);
    let millions = network(|init| Classifier::new(&architecture, init)).num_params() as f64 / 1e6;
    assert!((10.0..10.5).contains(&millions), "{millions}");
}
