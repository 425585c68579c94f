use burn::tensor::Device;

use super::*;
use crate::nn::kernels::loss::CrossEntropy;
use crate::testing::reference;
use crate::training::testing::{compare, network, pattern};

#[test]
fn losses_and_gradients_match_pytorch() {
    let positions = pattern("positions", 7 * 3)
        .as_chunks()
        .0
        .iter()
        .map(|place| place.map(|value| 0.5 * value))
        .collect();
    let regions = [("a", vec![0, 1, 2]), ("b", vec![2, 3]), ("c", vec![5, 6])]
        .map(|(name, members)| (name.to_owned(), members));
    let priors = Priors { positions, regions: regions.into() };
    let bare =
        vec![Part::Prior, Part::LearnableAdjacency, Part::MutualInformation, Part::Attention];
    for (case, without, priors) in [("elpg", Vec::new(), Some(priors)), ("elpg_bare", bare, None)] {
        let config = Config {
            hidden: 12,
            sparsity: 0.1,
            dropout: 0.0,
            without,
            channels: 7,
            bands: 3,
            priors,
        };
        let input = Input {
            features: tensor(
                pattern("features", 5 * 7 * 9 * config.features()),
                config.features(),
                &Device::flex(),
            ),
            seed: tensor(pattern("seed", 5 * 7 * 7), 7, &Device::flex()).abs(),
        };
        compare(
            &reference("eeg_networks"),
            case,
            5,
            network(|init| ElpgDtfs::new(&config, init)),
            |network, step| {
                let loss = CrossEntropy::new([0, 1, 1, 0, 1]).apply([network.logits(input, step)]);
                network
                    .penalty(step)
                    .into_iter()
                    .fold(step.term("label_loss", loss), |sum, term| sum + term)
            },
        );
    }
}
