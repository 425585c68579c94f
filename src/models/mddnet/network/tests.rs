use super::*;
use crate::nn::values;
use crate::nn::weights::parameters;
use crate::testing::{assert_close, reference};
use crate::training::step::Tally;
use crate::training::testing::{compare, network, pattern};

const SHAPE: Shape = Shape { channels: 3, samples: 100, rate_hz: 64.0, people: 4 };
const PEOPLE: [u32; 5] = [0, 3, 1, 1, 2];

fn mddnet(patch: usize, without: &[Part]) -> Mddnet {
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
    for (case, patch, without) in [("mddnet", 7, &[][..]), ("mddnet_paper", 1, &[Part::Spatial])] {
        compare(&reference("eeg_networks"), case, 5, mddnet(patch, without), |network, step| {
            let features = features(network, step);
            let loss =
                CrossEntropy::new([0, 1, 1, 0, 1]).apply([network.logits(features.clone(), step)]);
            step.term("label_loss", loss)
                + network.penalty(features, PEOPLE.to_vec(), step).unwrap()
        });
    }
}

#[test]
fn reversal_turns_the_encoders_gradient_by_lambda_and_leaves_the_domain_classifiers() {
    let gradients = |progress: Option<f64>| {
        let (mut network, mut tally) = (mddnet(7, &[]), Tally::default());
        let mut step = Step { progress: progress.unwrap_or(0.0), ..Step::scoring(&mut tally, 5) };
        let features = features(&mut network, &mut step);
        let loss = match progress {
            Some(_) => network.penalty(features, PEOPLE.to_vec(), &mut step).unwrap(),
            None => CrossEntropy::new(PEOPLE).apply([network
                .domain
                .as_ref()
                .unwrap()
                .forward(features)]),
        };
        let gradients = loss.backward();
        parameters(&network)
            .into_iter()
            .filter_map(|(name, value)| Some((name, values(value.grad(&gradients)?))))
            .collect::<Vec<_>>()
    };
    let unreversed = gradients(None);
    assert!(unreversed.iter().any(|(name, gradient)| name == "temporal.embed.weight"
        && gradient.iter().any(|value| value.abs() > 1e-2)));
    for (progress, lambda) in [(0.0, 0.0), (0.1, 0.462_117), (1.0, 0.999_909)] {
        for ((name, found), (_, plain)) in gradients(Some(progress)).iter().zip(&unreversed) {
            let factor = if name.starts_with("domain.") { 1.0 } else { -lambda };
            assert_close(
                found,
                &plain.iter().map(|value| factor * value).collect::<Vec<_>>(),
                1e-4,
            );
        }
    }
}
