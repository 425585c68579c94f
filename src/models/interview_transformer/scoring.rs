//! The interview transformer's scores, and what explains them.

use burn::tensor::Device;

use super::network::{Config, Input, InterviewTransformer, Output};
use super::samples::{self, Layout, MODALITIES, Samples};
use super::vocabulary::Splitter;
use crate::base::error::Result;
use crate::nn::values;
use crate::nn::weights::Weights;
use crate::training::classifier::partners::PARTS;
use crate::training::classifier::scored::{
    Explanation, Scored, Scorer, ToScore, lacking, probabilities,
};
use crate::training::step::{Step, Tally};
use crate::training::stored;

pub const EXPLANATIONS: [&str; 3] = ["shapley", "attention", "offsets"];
const INFERENCE_BATCH: usize = 16;

/// One stored fold.
pub struct Stored {
    device: Device,
    network: InterviewTransformer,
    config: Config,
    layout: Layout,
    splitter: Splitter,
}

/// Each part's Shapley value, given the worth of each set of parts by its bits. `present` are the parts that there are.
fn shapley(present: usize, worth: impl Fn(usize) -> f64) -> [f64; PARTS] {
    let orders = |count: u32| f64::from((1..=count).product::<u32>());
    std::array::from_fn(|part| {
        let others =
            (0..1 << PARTS).filter(|set| set & !present == 0 && (present & !set) >> part & 1 == 1);
        let weight = |set: usize| {
            orders(set.count_ones()) * orders(present.count_ones() - set.count_ones() - 1)
                / orders(present.count_ones())
        };
        others.fold(0.0, |sum, set| sum + weight(set) * (worth(set | 1 << part) - worth(set)))
    })
}

impl Stored {
    fn forward(&self, input: &Input) -> Output {
        self.network.forward(input, None, &mut Step::scoring(&mut Tally::default(), input.windows))
    }

    /// Adds each window's probability and explanations. With no modality the probability is one half.
    fn explain(&self, input: &Input, present: usize, frame_s: f64, scored: &mut [Scored]) {
        let whole = self.forward(input);
        let worth = |set: usize| match set {
            _ if set == present => probabilities(whole.logits.clone()),
            1.. if set & !present == 0 => {
                probabilities(self.forward(&samples::only(input, set)).logits)
            }
            _ => vec![0.5; input.windows],
        };
        let (worth, reach): (Vec<Vec<f32>>, _) =
            ((0..1 << PARTS).map(worth).collect(), self.config.reach as f64);
        let [weights, similarities] = [whole.channel_weights, whole.similarities]
            .map(|rows| rows.map(values).unwrap_or_default());
        for (at, scored) in scored.iter_mut().enumerate() {
            let own = |all: &[f32]| {
                all[at * all.len() / input.windows..(at + 1) * all.len() / input.windows]
                    .iter()
                    .map(|&value| f64::from(value))
                    .collect::<Vec<_>>()
            };
            let shares = MODALITIES
                .into_iter()
                .zip(shapley(present, |set| worth[set][at].into()))
                .filter(|(modality, _)| self.layout.modalities.contains(modality));
            scored.probability = worth[present][at].into();
            scored.explained.extend(shares.map(|(modality, value)| Explanation {
                table: EXPLANATIONS[0],
                name: modality.name().to_owned(),
                value,
            }));
            scored.explained.extend(self.layout.cap.0.iter().zip(own(&weights)).map(
                |(channel, weight)| Explanation {
                    table: EXPLANATIONS[1],
                    name: channel.clone(),
                    value: weight,
                },
            ));
            scored.explained.extend((0..).zip(own(&similarities)).map(|(at, value)| Explanation {
                table: EXPLANATIONS[2],
                name: format!("{:+.2}s", (f64::from(at) - reach) * frame_s),
                value,
            }));
        }
    }
}

impl Stored {
    pub fn new(weights: &Weights, device: &Device) -> Result<Self> {
        let config: Config = weights.fact("config")?;
        let layout: Layout = weights.fact("layout")?;
        let network = stored::network(weights, "", device, |init| {
            Ok(InterviewTransformer::new(&config, init))
        })?;
        let splitter = Splitter::new(layout.tokenizer.as_deref())?;
        Ok(Self { device: device.clone(), network, config, splitter, layout })
    }
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, others }: &ToScore) -> Result<Vec<Scored>> {
        let mut scored = Vec::new();
        let fold = self;
        {
            let (mut samples, wanted) = (Samples::new()?, &fold.layout.modalities);
            samples.add(indexer, rows, usize::MAX, wanted, &fold.config, &fold.splitter)?;
            let (own, somewhere_absent) = (samples.windows.len(), |part: usize| {
                samples.windows.iter().any(|window| !window.parts()[part])
            });
            let borrowed: Vec<_> = (0..PARTS)
                .filter(|&part| somewhere_absent(part) && wanted.contains(&MODALITIES[part]))
                .map(|part| MODALITIES[part])
                .collect();
            for span in others.iter().filter(|_| !borrowed.is_empty()) {
                samples.add(
                    indexer,
                    span,
                    own.div_ceil(others.len()).max(INFERENCE_BATCH),
                    &borrowed,
                    &fold.config,
                    &fold.splitter,
                )?;
            }
            let partners = samples.partners();
            let readable: Vec<usize> =
                partners.usable().take_while(|&window| window < own).collect();
            for some in readable
                .chunk_by(|&a, &b| partners.shape(a) == partners.shape(b))
                .flat_map(|alike| alike.chunks(INFERENCE_BATCH))
            {
                // A large odd step spreads a short recording's partners over a long one.
                let sources: Vec<_> =
                    some.iter().map(|&window| partners.complete(window, window * 7919)).collect();
                let (present, first) = (partners.shape(some[0])[0], scored.len());
                let mut flags = lacking(&MODALITIES, wanted, present);
                if let Some((channels, _)) =
                    sources[0][0].and_then(|window| samples.windows[window].eeg.as_ref())
                {
                    flags.extend(fold.layout.cap.flags(channels)?);
                }
                scored.extend(
                    some.iter().map(|&window| {
                        Scored::new(samples.windows[window].key.clone(), 0.0, &flags)
                    }),
                );
                let input = samples.input(&sources, &fold.layout, &fold.config, &self.device)?;
                fold.explain(
                    &input,
                    present,
                    samples.windows[some[0]].duration_s / fold.config.frames as f64,
                    &mut scored[first..],
                );
            }
        }
        Ok(scored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shapley_values_solve_the_glove_game_and_give_an_absent_part_nothing() {
        // Part 2 has the only right glove, and a pair is worth 1.
        let worth = |set: usize| f64::from(set & 4 > 0 && set & 3 > 0);
        let found = shapley(7, worth);
        assert!(
            found
                .iter()
                .zip([1.0, 1.0, 4.0])
                .all(|(found, sixths)| (found - sixths / 6.0).abs() < 1e-12),
            "{found:?}"
        );
        assert_eq!(shapley(5, worth), [0.5, 0.0, 0.5]);
    }
}
