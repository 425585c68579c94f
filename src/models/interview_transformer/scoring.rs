//! Scores a recording with one stored fold, and explains each score: by each modality's Shapley
//! value, each EEG channel's weight, and how well sound and EEG agree at each offset.

use std::collections::HashMap;

use burn::tensor::{Device, Tensor};

use super::config::Config;
use super::network::{Input, InterviewTransformer, Output};
use super::samples::{Layout, Samples};
use super::vocabulary::Splitter;
use crate::base::error::Result;
use crate::eval::endpoint::likeliest;
use crate::nn::values;
use crate::nn::weights::Weights;
use crate::training::classifier::head::Head;
use crate::training::classifier::partners::{Part, Partners, Parts};
use crate::training::classifier::scored::{Explanation, Scored, Scorer, ToScore, lacking, outputs};
use crate::training::step::{Step, Tally};
use crate::training::stored;

const SHAPLEY: &str = "shapley";
const ATTENTION: &str = "attention";
const OFFSETS: &str = "offsets";
/// The endings of the tables that the explanations go to.
pub const EXPLANATIONS: [&str; 3] = [SHAPLEY, ATTENTION, OFFSETS];

const INFERENCE_BATCH: usize = 16;
/// A large odd step spreads a short recording's partners over a long one.
const PARTNER_STEP: usize = 7919;

/// One stored fold.
pub struct Stored {
    device: Device,
    network: InterviewTransformer,
    config: Config,
    layout: Layout,
    splitter: Splitter,
    head: Head,
}

/// What `part` adds to the `worth` of those before it, on average over all orders of the `present`
/// parts. An absent part adds nothing.
fn shapley(part: Part, present: Parts, worth: impl Fn(Parts) -> f64) -> f64 {
    if !present.contains(part) {
        return 0.0;
    }

    let orders = |count: u32| f64::from((1..=count).product::<u32>());
    let mut sum = 0.0;
    for before in present.subsets().filter(|set| !set.contains(part)) {
        let after = present.count() - before.count() - 1;
        let share = orders(before.count()) * orders(after) / orders(present.count());
        sum += share * (worth(before.with(part)) - worth(before));
    }
    sum
}

impl Stored {
    pub fn new(weights: &Weights, device: &Device) -> Result<Self> {
        let config: Config = weights.fact("config")?;
        let layout: Layout = weights.fact("layout")?;
        let network = stored::network(weights, "", device, |init| {
            Ok(InterviewTransformer::new(&config, init))
        })?;
        let splitter = Splitter::new(layout.tokenizer.as_deref())?;
        Ok(Self {
            device: device.clone(),
            network,
            config,
            splitter,
            layout,
            head: Head::of(weights)?,
        })
    }

    /// The recording's windows and how many they are. After them come some windows of the subject's
    /// other recordings, with the modalities that any of its own lacks.
    fn read(&self, &ToScore { indexer, rows, others, .. }: &ToScore) -> Result<(Samples, usize)> {
        let Self { config, layout, splitter, .. } = self;
        let mut samples = Samples::new()?;
        samples.add(indexer, rows, usize::MAX, &layout.modalities, config, splitter)?;
        let own = samples.windows.len();

        let mut borrowed = Vec::new();
        for part in Part::ALL {
            let lacks = samples.windows.iter().any(|window| !window.has(part));
            if lacks && layout.modalities.contains(&part.modality()) {
                borrowed.push(part.modality());
            }
        }

        if !borrowed.is_empty() {
            for span in others {
                let limit = own.div_ceil(others.len()).max(INFERENCE_BATCH);
                samples.add(indexer, span, limit, &borrowed, config, splitter)?;
            }
        }
        Ok((samples, own))
    }

    /// Scores windows of one shape.
    fn score_batch(
        &self,
        batch: &[usize],
        samples: &Samples,
        partners: &Partners,
    ) -> Result<Vec<Scored>> {
        let complete = |&window: &usize| partners.complete(window, window * PARTNER_STEP);
        let sources: Vec<_> = batch.iter().map(complete).collect();
        let present = partners.present(batch[0]);

        let mut flags = lacking(&self.layout.modalities, present);
        if let Some(channels) = sources[0].eeg.and_then(|window| samples.windows[window].channels())
        {
            flags.extend(self.layout.cap.flags(channels)?);
        }

        let input = samples.input(&sources, &self.layout, &self.config, &self.device)?;
        let output = self.forward(&input);
        let worth = self.worth(&input, present, output.logits);

        let mut scored = Vec::new();
        for (row, &window) in batch.iter().enumerate() {
            let key = samples.windows[window].key.clone();
            let mut score = Scored::new(key, worth[&present][row].clone(), &flags);
            // With several classes, what is explained is the probability of the likeliest.
            let explained = likeliest(&self.head.decode(&score.outputs));
            let of_set = |set: Parts| self.head.decode(&worth[&set][row])[explained];
            score.explained = self.shapley_values(present, of_set);
            scored.push(score);
        }

        if let Some(weights) = output.channel_weights {
            explain(&mut scored, ATTENTION, &self.layout.cap.0, weights);
        }
        if let Some(similarities) = output.similarities {
            let offsets = self.offset_names(samples.windows[batch[0]].duration_s);
            explain(&mut scored, OFFSETS, &offsets, similarities);
        }
        Ok(scored)
    }

    fn forward(&self, input: &Input) -> Output {
        self.network.forward(input, None, &mut Step::scoring(&mut Tally::default(), input.windows))
    }

    /// Each window's outputs from each subset of the `present` parts. `logits` are those from
    /// all of them, and with none all classes are as likely, and a score is the training mean.
    fn worth(
        &self,
        input: &Input,
        present: Parts,
        logits: Tensor<2>,
    ) -> HashMap<Parts, Vec<Vec<f64>>> {
        let count = self.head.outputs();
        let guess = vec![if self.head.is_score() { 0.0 } else { 1.0 / count as f64 }; count];

        let mut worth = HashMap::new();
        worth.insert(Parts::NONE, vec![guess; input.windows]);
        worth.insert(present, outputs(logits));
        for set in present.subsets() {
            worth.entry(set).or_insert_with(|| outputs(self.forward(&input.only(set)).logits));
        }
        worth
    }

    /// One for each modality that the model reads.
    fn shapley_values(&self, present: Parts, worth: impl Fn(Parts) -> f64) -> Vec<Explanation> {
        let mut found = Vec::new();
        for part in Part::ALL {
            if self.layout.modalities.contains(&part.modality()) {
                let name = part.modality().name().to_owned();
                let value = shapley(part, present, &worth);
                found.push(Explanation { table: SHAPLEY, name, value });
            }
        }
        found
    }

    /// Each offset of the synchronisation module in seconds, in windows of this length.
    fn offset_names(&self, duration_s: f64) -> Vec<String> {
        let Config { frames, reach, .. } = self.config;
        let frame_s = duration_s / frames as f64;
        let name = |at: usize| format!("{:+.2}s", (at as f64 - reach as f64) * frame_s);
        (0..=2 * reach).map(name).collect()
    }
}

/// Adds to each score its row of a matrix, whose columns have these `names`.
fn explain(scored: &mut [Scored], table: &'static str, names: &[String], matrix: Tensor<2>) {
    let [_, columns] = matrix.dims();
    for (score, row) in scored.iter_mut().zip(values(matrix).chunks_exact(columns)) {
        for (name, &value) in names.iter().zip(row) {
            score.explained.push(Explanation { table, name: name.clone(), value: value.into() });
        }
    }
}

impl Scorer for Stored {
    fn score(&self, recording: &ToScore) -> Result<Vec<Scored>> {
        let (samples, own) = self.read(recording)?;
        let partners = samples.partners();
        let readable: Vec<usize> = partners.usable().take_while(|&window| window < own).collect();

        let mut scored = Vec::new();
        for alike in readable.chunk_by(|&a, &b| partners.shape(a) == partners.shape(b)) {
            for batch in alike.chunks(INFERENCE_BATCH) {
                scored.extend(self.score_batch(batch, &samples, &partners)?);
            }
        }
        Ok(scored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_within;

    #[test]
    fn shapley_values_solve_the_glove_game_and_give_an_absent_part_nothing() {
        // Words have the only right glove, and a pair is worth 1.
        let worth = |set: Parts| {
            let has_left = set.contains(Part::Eeg) || set.contains(Part::Sound);
            f64::from(has_left && set.contains(Part::Words))
        };
        let values = |present| Part::ALL.map(|part| shapley(part, present, worth));

        let mute = Parts::NONE.with(Part::Eeg).with(Part::Words);
        assert_eq!(values(mute), [0.5, 0.0, 0.5]);
        assert_within(&values(mute.with(Part::Sound)), &[1.0 / 6.0, 1.0 / 6.0, 4.0 / 6.0], 1e-12);
    }
}
