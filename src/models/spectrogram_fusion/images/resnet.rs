//! ResNet-18 (He et al. 2016) up to its 512 pooled features, frozen, on the CPU.
//!
//! Each batch norm is folded into the convolution before it. Most of the work is in 3 × 3
//! convolutions of stride 1, which `winograd` does in 4 products for every 9.
//!
//! # Shapes
//! The stem turns 224 × 224 grey pixels into 56 × 56 of 64 channels. Four stages of two blocks
//! follow, and each but the first halves the side and doubles the channels.

use super::layers::{Network, Norm, SIDE, STEM, Source, Stem, filters};
use super::winograd::Winograd;
use crate::base::matrix::{Matrix, Packed, TASK_ROWS, add_to};
use crate::base::simd::vectorised;
use crate::recording::pieces;

const STAGES: usize = 4;
const BLOCKS_PER_STAGE: usize = 2;

/// A square of pixels, row by row.
struct Image {
    side: usize,
    values: Vec<f32>,
}

enum Filters {
    /// 3 × 3, with a stride of 1.
    Even(Winograd),
    /// Of this side, with a stride of 2.
    Halving(usize, Packed),
}

/// A convolution and its batch norm.
struct Convolution {
    filters: Filters,
    shift: Vec<f32>,
}

/// A convolution of stride 2, as a product of each output's patch of `size` × `size` pixels.
fn halved(image: &Image, size: usize, weight: &Packed) -> Image {
    let inputs = image.values.len() / (image.side * image.side);
    let side = image.side / 2;
    let patch = size * size * inputs;

    let mut values = vec![0.0; side * side * weight.columns];
    let mut patches = vec![0.0; TASK_ROWS * patch];
    for pixels in pieces(side * side, TASK_ROWS) {
        for (pixel, out) in pixels.clone().zip(patches.chunks_exact_mut(patch)) {
            for (tap, out) in out.chunks_exact_mut(inputs).enumerate() {
                // A patch passes only the top and the left edge, since the side is even.
                let y = (2 * (pixel / side) + tap / size).checked_sub(size / 2);
                let x = (2 * (pixel % side) + tap % size).checked_sub(size / 2);
                match y.zip(x).map(|(y, x)| (y * image.side + x) * inputs) {
                    Some(first) => out.copy_from_slice(&image.values[first..][..inputs]),
                    None => out.fill(0.0),
                }
            }
        }
        let out = &mut values[pixels.start * weight.columns..pixels.end * weight.columns];
        weight.multiply(Matrix::new(&patches, patch), 0, out);
    }
    Image { side, values }
}

impl Convolution {
    /// One with more outputs than inputs halves the side.
    fn load(source: Source, [name, norm]: [String; 2], shape: [usize; 4]) -> Result<Self, String> {
        let [outputs, inputs, size, _] = shape;
        let Norm { scale, shift } = Norm::load(source, &norm, outputs)?;
        let mut weight = filters(source, &name, shape)?;
        for row in weight.chunks_exact_mut(outputs) {
            for (value, scale) in row.iter_mut().zip(&scale) {
                *value *= scale;
            }
        }

        let filters = if inputs == outputs {
            Filters::Even(Winograd::new(&weight, outputs))
        } else {
            Filters::Halving(size, Packed::new(Matrix::new(&weight, outputs)))
        };
        Ok(Self { filters, shift })
    }

    /// Adds the `residual`, if there is one, and lets no value fall below `floor`.
    fn apply(&self, image: &Image, residual: Option<&Image>, floor: f32) -> Image {
        let mut out = match &self.filters {
            Filters::Even(filters) => {
                Image { side: image.side, values: filters.apply(&image.values, image.side) }
            }
            Filters::Halving(size, weight) => halved(image, *size, weight),
        };

        let width = self.shift.len();
        vectorised!(for (at, pixel) in out.values.chunks_exact_mut(width).enumerate() {
            if let Some(residual) = residual {
                add_to(pixel, &residual.values[at * width..]);
            }
            for (value, shift) in pixel.iter_mut().zip(&self.shift) {
                *value = (*value + shift).max(floor);
            }
        });
        out
    }
}

/// `relu(second(relu(first(x))) + shortcut(x))`.
struct Block {
    first: Convolution,
    second: Convolution,
    /// Where the block changes the shape.
    shortcut: Option<Convolution>,
}

impl Block {
    fn load(source: Source, name: &str, inputs: usize, outputs: usize) -> Result<Self, String> {
        let mut load = |parts: [&str; 2], inputs: usize, size: usize| {
            let names = parts.map(|part| format!("{name}.{part}"));
            Convolution::load(source, names, [outputs, inputs, size, size])
        };
        Ok(Self {
            first: load(["conv1", "bn1"], inputs, 3)?,
            second: load(["conv2", "bn2"], outputs, 3)?,
            shortcut: (inputs != outputs)
                .then(|| load(["downsample.0", "downsample.1"], inputs, 1))
                .transpose()?,
        })
    }

    fn apply(&self, image: &Image) -> Image {
        let shortcut = self.shortcut.as_ref().map(|own| own.apply(image, None, f32::NEG_INFINITY));
        let inner = self.first.apply(image, None, 0.0);
        self.second.apply(&inner, Some(shortcut.as_ref().unwrap_or(image)), 0.0)
    }
}

pub struct ResNet {
    stem: Stem,
    blocks: Vec<Block>,
}

impl Network for ResNet {
    const KIND: &str = "resnet";
    const TITLE: &str = "ResNet-18";
    const ON_HUB: &str = "timm/resnet18.a1_in1k";
    const FEATURES: usize = 512;
    const BLOCKS: &str = "layer";

    fn load(source: Source) -> Result<Self, String> {
        let stem = Stem::load(source, "conv1", "bn1")?;

        let mut blocks = Vec::new();
        let mut inputs = STEM;
        for stage in 0..STAGES {
            let outputs = STEM << stage;
            for block in 0..BLOCKS_PER_STAGE {
                blocks.push(Block::load(
                    source,
                    &format!("layer{}.{block}", stage + 1),
                    inputs,
                    outputs,
                )?);
                inputs = outputs;
            }
        }
        Ok(Self { stem, blocks })
    }

    fn features(&self, grey: &[f32]) -> Vec<f32> {
        let mut image = Image { side: SIDE / 4, values: self.stem.apply(grey) };
        for block in &self.blocks {
            image = block.apply(&image);
        }

        let mut sums = vec![0.0; Self::FEATURES];
        for pixel in image.values.chunks_exact(Self::FEATURES) {
            add_to(&mut sums, pixel);
        }
        sums.into_iter().map(|sum| sum / (image.side * image.side) as f32).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::layers::assert_features;
    use super::*;
    use crate::testing::reference;

    #[test]
    fn features_are_timms() {
        assert_features::<ResNet>(&reference("encoders").floats("resnet"));
    }
}
