//! What ELPG-DTFS has learned, as tables. They are made from the stored weights alone.

use arrow::array::RecordBatch;
use burn::tensor::Device;

use super::network::Config;
use super::scoring::Stored;
use crate::base::error::Result;
use crate::lake::rows::{Row, row};
use crate::nn::values;
use crate::nn::weights::Weights;

row! {
    /// `<stage>_weights`, of an `elpg_dtfs` stage: one row per fold and channel or band. Empty
    /// without `attention`.
    pub struct WeightRow {
        fold: i32,
        /// `channel` or `band`.
        kind: String,
        /// The channel's or band's name.
        name: String,
        /// From 0 to 1; all start at 0.73.
        weight: f32,
    }
}

row! {
    /// `<stage>_adjacency`, of an `elpg_dtfs` stage: one row per fold and ordered pair of channels.
    pub struct EdgeRow {
        fold: i32,
        /// The channel that receives, and the one it receives from.
        channel: String,
        /// The channel that sends.
        other: String,
        /// The mean |ρ| of the training sequences.
        pearson: f32,
        /// The learned factor, which starts at 0.5; 1 without `learnable_adjacency`.
        mask: f32,
        /// The distance prior; 0 without `prior`.
        nearness: f32,
        /// `pearson * mask + nearness`. Attention adds its edges for each sequence.
        adjacency: f32,
    }
}

pub fn weights(folds: &[Weights]) -> Result<RecordBatch> {
    let mut rows = Vec::new();
    for (fold, weights) in (0..).zip(folds) {
        let Stored { layout, network, .. } = Stored::new(weights, &Device::flex())?;
        let Some([channels, bands]) = network.weights() else {
            continue;
        };

        let kinds = [("channel", layout.cap.0, channels), ("band", layout.bands, bands)];
        for (kind, names, weights) in kinds {
            for (name, weight) in names.into_iter().zip(values(weights)) {
                rows.push(WeightRow { fold, kind: kind.to_owned(), name, weight });
            }
        }
    }
    Ok(WeightRow::batch(&rows))
}

pub fn adjacency(folds: &[Weights]) -> Result<RecordBatch> {
    let mut rows = Vec::new();
    for (fold, weights) in (0..).zip(folds) {
        let Stored { layout, network, .. } = Stored::new(weights, &Device::flex())?;
        let Config { priors, channels, .. } = weights.fact("config")?;
        let masks = network.edge_mask().map(values);

        for (at, &pearson) in layout.correlations.iter().enumerate() {
            let channel = at / channels;
            let other = at % channels;
            let mask = masks.as_ref().map_or(1.0, |masks| masks[at]);
            let nearness = priors.as_ref().map_or(0.0, |priors| priors.nearness(channel, other));
            rows.push(EdgeRow {
                fold,
                channel: layout.cap.0[channel].clone(),
                other: layout.cap.0[other].clone(),
                pearson,
                mask,
                nearness,
                adjacency: pearson * mask + nearness,
            });
        }
    }
    Ok(EdgeRow::batch(&rows))
}
