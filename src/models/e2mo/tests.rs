//! Losses, gradients and updates against PyTorch in double precision, from the same weights.

use burn::module::Module;
use burn::tensor::{Device, Tensor};

use super::classifier::Classifier;
use super::input::Input;
use super::pretrainer::{Draws, Objective, Pretrainer};
use super::tokenizer::{Target, Tokenizer};
use super::*;
use crate::base::hash::random;
use crate::nn::kernels::Kernel;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::peers::{Alone, Peers, Shard, threads};
use crate::nn::weights::{Weights, parameters};
use crate::nn::{tensor, values};
use crate::recording::{Signal, Window};
use crate::testing::{assert_close, reference};
use crate::training::optimiser::Optimiser;
use crate::training::recipe::Recipe;
use crate::training::step::{Step, Tally};
use crate::training::testing::{self, network, pattern};

const WINDOWS: usize = 5;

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

fn input(architecture: &Architecture) -> Input {
    architecture.input(&windows(), &Device::flex())
}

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
    let window = |(eeg, eye)| {
        [
            signal(&["T3", "unheard of", "Cz"], 200.0, eeg),
            signal(&crate::recording::eye::CHANNELS, 250.0, eye),
        ]
    };
    eeg.chunks(1200).zip(eye.chunks(2000)).map(window).collect()
}

fn compare<M: Module>(case: &str, network: M, loss: impl FnOnce(&mut M, &mut Step) -> Tensor<2>) {
    testing::compare(&reference("e2mo"), case, WINDOWS, network, loss);
}

#[test]
fn tokenizers_match_pytorch() {
    for (modality, second) in [(Modality::Eeg, Target::Spectrum), (Modality::Eye, Target::Features)]
    {
        let architecture = architecture(Size::Tiny, &[modality]);
        let mut features = pattern("features", WINDOWS * 31);
        features[3] = f32::NAN;
        let tokenizer =
            network(|init| Tokenizer::new(&architecture, 16, &[Target::Signal, second], init));
        compare(&format!("{}_tokenizer", modality.name()), tokenizer, |tokenizer, step| {
            tokenizer.loss(&input(&architecture), Some(tensor(features, 31, &Device::flex())), step)
        });
    }
}

#[test]
fn all_three_objectives_match_pytorch() {
    let all = [Objective::Masked, Objective::Contrast, Objective::Matching];
    for (case, size, sides, objectives) in [
        ("eeg_only", Size::Tiny, 1, &all[..1]),
        ("tiny", Size::Tiny, 2, &all),
        ("base", Size::Base, 2, &all),
    ] {
        let architecture = architecture(size, &Modality::PAIR[..sides]);
        let of_patches = |what: &str| {
            [("eeg", 6), ("eye", 8)]
                .map(|(name, count)| pattern(&format!("{name} {what}"), WINDOWS * count))
        };
        let codes = of_patches("codes")
            .map(|values| values.into_iter().map(|value| (8.0 * (value + 1.0)) as u32).collect());
        let draws: Vec<f32> =
            pattern("draws", 2 * WINDOWS).into_iter().map(|value| (value + 1.0) / 2.0).collect();
        let draws = Draws {
            masks: vec![
                of_patches("mask")
                    .map(|values| values.into_iter().map(|value| value > 0.0).collect()),
            ],
            negatives: [draws[..WINDOWS].to_vec(), draws[WINDOWS..].to_vec()],
        };
        let pretrainer = network(|init| {
            Pretrainer::new(&architecture, [Some(16), (sides > 1).then_some(16)], objectives, init)
        });
        compare(case, pretrainer, |pretrainer, step| {
            pretrainer
                .loss(&input(&architecture), &codes, &draws, &|_, _| unreachable!(), step)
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

    let (recipe, mut optimiser) = (
        Recipe { weight_decay: 0.5, layer_decay: 0.65, ..Recipe::SMALL_COHORT },
        Optimiser::default(),
    );
    let mut losses = Vec::new();
    for _ in 0..6 {
        losses.extend(values(loss(&classifier)));
        // Two equal batches must give the update of one.
        (0..2).for_each(|_| optimiser.accumulate(&classifier, &loss(&classifier)));
        classifier = optimiser
            .update(classifier, &recipe, 1e-3, &|name| architecture.layers_above(name), &Alone)
            .unwrap();
    }
    assert_close(&losses, &reference("e2mo").floats("updates"), 1e-4);
}

#[test]
fn the_base_backbone_has_the_papers_size() {
    let architecture = architecture(Size::Base, &Modality::PAIR);
    let millions = network(|init| Classifier::new(&architecture, init)).num_params() as f64 / 1e6;
    assert!((10.0..10.5).contains(&millions), "{millions}");
}

/// The batch's losses, and the sum of all ranks' gradients.
fn shared_step<M: Module>(
    peers: &dyn Peers,
    mut network: M,
    loss: impl FnOnce(&mut M, &mut Step) -> Tensor<2>,
) -> (Vec<f32>, Vec<Vec<f32>>, Weights) {
    let (mut tally, shard) = (Tally::default(), Shard::new(peers, WINDOWS));
    let mut step =
        Step { random: random(&0), learning: true, tally: &mut tally, shard, progress: 0.0 };
    let gradients = (loss(&mut network, &mut step) * step.shard.weight()).backward();
    let summed = |(_, parameter): (String, Tensor<2>)| {
        peers.sum(values(parameter.grad(&gradients).unwrap_or_else(|| parameter.zeros_like())))
    };
    let losses =
        peers.exchange(&tally).unwrap().into_iter().fold(Tally::default(), Tally::merge).measures();
    let losses = losses
        .into_iter()
        .filter(|(name, _)| name.ends_with("loss"))
        .map(|(_, value)| value as f32)
        .collect();
    (losses, parameters(&network).into_iter().map(summed).collect(), Weights::of(&network))
}

/// Five windows make uneven shards for two ranks, and leave two of seven without any.
fn assert_ranks_agree<M: Module>(
    make: impl Fn() -> M + Sync,
    loss: impl Fn(&mut M, &mut Step) -> Tensor<2> + Sync,
) {
    let (losses, gradients, weights) = shared_step(&Alone, make(), &loss);
    for size in [2, 7] {
        for found in threads::run(size, |peers| shared_step(peers, make(), &loss)) {
            assert_close(&found.0, &losses, 1e-5);
            found
                .1
                .iter()
                .zip(&gradients)
                .for_each(|(found, expected)| assert_close(found, expected, 2e-3));
            assert_close(&found.1.concat(), &gradients.concat(), 1e-5);
            weights.tensors.iter().for_each(|(name, array)| {
                assert_close(&found.2.tensors[name].values, &array.values, 1e-5)
            });
        }
    }
}

#[test]
fn ranks_together_find_the_gradient_of_the_whole_batch() {
    let (architecture, device) = (architecture(Size::Tiny, &Modality::PAIR), Device::flex());
    let objectives = [Objective::Masked, Objective::Contrast, Objective::Matching];
    let fetch = |modality: Modality, rows: &[usize]| {
        let mut input = architecture
            .input(&rows.iter().map(|&row| windows().remove(row)).collect::<Vec<_>>(), &device);
        input[1 - modality as usize] = None;
        Ok(input)
    };
    assert_ranks_agree(
        || network(|init| Pretrainer::new(&architecture, [Some(16); 2], &objectives, init)),
        |pretrainer, step| {
            let input = architecture.input(step.shard.own(&windows()), &device);
            let codes = [6, 8].map(|count| {
                step.shard
                    .own(&Vec::from_iter((0..WINDOWS as u32 * count).map(|at| at % 16)))
                    .to_vec()
            });
            let draws = Draws::new(&input, &step.shard, 0.5, false, &mut random(&1));
            pretrainer.loss(&input, &codes, &draws, &fetch, step).unwrap().unwrap()
        },
    );
}

#[test]
fn ranks_together_move_and_revive_the_same_codes() {
    let architecture = architecture(Size::Tiny, &[Modality::Eeg]);
    assert_ranks_agree(
        || network(|init| Tokenizer::new(&architecture, 16, &[Target::Signal], init)),
        |tokenizer, step| {
            tokenizer.loss(
                &architecture.input(step.shard.own(&windows()), &Device::flex()),
                None,
                step,
            )
        },
    );
}
