use super::*;
use crate::nn::values;
use crate::nn::weights::parameters;
use crate::testing::{assert_close, reference};
use crate::training::step::Tally;
use crate::training::testing::{compare, network, pattern};

const SHAPE: Shape = Shape { channels: 3, samples: 100, rate_hz: 64.0, people: 4 };
const PEOPLE: [u32; 5] = [0, 3, 1, 1, 2];

fn mddnet(patch: usize, without: &[Ablation]) -> Mddnet {
    let config = Config {
        patch,
        width: 16,
        heads: 2,
        temporal_blocks: 2,
        spatial_blocks: 2,
        dropout: 0.0,
        reversal: 1.0,
        without: without.to_vec(),
    };
    network(|init| Mddnet::new(&config, SHAPE, init).unwrap())
}

fn features(network: &mut Mddnet, step: &mut Step) -> Tensor<2> {
    network.features(network.input(&pattern("eeg", 5 * 300)), step)
}

#[test]
fn losses_and_gradients_match_pytorch() {
    for (case, patch, without) in
        [("mddnet", 7, &[][..]), ("mddnet_paper", 1, &[Ablation::Spatial])]
    {
        compare(&reference("eeg_networks"), case, 5, mddnet(patch, without), |network, step| {
            let features = features(network, step);
            let logits = network.logits(features.clone(), step);
            let loss = step.term("label_loss", CrossEntropy::new([0, 1, 1, 0, 1]).apply([logits]));
            loss + network.penalty(features, PEOPLE.to_vec(), step).unwrap()
        });
    }
}

/// Each parameter's gradient of the domain loss: at this progress, or without any reversal.
fn domain_gradients(progress: Option<f64>) -> Vec<(String, Vec<f32>)> {
    let mut network = mddnet(7, &[]);
    let mut tally = Tally::default();
    let mut step = Step { progress: progress.unwrap_or(0.0), ..Step::scoring(&mut tally, 5) };

    let features = features(&mut network, &mut step);
    let loss = if progress.is_some() {
        network.penalty(features, PEOPLE.to_vec(), &mut step).unwrap()
    } else {
        let logits = network.domain.as_ref().unwrap().forward(features);
        CrossEntropy::new(PEOPLE).apply([logits])
    };

    let gradients = loss.backward();
    parameters(&network)
        .into_iter()
        .filter_map(|(name, value)| Some((name, values(value.grad(&gradients)?))))
        .collect()
}

#[test]
fn reversal_turns_the_encoders_gradient_by_lambda_and_leaves_the_domain_classifiers() {
    let unreversed = domain_gradients(None);
    let (_, first) = unreversed.iter().find(|(name, _)| name == "temporal.embed.weight").unwrap();
    assert!(first.iter().any(|value| value.abs() > 1e-2));

    for (progress, lambda) in [(0.0, 0.0), (0.1, 0.462_117), (1.0, 0.999_909)] {
        let reversed = domain_gradients(Some(progress));
        assert_eq!(reversed.len(), unreversed.len());
        for ((name, found), (_, plain)) in reversed.iter().zip(&unreversed) {
            let factor = if name.starts_with("domain.") { 1.0 } else { -lambda };
            let expected: Vec<f32> = plain.iter().map(|value| factor * value).collect();
            assert_close(found, &expected, 1e-4);
        }
    }
}
