//! DenseNet-121 (Huang et al. 2017) up to its 1,024 pooled features, frozen, on the CPU.
//!
//! An image is a matrix with a row per pixel, so every convolution is a matrix product. A dense
//! block fills one matrix from left to right, and a batch norm is only a scale and a shift.
//!
//! # Shapes
//! The stem turns 224 × 224 grey pixels into 56 × 56 of 64 channels. Each layer of a block adds 32
//! channels, and each transition between blocks halves the side and the channels.

use crate::base::matrix::{Matrix, Packed, TASK_ROWS, add_to};
use crate::base::simd::vectorised;
use crate::recording::pieces;

pub const SIDE: usize = 224;
pub const FEATURES: usize = 1024;
/// The layers of each dense block.
const BLOCKS: [usize; 4] = [6, 12, 24, 16];
/// The channels that the stem gives, and the side of its filters.
const STEM: usize = 64;
const STEM_FILTER: usize = 7;
const GROWTH: usize = 32;
const BOTTLENECK: usize = 4 * GROWTH;
/// The mean and spread of ImageNet's three colours.
const COLOURS: [[f32; 2]; 3] = [[0.485, 0.229], [0.456, 0.224], [0.406, 0.225]];

/// Gives the tensor with torchvision's name and this shape, or says why not.
pub type Source<'a> = &'a mut dyn FnMut(&str, &[usize]) -> Result<Vec<f32>, String>;

/// A batch norm and the ReLU after it.
struct Norm {
    scale: Vec<f32>,
    shift: Vec<f32>,
}

impl Norm {
    fn load(source: Source, name: &str, width: usize) -> Result<Self, String> {
        let mut part = |part: &str| source(&format!("features.{name}.{part}"), &[width]);
        let gain = part("weight")?;
        let bias = part("bias")?;
        let mean = part("running_mean")?;
        let variance = part("running_var")?;

        let scale: Vec<f32> =
            (0..width).map(|at| gain[at] / (variance[at] + 1e-5).sqrt()).collect();
        let shift = (0..width).map(|at| bias[at] - mean[at] * scale[at]).collect();
        Ok(Self { scale, shift })
    }

    fn width(&self) -> usize {
        self.scale.len()
    }

    /// Takes as many values as it has channels.
    #[inline(always)]
    fn apply(&self, pixel: &[f32], out: &mut [f32]) {
        let channels = self.scale.iter().zip(&self.shift);
        for ((out, value), (scale, shift)) in out.iter_mut().zip(pixel).zip(channels) {
            *out = (value * scale + shift).max(0.0);
        }
    }

    /// Applies the norm, and takes the mean of each square of `pool` × `pool` pixels.
    fn pooled(&self, image: &[f32], side: usize, pool: usize) -> Vec<f32> {
        let width = self.width();
        let smaller = side / pool;
        let mut means = vec![0.0; smaller * smaller * width];
        let mut active = vec![0.0; width];

        vectorised!(for (at, pixel) in image.chunks_exact(width).enumerate() {
            self.apply(pixel, &mut active);
            let square = at / side / pool * smaller + at % side / pool;
            add_to(&mut means[square * width..], &active);
        });
        for sum in &mut means {
            *sum /= (pool * pool) as f32;
        }
        means
    }
}

/// A convolution's weight, from torchvision's `[outputs, inputs, side, side]` to
/// `[side, side, inputs, outputs]`: a row for each value of its input's patch.
fn filters(source: Source, name: &str, shape: [usize; 4]) -> Result<Vec<f32>, String> {
    let [outputs, inputs, side, _] = shape;
    let weight = source(&format!("features.{name}.weight"), &shape)?;

    let mut rows = Vec::with_capacity(weight.len());
    for tap in 0..side * side {
        for input in 0..inputs {
            for output in 0..outputs {
                rows.push(weight[(output * inputs + input) * side * side + tap]);
            }
        }
    }
    Ok(rows)
}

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
    stem: Packed,
    stem_norm: Norm,
    blocks: Vec<Vec<Layer>>,
    transitions: Vec<Mix>,
    norm: Norm,
}

impl DenseNet {
    pub fn load(source: Source) -> Result<Self, String> {
        let mut width = STEM;
        let mut blocks = Vec::new();
        let mut transitions = Vec::new();
        for (block, count) in (1..).zip(BLOCKS) {
            let mut layers = Vec::new();
            for layer in 1..=count {
                let name = format!("denseblock{block}.denselayer{layer}");
                layers.push(Layer::load(source, &name, width)?);
                width += GROWTH;
            }
            blocks.push(layers);

            if block < BLOCKS.len() {
                let norm = format!("transition{block}.norm");
                let convolution = format!("transition{block}.conv");
                transitions.push(Mix::load(source, &norm, &convolution, width, width / 2)?);
                width /= 2;
            }
        }

        let stem = filters(source, "conv0", [STEM, COLOURS.len(), STEM_FILTER, STEM_FILTER])?;
        Ok(Self {
            stem: Packed::new(Matrix::new(&stem, STEM)),
            stem_norm: Norm::load(source, "norm0", STEM)?,
            blocks,
            transitions,
            norm: Norm::load(source, "norm5", FEATURES)?,
        })
    }

    /// The 7 × 7 convolution and the 3 × 3 maximum, each with a stride of 2.
    fn stem(&self, grey: &[f32]) -> Vec<f32> {
        const MARGIN: usize = STEM_FILTER / 2;
        const LINE: usize = SIDE + 2 * MARGIN;
        const PATCH_ROW: usize = STEM_FILTER * COLOURS.len();
        const PATCH: usize = STEM_FILTER * PATCH_ROW;
        const HALF: usize = SIDE / 2;
        const QUARTER: usize = SIDE / 4;

        let mut padded = vec![[0.0; 3]; LINE * LINE];
        for (at, value) in grey.iter().enumerate() {
            let place = (at / SIDE + MARGIN) * LINE + at % SIDE + MARGIN;
            padded[place] = COLOURS.map(|[mean, sd]| (value - mean) / sd);
        }

        // The pooled rows, or columns, whose maximum takes in this one.
        let covering = |at: usize| at / 2..at.div_ceil(2).min(QUARTER - 1) + 1;
        let mut patches = vec![0.0; HALF * PATCH];
        let mut sums = vec![0.0; HALF * STEM];
        let mut active = [0.0; STEM];
        // Nothing is negative after the ReLU, so a maximum can start at zero.
        let mut pooled = vec![0.0_f32; QUARTER * QUARTER * STEM];
        for y in 0..HALF {
            for (at, out) in patches.chunks_exact_mut(PATCH_ROW).enumerate() {
                let first = (2 * y + at % STEM_FILTER) * LINE + 2 * (at / STEM_FILTER);
                out.copy_from_slice(padded[first..][..STEM_FILTER].as_flattened());
            }
            self.stem.multiply(Matrix::new(&patches, PATCH), 0, &mut sums);

            vectorised!(for (x, pixel) in sums.chunks_exact(STEM).enumerate() {
                self.stem_norm.apply(pixel, &mut active);
                for row in covering(y) {
                    for column in covering(x) {
                        let tops = &mut pooled[(row * QUARTER + column) * STEM..];
                        for (top, value) in tops.iter_mut().zip(active) {
                            *top = top.max(value);
                        }
                    }
                }
            });
        }
        pooled
    }

    /// The features of a grey image from 0 to 1, of `SIDE` × `SIDE` pixels.
    pub fn features(&self, grey: &[f32]) -> Vec<f32> {
        let mut side = SIDE / 4;
        let mut image = dense_block(&self.blocks[0], &self.stem(grey), side);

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
    use super::*;
    use crate::testing::{assert_close, reference};
    use crate::training::testing::pattern;

    #[test]
    fn features_are_torchvisions() {
        let mut source = |name: &str, shape: &[usize]| {
            let (centre, spread) = match (shape, name.rsplit('.').next().unwrap()) {
                ([_, rest @ ..], _) if !rest.is_empty() => {
                    (0.0, (6.0 / rest.iter().product::<usize>() as f32).sqrt())
                }
                (_, "weight" | "running_var") => (1.0, 0.5),
                _ => (0.0, 0.3),
            };
            let values = pattern(name, shape.iter().product());
            Ok(values.into_iter().map(|value| centre + spread * value).collect())
        };
        let network = DenseNet::load(&mut source).unwrap();

        let grey: Vec<f32> = pattern("image", SIDE * SIDE).into_iter().map(f32::abs).collect();
        assert_close(&network.features(&grey), &reference("speech").floats("densenet"), 1e-4);
    }
}
