//! Scores a recording with one stored fold. Its subject's other recordings lend what its windows
//! lack, and a modality that none has is flagged.

use burn::tensor::Device;

use super::network::Fusion;
use super::samples::{Layout, Samples, View};
use crate::base::error::Result;
use crate::nn::weights::Weights;
use crate::training::classifier::scored::{Scored, Scorer, ToScore, lacking, outputs};
use crate::training::stored;

const INFERENCE_BATCH: usize = 256;

/// One stored fold.
pub struct Stored {
    device: Device,
    network: Fusion,
    layout: Layout,
}

impl Stored {
    pub fn new(weights: &Weights, device: &Device) -> Result<Self> {
        let layout: Layout = weights.fact("layout")?;
        let network = stored::network(weights, "", device, |init| {
            Ok(Fusion::new(layout.modalities.len(), init))
        })?;
        Ok(Self { device: device.clone(), network, layout })
    }
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, others, .. }: &ToScore) -> Result<Vec<Scored>> {
        let Self { device, network, layout } = self;
        let mut samples = Samples::new()?;
        samples.add(&indexer.store, rows)?;
        let own = samples.windows.len();
        for span in others {
            samples.add(&indexer.store, span)?;
        }

        let view = View::new(&samples, &layout.modalities, &layout.cap);
        let readable: Vec<usize> =
            view.partners.usable().take_while(|&window| window < own).collect();

        let mut scored = Vec::new();
        for batch in readable.chunks(INFERENCE_BATCH) {
            // A window's number picks its partner, so that nothing is left to chance.
            let drawn = batch.iter().map(|&window| (window, window));
            let logits = network.logits(view.input(drawn, &layout.scales, device)?);

            let flags = lacking(&layout.modalities, view.partners.present(batch[0]));
            for (&window, row) in batch.iter().zip(outputs(logits)) {
                scored.push(Scored::new(samples.windows[window].key.clone(), row, &flags));
            }
        }
        Ok(scored)
    }
}
