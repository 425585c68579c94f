//! Losses, gradients and updates against PyTorch in double precision, from the same weights; and
//! several processes against one.

use burn::module::Module;
use burn::tensor::{Device, Tensor};

use super::architecture::{Architecture, Readout, Size};
use super::backbone::Backbone;
use super::classifier::Classifier;
use super::input::Input;
use super::pretrainer::{Draws, Fetch, Objective, Pretrainer, Surroundings};
use super::tokenizer::{Target, Tokenizer};
use crate::base::hash::random;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::peers::{Alone, Peers, Shard, threads};
use crate::nn::weights::{Weights, parameters};
use crate::nn::{tensor, values};
use crate::recording::{Modality, Paired, Signal, Window, eye};
use crate::testing::{assert_close, reference};
use crate::training::optimiser::Optimiser;
use crate::training::recipe::Recipe;
use crate::training::step::{Step, Tally};
use crate::training::testing::{self, network, pattern};

const WINDOWS: usize = 5;
/// Two seconds of three electrodes, and of the four eye channels.
const PATCHES: Paired<usize> = Paired { eeg: 6, eye: 8 };
const CODEBOOK: usize = 16;

fn architecture(size: Size, modalities: &[Modality]) -> Architecture {
    Architecture {
        size,
        modalities: modalities.to_vec(),
        without: Vec::new(),
        seconds: 2,
        electrodes: ["CZ", "O1", "T7"].map(String::from).to_vec(),
        eye_scale: Some([[3.0, 0.25], [3.0, 0.5], [1.0, 4.0], [-1.0, 2.0]]),
        ..Architecture::default()
    }
}

fn input(architecture: &Architecture) -> Input {
    architecture.input(&windows(), &Device::flex())
}

/// With an electrode under its old name, an unknown one, and a blink in the second window.
fn windows() -> Vec<Window> {
    let eeg: Vec<f32> =
        pattern("eeg", WINDOWS * 1200).into_iter().map(|value| 50.0 * value).collect();
    let sample = |(at, value): (usize, f32)| match (at / 2000, at / 500 % 4, at % 500) {
        (1, _, 100..140) => f32::NAN,
        (_, 0 | 1, _) => 3.0 + 0.5 * value,
        _ => 8.0 * value,
    };
    let eye: Vec<f32> =
        pattern("eye", WINDOWS * 2000).into_iter().enumerate().map(sample).collect();

    let signal = |names: &[&str], rate_hz, values: &[f32]| {
        Some(Signal {
            channels: names.iter().map(|&name| name.into()).collect(),
            rate_hz,
            values: values.to_vec(),
        })
    };
    let window = |(eeg, eye)| Window {
        eeg: signal(&["T3", "unheard of", "Cz"], 200.0, eeg),
        eye: signal(&eye::CHANNELS, 250.0, eye),
    };
    eeg.chunks(1200).zip(eye.chunks(2000)).map(window).collect()
}

fn alone(fetch: Fetch<'_>) -> Surroundings<'_> {
    Surroundings { fetch, recordings: &[0, 1, 0, 1, 0], other_batches: &[], batches: 1 }
}

fn compare<M: Module>(case: &str, network: M, loss: impl FnOnce(&mut M, &mut Step) -> Tensor<2>) {
    testing::compare(&reference("e2mo"), case, WINDOWS, network, loss);
}

#[test]
fn tokenizers_match_pytorch() {
    let cases = [(Modality::Eeg, Target::Spectrum), (Modality::Eye, Target::Features)];
    for (modality, second) in cases {
        let architecture = architecture(Size::Tiny, &[modality]);
        let mut features = pattern("features", WINDOWS * 31);
        features[3] = f32::NAN;
        let features = tensor(features, 31, &Device::flex());

        let targets = [Target::Signal, second];
        let tokenizer = network(|init| Tokenizer::new(&architecture, CODEBOOK, &targets, init));
        compare(&format!("{}_tokenizer", modality.name()), tokenizer, |tokenizer, step| {
            tokenizer.loss(&input(&architecture), Some(features), 1.0, step)
        });
    }
}

/// The reference's value for each patch, converted.
fn per_patch<T>(what: &str, convert: impl Fn(f32) -> T) -> Paired<Vec<T>> {
    Paired::from_fn(|modality| {
        let values = pattern(&format!("{} {what}", modality.name()), WINDOWS * PATCHES[modality]);
        values.into_iter().map(&convert).collect()
    })
}

#[test]
fn all_three_objectives_match_pytorch() {
    let codes = per_patch("codes", |value| (8.0 * (value + 1.0)) as u32);
    let numbers: Vec<f32> =
        pattern("draws", 2 * WINDOWS).into_iter().map(|value| (value + 1.0) / 2.0).collect();
    let draws = Draws {
        masks: vec![per_patch("mask", |value| value > 0.0)],
        negatives: Paired { eye: numbers[..WINDOWS].to_vec(), eeg: numbers[WINDOWS..].to_vec() },
    };

    for (case, size, modalities, objectives) in [
        ("eeg_only", Size::Tiny, &[Modality::Eeg][..], &[Objective::Masked][..]),
        ("tiny", Size::Tiny, &Modality::PAIR, &Objective::OF_PAPER),
        ("base", Size::Base, &Modality::PAIR, &Objective::OF_PAPER),
    ] {
        let architecture = architecture(size, modalities);
        let codebooks =
            Paired::from_fn(|modality| architecture.reads(modality).then_some(CODEBOOK));
        let pretrainer =
            network(|init| Pretrainer::new(&architecture, codebooks, objectives, init));
        compare(case, pretrainer, |pretrainer, step| {
            let fetch = |_, _: &[usize]| unreachable!("one process has the whole batch");
            pretrainer
                .loss(&input(&architecture), &codes, &draws, &alone(&fetch), step)
                .unwrap()
                .unwrap()
        });
    }
}

#[test]
fn fine_tuning_matches_pytorch_through_its_updates() {
    let architecture = architecture(Size::Tiny, &Modality::PAIR);
    let loss = |classifier: &Classifier| {
        CrossEntropy::new([0, 1, 1, 0, 1]).apply([classifier.logits(&input(&architecture), None)])
    };
    let mut classifier = network(|init| Classifier::new(&architecture, init));
    compare("classifier", classifier.clone(), |classifier, step| {
        step.term("loss", loss(classifier))
    });

    let recipe = Recipe { weight_decay: 0.5, layer_decay: 0.65, ..Recipe::SMALL_COHORT };
    let layers_above = |name: &str| architecture.layers_above(name);
    let mut optimiser = Optimiser::default();
    let mut losses = Vec::new();
    for _ in 0..6 {
        losses.extend(values(loss(&classifier)));

        // Two equal batches must give the update of one.
        optimiser.accumulate(&classifier, &loss(&classifier));
        optimiser.accumulate(&classifier, &loss(&classifier));
        classifier = optimiser.update(classifier, &recipe, 1e-3, &layers_above, &Alone).unwrap();
    }
    assert_close(&losses, &reference("e2mo").floats("updates"), 1e-4);
}

#[test]
fn the_base_backbone_has_the_papers_size() {
    let architecture = architecture(Size::Base, &Modality::PAIR);
    let millions = network(|init| Classifier::new(&architecture, init)).num_params() as f64 / 1e6;
    assert!((10.0..10.5).contains(&millions), "{millions}");
}

/// What one rank knows after a step.
struct Outcome {
    /// Of the whole batch.
    losses: Vec<f32>,
    /// For each parameter, summed over all ranks.
    gradients: Vec<Vec<f32>>,
    weights: Weights,
}

fn shared_step<M: Module>(
    peers: &dyn Peers,
    mut network: M,
    loss: impl FnOnce(&mut M, &mut Step) -> Tensor<2>,
) -> Outcome {
    let mut tally = Tally::default();
    let shard = Shard::new(peers, WINDOWS);
    let mut step =
        Step { random: random(&0), learning: true, tally: &mut tally, shard, progress: 0.0 };
    let gradients = (loss(&mut network, &mut step) * step.shard.weight()).backward();

    let pooled = peers.exchange(&tally).unwrap().into_iter().fold(Tally::default(), Tally::merge);
    let losses = pooled.measures().into_iter().filter(|(name, _)| name.ends_with("loss"));
    let summed = |(_, parameter): (String, Tensor<2>)| {
        peers.sum(values(parameter.grad(&gradients).unwrap_or_else(|| parameter.zeros_like())))
    };
    Outcome {
        losses: losses.map(|(_, value)| value as f32).collect(),
        gradients: parameters(&network).into_iter().map(summed).collect(),
        weights: Weights::of(&network),
    }
}

/// Five windows make uneven shards for two ranks, and leave two of seven without any.
fn assert_ranks_agree<M: Module>(
    make: impl Fn() -> M + Sync,
    loss: impl Fn(&mut M, &mut Step) -> Tensor<2> + Sync,
) {
    let alone = shared_step(&Alone, make(), &loss);
    assert!(!alone.losses.is_empty() && !alone.gradients.is_empty());

    for size in [2, 7] {
        let ranks = threads::run(size, |peers| shared_step(peers, make(), &loss));
        assert_eq!(ranks.len(), size);

        for rank in ranks {
            assert_close(&rank.losses, &alone.losses, 1e-5);
            for (found, expected) in rank.gradients.iter().zip(&alone.gradients) {
                assert_close(found, expected, 2e-3);
            }
            assert_close(&rank.gradients.concat(), &alone.gradients.concat(), 1e-5);
            for (name, expected) in &alone.weights.tensors {
                assert_close(&rank.weights.tensors[name].values, &expected.values, 1e-5);
            }
        }
    }
}

#[test]
fn ranks_together_find_the_gradient_of_the_whole_batch() {
    let architecture = architecture(Size::Tiny, &Modality::PAIR);
    let device = Device::flex();
    let codebooks = Paired::from_fn(|_| Some(CODEBOOK));
    let fetch = |wanted: Modality, rows: &[usize]| {
        let windows: Vec<Window> = rows.iter().map(|&row| windows().remove(row)).collect();
        let mut input = Input::default();
        input[wanted] = architecture.input(&windows, &device)[wanted].take();
        Ok(input)
    };

    let objectives = [&Objective::OF_PAPER[..], &[Objective::Recording]].concat();
    assert_ranks_agree(
        || network(|init| Pretrainer::new(&architecture, codebooks, &objectives, init)),
        |pretrainer, step| {
            let input = architecture.input(step.shard.own(&windows()), &device);
            let codes = PATCHES.map(|count| {
                let all: Vec<u32> = (0..WINDOWS * count).map(|at| (at % CODEBOOK) as u32).collect();
                step.shard.own(&all).to_vec()
            });
            let draws = Draws::new(&input, &step.shard, 0.5, false, &mut random(&1));
            pretrainer.loss(&input, &codes, &draws, &alone(&fetch), step).unwrap().unwrap()
        },
    );
}

#[test]
fn ranks_together_move_and_revive_the_same_codes() {
    let architecture = architecture(Size::Tiny, &[Modality::Eeg]);
    assert_ranks_agree(
        || network(|init| Tokenizer::new(&architecture, CODEBOOK, &[Target::Signal], init)),
        |tokenizer, step| {
            let input = architecture.input(step.shard.own(&windows()), &Device::flex());
            tokenizer.loss(&input, None, 1.0, step)
        },
    );
}

#[test]
fn accumulated_batches_find_the_contrasts_gradient_of_one_large_batch() {
    let architecture = architecture(Size::Tiny, &Modality::PAIR);
    let objectives = [Objective::Contrast];
    let mut pretrainer =
        network(|init| Pretrainer::new(&architecture, Paired::default(), &objectives, init));
    let mut mean_gradient = |batches: &[&[Window]]| {
        let input = |windows: &[Window]| architecture.input(windows, &Device::flex());
        let vectors = |windows: &&[Window]| {
            pretrainer.valid().contrast_vectors(&input(windows), &Shard::whole(windows.len()))
        };
        let vectors: Vec<_> = batches.iter().filter_map(vectors).collect();

        let mut sum: Vec<f32> = Vec::new();
        for (at, windows) in batches.iter().enumerate() {
            let other_batches = &[&vectors[..at], &vectors[at + 1..]].concat();
            let fetch = |_, _: &[usize]| unreachable!("the contrast fetches nothing");
            let around = Surroundings { other_batches, batches: batches.len(), ..alone(&fetch) };
            let mut tally = Tally::default();
            let step = &mut Step { learning: true, ..Step::scoring(&mut tally, windows.len()) };
            let (codes, draws) = Default::default();
            let loss = pretrainer.loss(&input(windows), &codes, &draws, &around, step);

            let gradients = loss.unwrap().unwrap().backward();
            let all = parameters(&pretrainer).into_iter();
            let own: Vec<f32> =
                all.filter_map(|(_, p)| p.grad(&gradients)).flat_map(values).collect();
            sum.resize(own.len(), 0.0);
            for (sum, value) in sum.iter_mut().zip(own) {
                *sum += value / batches.len() as f32;
            }
        }
        sum
    };

    let windows = windows();
    let whole = mean_gradient(&[&windows]);
    assert_close(&mean_gradient(&[&windows[..2], &windows[2..]]), &whole, 1e-4);
    assert!(whole.iter().any(|&value| value.abs() > 0.01));
}

#[test]
fn a_new_electrode_is_read_like_its_neighbours() {
    let electrodes = ["FP1", "F3", "F7", "P4", "P8", "O2"].map(String::from).to_vec();
    let architecture = Architecture { electrodes, ..architecture(Size::Tiny, &[Modality::Eeg]) };
    let mut rows: Vec<usize> = architecture.blend("AF3").iter().map(|(row, _)| *row).collect();
    rows.sort_unstable();
    assert_eq!(rows, [1, 2, 3]);
    assert_eq!(architecture.blend("unheard of"), [(0, 1.0)]);

    let backbone = network(|init| Backbone::new(&architecture, init));
    let vector = |name: &str| {
        let eeg =
            Signal { channels: [name.to_owned()].into(), rate_hz: 200.0, values: vec![0.0; 400] };
        let input = architecture.input(&[Window { eeg: Some(eeg), eye: None }], &Device::flex());
        values(backbone.read(&input, Readout::Channels, None).eeg.unwrap())
    };
    let distance = |a: &str, b: &str| -> f32 {
        vector(a).into_iter().zip(vector(b)).map(|(a, b)| (a - b).powi(2)).sum()
    };
    assert!(distance("AF3", "Fp1") < distance("AF3", "O2"));
    assert!(distance("PO4", "O2") < distance("PO4", "Fp1"));
}
