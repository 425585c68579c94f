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
    let bare = vec![
        Ablation::Prior,
        Ablation::LearnableAdjacency,
        Ablation::MutualInformation,
        Ablation::Attention,
    ];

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
        let width = config.features();
        let input = Input {
            features: tensor(pattern("features", 5 * 7 * 9 * width), width, &Device::flex()),
            seed: tensor(pattern("seed", 5 * 7 * 7), 7, &Device::flex()).abs(),
        };

        let elpg = network(|init| ElpgDtfs::new(&config, init));
        compare(&reference("eeg_networks"), case, 5, elpg, |network, step| {
            let loss = CrossEntropy::new([0, 1, 1, 0, 1]).apply([network.logits(input, step)]);
            let loss = step.term("label_loss", loss);
            match network.penalty(step) {
                Some(penalty) => loss + penalty,
                None => loss,
            }
        });
    }
}
