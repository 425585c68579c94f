//! The recording contrast, an objective that the paper does not have: at each electrode, a window's
//! mean token must pick out another window of its own recording among those of other recordings.
//!
//! ```text
//! z[w, c]  = unit(MLP(token[w, c] − mean over windows))
//! loss     = mean over w and c of −ln softmax(z[w, c] · z[·, c] / τ)[partner(w)]
//! ```
//!
//! It keeps what stays the same over a recording, which is what a label of a person can depend on.
//! Each electrode stands alone, since all together tell people apart too easily to teach much.

use burn::module::Module;
use burn::tensor::Tensor;

use crate::nn::kernels::Kernel;
use crate::nn::kernels::activation::Activation;
use crate::nn::kernels::gather::select;
use crate::nn::kernels::loss::CrossEntropy;
use crate::nn::kernels::nearest::argmax;
use crate::nn::layers::{Init, Linear, unit_rows};
use crate::nn::tensor;
use crate::training::step::Step;

const TEMPERATURE: f32 = 0.1;
/// Added to a logit, it takes that window out of the softmax.
const EXCLUDED: f32 = -1e4;

#[derive(Module, Debug)]
pub struct RecordingContrast {
    hidden: Linear,
    output: Linear,
}

impl RecordingContrast {
    pub fn new(width: usize, init: &mut Init) -> Self {
        let sd = (width as f32).recip().sqrt();
        Self {
            hidden: Linear::new(width, 2 * width, sd, init),
            output: Linear::new(2 * width, width, sd, init),
        }
    }

    /// `recordings` has a number for the recording of each window of the whole batch. `None` if no
    /// window has both a partner and a negative.
    ///
    /// # Shapes
    /// - `tokens`: `[this process's windows × channels, width]`
    pub fn loss(
        &self,
        tokens: Tensor<2>,
        recordings: &[usize],
        step: &mut Step,
    ) -> Option<Tensor<2>> {
        let pairs = pairs(recordings);
        if pairs.is_empty() {
            return None;
        }

        let windows = recordings.len();
        let tokens = step.shard.all_rows(tokens);
        let [rows, width] = tokens.dims();
        let channels = rows / windows;
        let by_window = tokens.reshape([windows, channels * width]);
        let centred = (by_window.clone() - by_window.mean_dim(0)).reshape([rows, width]);
        let projected = self.output.forward(self.hidden.activated(centred, Activation::Gelu));

        let (logits, targets) = logits(unit_rows(projected), recordings, &pairs);
        step.tally.add_accuracy("recording_accuracy", &argmax(&logits), &targets);
        Some(step.term("recording_loss", CrossEntropy::new(targets).apply([logits])))
    }
}

/// A window, and the one that it must pick.
struct Pair {
    anchor: usize,
    partner: usize,
}

/// A window's partner is the next one of its recording, going round the batch.
fn pairs(recordings: &[usize]) -> Vec<Pair> {
    if recordings.iter().all(|&recording| recording == recordings[0]) {
        return Vec::new();
    }

    let windows = recordings.len();
    let pair = |anchor: usize| {
        let mut others = (1..windows).map(|step| (anchor + step) % windows);
        let partner = others.find(|&other| recordings[other] == recordings[anchor])?;
        Some(Pair { anchor, partner })
    };
    (0..windows).filter_map(pair).collect()
}

/// A row of logits for each channel and pair, and its target. Of the anchor's own recording only the
/// partner competes.
///
/// # Shapes
/// - `vectors`: `[windows × channels, width]`
/// - output: `[channels × pairs, windows]`
fn logits(vectors: Tensor<2>, recordings: &[usize], pairs: &[Pair]) -> (Tensor<2>, Vec<u32>) {
    let windows = recordings.len();
    let [rows, width] = vectors.dims();
    let channels = rows / windows;
    let device = vectors.device();

    let by_channel = (0..channels).flat_map(|channel| (channel..rows).step_by(channels));
    let vectors = select(vectors, by_channel).reshape([channels, windows, width]);
    let similarities = vectors.clone().matmul(vectors.swap_dims(1, 2)).reshape([rows, windows]);

    let mut anchors = Vec::new();
    let mut targets = Vec::new();
    let mut exclusions = Vec::new();
    for channel in 0..channels {
        for &Pair { anchor, partner } in pairs {
            anchors.push(channel * windows + anchor);
            targets.push(partner as u32);
            let excluded = |other| other != partner && recordings[other] == recordings[anchor];
            exclusions.extend((0..windows).map(|at| if excluded(at) { EXCLUDED } else { 0.0 }));
        }
    }
    (select(similarities, anchors) / TEMPERATURE + tensor(exclusions, windows, &device), targets)
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;

    use super::*;
    use crate::nn::values;
    use crate::testing::{assert_close, noise};

    #[test]
    fn the_loss_follows_its_formula() {
        let recordings = [7, 3, 7, 5, 7, 3];
        let (channels, width) = (2, 4);
        let vectors = noise(recordings.len() * channels * width, 1);
        let at = |window: usize, channel: usize| &vectors[(window * channels + channel) * width..];

        // Each anchor, with its partner first among those that compete. Window 3 has no partner.
        let contests: [(usize, &[usize]); 5] = [
            (0, &[2, 1, 3, 5]),
            (1, &[5, 0, 2, 3, 4]),
            (2, &[4, 1, 3, 5]),
            (4, &[0, 1, 3, 5]),
            (5, &[1, 0, 2, 3, 4]),
        ];
        let mut expected = 0.0;
        for (anchor, others) in contests {
            for channel in 0..channels {
                let odds = |&other: &usize| {
                    let pairs = at(anchor, channel).iter().zip(at(other, channel)).take(width);
                    (pairs.map(|(a, b)| a * b).sum::<f32>() / TEMPERATURE).exp()
                };
                expected -= (odds(&others[0]) / others.iter().map(odds).sum::<f32>()).ln() / 10.0;
            }
        }

        let vectors = tensor(vectors.clone(), width, &Device::flex());
        let (logits, targets) = logits(vectors, &recordings, &pairs(&recordings));
        assert_close(&values(CrossEntropy::new(targets).apply([logits])), &[expected], 1e-5);
    }

    #[test]
    fn a_batch_needs_a_partner_and_a_negative() {
        assert!(pairs(&[1, 1, 1]).is_empty());
        assert!(pairs(&[1, 2, 3]).is_empty());
    }
}
