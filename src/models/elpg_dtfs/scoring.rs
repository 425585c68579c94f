//! Scores a recording with one stored fold. Each sequence's score goes to its first window.

use burn::tensor::Device;

use super::network::ElpgDtfs;
use super::sequences::Layout;
use crate::base::error::Result;
use crate::nn::weights::Weights;
use crate::training::classifier::scored::{Scored, Scorer, ToScore, outputs};
use crate::training::step::{Step, Tally};
use crate::training::stored;

const INFERENCE_BATCH: usize = 16;

/// One stored fold.
pub struct Stored {
    pub layout: Layout,
    pub network: ElpgDtfs,
    device: Device,
}

impl Stored {
    pub fn new(weights: &Weights, device: &Device) -> Result<Self> {
        let network = stored::network(weights, "", device, |init| {
            Ok(ElpgDtfs::new(&weights.fact("config")?, init))
        })?;
        Ok(Self { layout: weights.fact("layout")?, network, device: device.clone() })
    }
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, .. }: &ToScore) -> Result<Vec<Scored>> {
        let Self { layout, network, device } = self;
        let recording = layout.reading.read(&indexer.store, rows)?;
        let sequences = layout.reading.sequences(&recording);
        if sequences.is_empty() {
            return Ok(Vec::new());
        }
        let flags = layout.cap.flags(&recording.channels)?;

        let mut scored = Vec::new();
        let of_one_length = sequences.chunk_by(|a, b| a.len() == b.len());
        for batch in of_one_length.flat_map(|alike| alike.chunks(INFERENCE_BATCH)) {
            let arranged = batch.iter().map(|windows| {
                layout.arrange(&recording.channels, &recording.sequence(windows.clone()))
            });
            let input = layout.input(arranged, device);

            let mut tally = Tally::default();
            let logits = network.logits(input, &mut Step::scoring(&mut tally, batch.len()));
            for (windows, row) in batch.iter().zip(outputs(logits)) {
                let first = recording.windows[windows.start].clone();
                scored.push(Scored::new(first, row, &flags));
            }
        }
        Ok(scored)
    }
}
