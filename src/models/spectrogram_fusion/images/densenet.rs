//! DenseNet-121 (Huang et al. 2017) up to its 1,024 pooled features, frozen, on the CPU.
//!
//! A dense block fills one matrix, with a row per pixel, from left to right.
//!
//! # Shapes
//! The stem turns 224 × 224 grey pixels into 56 × 56 of 64 channels. Each layer of a block adds 32
//! channels, and each transition between blocks halves the side and the channels.

use super::layers::{Network, Norm, SIDE, STEM, Source, Stem, filters};
use crate::base::matrix::{Matrix, Packed, TASK_ROWS, add_to};
use crate::base::simd::vectorised;
use crate::recording::pieces;

/// The layers of each dense block.
const BLOCKS: [usize; 4] = [6, 12, 24, 16];
const GROWTH: usize = 32;
const BOTTLENECK: usize = 4 * GROWTH;
/// A norm, and a 1 × 1 convolution.
struct Mix {
    norm: Norm,
    weight: Packed,
}

impl Mix {
    fn load(
        source: Source,
        norm: &str,
        convolution: &str,
        inputs: usize,
        outputs: usize,
    ) -> Result<Self, String> {
        let weight = filters(source, convolution, [outputs, inputs, 1, 1])?;
        Ok(Self {
            norm: Norm::load(source, norm, inputs)?,
            weight: Packed::new(Matrix::new(&weight, outputs)),
        })
    }
}

/// A dense layer: a 1 × 1 convolution to the bottleneck, and a 3 × 3 one to `GROWTH` channels.
struct Layer {
    squeeze: Mix,
    norm: Norm,
    /// Each row of the 3 × 3 filter.
    rows: Vec<Packed>,
}

impl Layer {
    fn load(source: Source, name: &str, inputs: usize) -> Result<Self, String> {
        let weight = filters(source, &format!("{name}.conv2"), [GROWTH, BOTTLENECK, 3, 3])?;
        let squeeze = Mix::load(
            source,
            &format!("{name}.norm1"),
            &format!("{name}.conv1"),
            inputs,
            BOTTLENECK,
        )?;
        let norm = Norm::load(source, &format!("{name}.norm2"), BOTTLENECK)?;
        let rows = weight.chunks(3 * BOTTLENECK * GROWTH);
        let rows = rows.map(|row| Packed::new(Matrix::new(row, GROWTH))).collect();
        Ok(Self { squeeze, norm, rows })
    }

    /// Writes the bottleneck of each pixel of the block's `image` to its place in `padded`.
    fn squeeze(&self, image: &[f32], side: usize, padded: &mut [f32]) {
        let width = image.len() / (side * side);
        let inputs = self.squeeze.norm.width();
        let line = side + 1;
        let mut normal = vec![0.0; TASK_ROWS * inputs];
        let mut squeezed = vec![0.0; TASK_ROWS * BOTTLENECK];

        for pixels in pieces(side * side, TASK_ROWS) {
            vectorised!(for (pixel, out) in pixels.clone().zip(normal.chunks_exact_mut(inputs)) {
                self.squeeze.norm.apply(&image[pixel * width..], out);
            });
            let out = &mut squeezed[..pixels.len() * BOTTLENECK];
            self.squeeze.weight.multiply(Matrix::new(&normal, inputs), 0, out);
            vectorised!(for (pixel, values) in pixels.zip(squeezed.chunks_exact(BOTTLENECK)) {
                let place = (pixel / side + 1) * line + pixel % side + 1;
                self.norm.apply(values, &mut padded[place * BOTTLENECK..]);
            });
        }
    }

    /// Convolves `padded`, into the next `GROWTH` channels of the block's `image`.
    fn grow(&self, padded: &[f32], side: usize, image: &mut [f32]) {
        let width = image.len() / (side * side);
        let inputs = self.squeeze.norm.width();
        let line = side + 1;
        let mut sums = vec![0.0; TASK_ROWS * GROWTH];
        let mut terms = vec![0.0; TASK_ROWS * GROWTH];

        for places in pieces(side * line - 1, TASK_ROWS) {
            // Three pixels in a row lie side by side, so overlapping rows of `padded` are the
            // filter's input as it is.
            sums.fill(0.0);
            for (row, weight) in self.rows.iter().enumerate() {
                let from = &padded[(places.start + row * line) * BOTTLENECK..];
                let patches = Matrix::overlapping(from, places.len(), 3 * BOTTLENECK, BOTTLENECK);
                weight.multiply(patches, 0, &mut terms[..places.len() * GROWTH]);
                vectorised!(add_to(&mut sums, &terms));
            }

            for (place, sums) in places.zip(sums.chunks_exact(GROWTH)) {
                // The last place of each line is padding.
                if place % line < side {
                    let pixel = place / line * side + place % line;
                    image[pixel * width + inputs..][..GROWTH].copy_from_slice(sums);
                }
            }
        }
    }
}

/// A dense block's image: the channels of `pixels`, and then those of each layer.
fn dense_block(layers: &[Layer], pixels: &[f32], side: usize) -> Vec<f32> {
    let inputs = pixels.len() / (side * side);
    let width = inputs + layers.len() * GROWTH;
    let mut image = vec![0.0; side * side * width];
    for (out, pixel) in image.chunks_exact_mut(width).zip(pixels.chunks_exact(inputs)) {
        out[..inputs].copy_from_slice(pixel);
    }

    // It has a line of zeros above and below, and one zero pixel between lines.
    let mut padded = vec![0.0; ((side + 2) * (side + 1) + 1) * BOTTLENECK];
    for layer in layers {
        layer.squeeze(&image, side, &mut padded);
        layer.grow(&padded, side, &mut image);
    }
    image
}

pub struct DenseNet {
    stem: Stem,
    blocks: Vec<Vec<Layer>>,
    transitions: Vec<Mix>,
    norm: Norm,
}

impl Network for DenseNet {
    const KIND: &str = "densenet";
    const TITLE: &str = "DenseNet-121";
    const ON_HUB: &str = "timm/densenet121.tv_in1k";
    const FEATURES: usize = 1024;
    const BLOCKS: &str = "features.denseblock";

    fn load(source: Source) -> Result<Self, String> {
        let mut width = STEM;
        let mut blocks = Vec::new();
        let mut transitions = Vec::new();
        for (block, count) in (1..).zip(BLOCKS) {
            let mut layers = Vec::new();
            for layer in 1..=count {
                let name = format!("features.denseblock{block}.denselayer{layer}");
                layers.push(Layer::load(source, &name, width)?);
                width += GROWTH;
            }
            blocks.push(layers);

            if block < BLOCKS.len() {
                let norm = format!("features.transition{block}.norm");
                let convolution = format!("features.transition{block}.conv");
                transitions.push(Mix::load(source, &norm, &convolution, width, width / 2)?);
                width /= 2;
            }
        }

        Ok(Self {
            stem: Stem::load(source, "features.conv0", "features.norm0")?,
            blocks,
            transitions,
            norm: Norm::load(source, "features.norm5", Self::FEATURES)?,
        })
    }

    fn features(&self, grey: &[f32]) -> Vec<f32> {
        let mut side = SIDE / 4;
        let mut image = dense_block(&self.blocks[0], &self.stem.apply(grey), side);

        for (transition, layers) in self.transitions.iter().zip(&self.blocks[1..]) {
            // A mean and a 1 × 1 convolution can swap places, and the mean first leaves a quarter
            // of the work.
            let means = transition.norm.pooled(&image, side, 2);
            let mut pixels = vec![0.0; means.len() / 2];
            transition.weight.multiply(
                Matrix::new(&means, transition.norm.width()),
                0,
                &mut pixels,
            );

            side /= 2;
            image = dense_block(layers, &pixels, side);
        }
        self.norm.pooled(&image, side, side)
    }
}

#[cfg(test)]
mod tests {
    use super::super::layers::assert_features;
    use super::*;
    use crate::testing::reference;

    #[test]
    fn features_are_torchvisions() {
        assert_features::<DenseNet>(&reference("speech").floats("densenet"));
    }
}
